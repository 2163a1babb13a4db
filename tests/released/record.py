"""Writes this version's shards and runs, as `python -m tests.released.record`. It never overwrites a version's."""

import shutil
import tarfile
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import torch
import yaml

import foreroad
from foreroad.evaluation.generating import generate
from foreroad.runs.training import train

LOGS = {"scenes": ("merge", "data_policy"), "episodes": ("braking", "data_policy"), "experiences": ("crowd", "pomdp")}
RUNS = {
    "forecaster": "scenes",
    "holos": "scenes",
    "splt": "episodes",
    "splt_dt": "episodes",
    "mb2po": "episodes",
    "critic_smc": None,
    "critic_smc_merge": "scenes",
    "lets_drive_reinforced": None,
    "lets_drive_open": "experiences",
    "travl": None,
}


def outputs(run):
    graph = foreroad.load(run).graph()
    with torch.no_grad():
        return {
            name: one.numpy()
            for name, one in zip(graph.output_axes, graph.network(*graph.example.values()), strict=True)
        }


def record(root):
    for name, (suite, policy) in LOGS.items():
        generate(suite, 2 - (name == "experiences"), root / name, policy=policy)
    for experiment, logs in RUNS.items():
        keys = ["size=smoke", "trainer.max_steps=10", "callbacks.closed_loop=null", "checkpoint.monitor=null"]
        keys += [f"data.{split}={root / logs}" for split in ("train", "val") if logs]
        keys += [f"forecaster={root / 'forecaster'}"] * (experiment in ("holos", "critic_smc_merge"))
        run = train(experiment, keys + ["data.capacity=20"] * (logs is None), root / experiment)
        np.savez(root / f"{experiment}.npz", **outputs(run.path))
    for experiment in RUNS:  # so that the archive names no folder of the machine that wrote it
        config = root / experiment / "config.yaml"
        config.write_text(yaml.safe_dump(yaml.safe_load(config.read_text().replace(f"{root}/", "")), sort_keys=False))
    for scratch in ("mlartifacts", "labels"):
        shutil.rmtree(root / scratch, ignore_errors=True)
    (root / "mlflow.db").unlink()


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


if __name__ == "__main__":
    archive = Path(__file__).with_name(f"{foreroad.__version__}.tar.xz").absolute()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        record(Path(folder))
        with tarfile.open(archive, "x:xz") as packed:
            packed.add(".", filter=anonymous)
