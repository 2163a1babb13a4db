"""Our AWAC beside d3rlpy's, on the same Hopper episodes, with one thread each. Ends with one JSON line.

    python benchmarks/awac.py PYTHON LOGS

d3rlpy pins another Gymnasium, so PYTHON is that of an environment with `d3rlpy`, `mujoco` and `imageio`. LOGS holds
the folders `train` and `val`, as from `foreroad generate Hopper-v5 --policy sac --episodes 400`. Both get the sizes and
rate of the experiment `mb2po` with AWAC's usual settings, and are scored on the same starts. d3rlpy's policy is one
Gaussian. Rates are of the CPU time of the training loops.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, Trainer

from foreroad import EpisodeShards
from foreroad.evaluation.closed_loop import mean_interval
from foreroad.runs.config.experiment import check_experiment
from foreroad.runs.config.loading import compose
from foreroad.runs.config.schema import instantiate
from foreroad.simulation.suites.base import episode_seeds
from foreroad.simulation.tasks.playing import play
from foreroad.simulation.tasks.task import find_task

TASK, STEPS, SEEDS = "Hopper-v5", 10_000, list(episode_seeds("test", 0, 50))


class Clock(Callback):
    def on_train_start(self, *_: Any) -> None:
        self.began = time.process_time()

    def on_train_end(self, *_: Any) -> None:
        self.seconds = time.process_time() - self.began


def ours(logs: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """Its results, and the settings for the peer."""
    keys = ["model.fine_tuning=null", f"data.train={logs / 'train'}", f"data.val={logs / 'val'}"]
    keys += ["model={view: {discount: 0.99}, temperature: 1, target_rate: 0.005, optimizer: {decay_steps: 1000000000}}"]
    experiment, clock = check_experiment({"name": "mb2po"} | compose("mb2po", keys)), Clock()
    module, data = instantiate(experiment.model, "model"), instantiate(experiment.data, "data")
    quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False, "limit_val_batches": 0}
    Trainer(accelerator="cpu", max_steps=STEPS, callbacks=[clock], enable_progress_bar=False, **quiet).fit(module, data)
    task, agent = find_task(TASK), module.eval().policy()
    returns = [play(agent, task, task.make(), seed).measures["return"] for seed in SEEDS]
    settings = {"hidden": module.arguments["network"]["hidden"], "rate": module.optimizer_settings.learning_rate}
    settings |= {"batch_size": data.batch_size, "temperature": module.temperature, "discount": module.view.discount}
    return {"returns": returns, "seconds": clock.seconds}, settings | {"target_rate": module.target_rate}


def theirs(python: str, logs: Path, settings: dict[str, Any]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as home:
        arrays = {
            f"{name}{number}": getattr(episode, name)
            for number, episode in enumerate(EpisodeShards(logs / "train"))
            for name in ("observations", "actions", "rewards", "terminated")
        }
        np.savez(Path(home) / "episodes.npz", **arrays)
        order = json.dumps(settings | {"task": TASK, "steps": STEPS, "seeds": SEEDS})
        peer = [Path(python).absolute(), Path(__file__).with_name("peer_awac.py").absolute(), "episodes.npz", order]
        return json.loads(subprocess.run(peer, cwd=home, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1])


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    torch.set_num_threads(1)
    torch.manual_seed(0)
    own, settings = ours(Path(sys.argv[2]))
    figures = {}
    for name, found in (("foreroad", own), ("d3rlpy", theirs(sys.argv[1], Path(sys.argv[2]), settings))):
        figures[name] = {
            "return": round(float(np.mean(found["returns"])), 1),
            "return_interval": [round(end, 1) for end in mean_interval(found["returns"])],
            "updates_per_second": round(STEPS / found["seconds"]),
        }
    print(json.dumps(figures))
