"""What every method promises. A new one is tested as soon as a shipped experiment names its module."""

import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning.utilities import move_data_to_device

import foreroad.lightning_modules
from foreroad.evaluation.running import run_episodes
from foreroad.methods.built_in import BUILT_IN
from foreroad.runs.config.loading import compose, merge
from foreroad.runs.storage.folder import RunFolder
from foreroad.runs.training import check_run, resume, train
from foreroad.simulation.suites.registry import find_suite
from foreroad.yaml_files import shipped
from foreroad.yaml_values import dump_yaml
from tests.builders import mlflow_run, same_weights
from tests.contract import METHODS, check_method, values_on
from tests.devices import Enough, OneDevice, OnImitatedGpu, OptimizerOperations, cuda_is_in_use
from tests.processes import TWO_RANKS

# Their longest test is slow: they vary another experiment, or take long to trace.
SLOW = {"holos", "holos_driver", "splt", "splt_dt", "critic_smc_merge", "lets_drive_reinforced", "lets_drive_open"}
SLOW |= {"critic_smc_pursuit"}


@pytest.mark.parametrize("experiment", [pytest.param(one, marks=[pytest.mark.slow] * (one in SLOW)) for one in METHODS])
def test_a_method_trains_resumes_loads_drives_and_exports(experiment, runs, tmp_path):
    check_method(experiment, "cpu", runs, tmp_path, ["trainer.accelerator=cpu"])


@pytest.mark.cluster
@pytest.mark.parametrize("experiment", METHODS)
def test_a_method_trains_on_two_ranks_is_pre_empted_on_one_and_drives_as_on_one(experiment, runs, tmp_path, launch):
    command = ["train", experiment, "size=smoke", *TWO_RANKS, "callbacks.closed_loop.episodes=3"]
    whole, broken = RunFolder(tmp_path / "whole/run"), RunFolder(runs / "broken")
    shutil.copytree(runs, whole.home)
    launch(*command, "--out", whole.path).ends_with(0)
    command += ["callbacks.stop={_target_: tests.builders.Interrupt, batch: 7, rank: 1, sends: SIGUSR1, once: sent}"]
    assert "Traceback" not in launch(*command, "--out", broken.path).ends_with(138)
    assert (broken.read()["status"], mlflow_run(broken, experiment)[1].info.status) == ("interrupted", "KILLED")
    assert "from step 7" in launch(*command, "--out", broken.path).ends_with(0)
    assert same_weights(whole.last, broken.last)
    assert mlflow_run(broken, experiment)[1].info.status == "FINISHED"
    if compose(experiment, []).get("pretrain"):
        assert [one["ranks"] for one in RunFolder(broken.path / "forecaster").starts()] == [2]

    spread = json.loads((whole.path / "episodes/step-0000020.json").read_text())["episodes"]
    alone = list(
        run_episodes(
            foreroad.load(whole.last).policy(), find_suite(METHODS[experiment]), [one["seed"] for one in spread]
        )
    )
    assert len(spread) == 3
    for there, here in zip(spread, alone, strict=True):
        assert (
            there
            == {"seed": here.seed, "scenario": here.scenario, "outcome": here.outcome.name.lower()} | here.measures
        )


UNJUDGED = ["size=smoke", "callbacks.closed_loop=null", "checkpoint.monitor=null"]


@pytest.mark.parametrize("experiment", METHODS)
def test_a_method_steps_in_mixed_precision_and_by_the_rules_of_a_gpu(experiment, runs, call_at, monkeypatch):
    batches = []
    keys = [*UNJUDGED, "trainer.precision=bf16-mixed", "trainer.max_steps=2", "trainer.log_every_n_steps=2"]
    keys += ["trainer.accelerator=cpu", "callbacks.count={_target_: tests.devices.OptimizerOperations}"]
    collects = "collect_every" in compose(experiment, ["size=smoke"])["data"]
    keys += ["data.collect_every=6", "data.rounds=2", "data.episodes=1"] * collects
    run = train(experiment, [*keys, call_at({0: lambda _, batch: batches.append(batch)})], runs / "run")
    assert all(np.isfinite(value) for row in run.logged() for value in row["metrics"].values())
    for folder in (run.path, *run.path.glob("forecaster")):
        (start,) = RunFolder(folder).starts()
        assert (start["device"], start["precision"], start["tf32"]) == ("cpu", "bf16-mixed", False)
    assert OptimizerOperations.latest.count("aten._fused_adamw_.default") == 2  # with weight decay, and without
    assert len(OptimizerOperations.latest) < 15, OptimizerOperations.latest

    module = foreroad.load(run.last).to("meta")
    batch = move_data_to_device(batches[0], module.device)
    with OneDevice():
        module.train().losses(batch)["loss"].backward()
    graded = [one.grad is not None for one in module.parameters() if one.requires_grad]
    assert all(graded) or (module.trains_in_parts and any(graded))

    with OneDevice():  # the side of `make test-gpu`'s comparison that needs another device
        assert all(one.is_meta for one in values_on("meta", foreroad.load(run.last), batches[0]).values())

    cuda_is_in_use(monkeypatch)
    keys = ["trainer.max_steps=20", "trainer.log_every_n_steps=20", "data.workers=2", "callbacks.count=null"]
    with OnImitatedGpu.stack, pytest.raises(Enough) as ended:
        resume(run.path, [*keys, "callbacks.gpu={_target_: tests.devices.OnImitatedGpu, steps: 5}"])
    _, *steady, _ = ended.value.args[0]  # the first step copies constants, and before the last, workers collect
    assert [len(waits) for waits in steady] == [1, 1, 1], steady


@pytest.mark.slow
@pytest.mark.parametrize("experiment", METHODS)
def test_a_method_compiles_once(experiment, runs, call_at, monkeypatch):
    graphs, counts = [], []
    torch.compiler.reset()
    monkeypatch.setattr("einops._backends._type2backend", {})  # as in a new process
    if compose(experiment, []).get("pretrain"):  # that forecaster's graph is not this method's
        monkeypatch.setattr(foreroad.lightning_modules.ForecasterModule, "compile_losses", lambda self: None)
    monkeypatch.setattr(
        torch, "compile", partial(torch.compile, backend=lambda graph, _: graphs.append(graph) or graph)
    )
    keys = [*UNJUDGED, "compile=true", "trainer.max_steps=8", "trainer.limit_val_batches=0"]
    keys += ["model.world_beta_steps=4"] * (experiment == "splt")
    count = call_at(dict.fromkeys(range(1, 8), lambda *_: counts.append(len(graphs))))
    train(experiment, [*keys, count], runs / "run")
    # MB2PO trains another network from step 2 on, and then the first one again.
    assert counts == ([1, 1, 2, 2, 2, 2, 2] if experiment == "mb2po" else [1] * 7)


def test_list_names_every_methods_policies(cli):
    classes = (getattr(foreroad.lightning_modules, name) for name in foreroad.lightning_modules.__all__)
    named = {name for one in classes if one.__name__.endswith("Module") for name in one.policies}
    assert named | {*BUILT_IN, "pretrained"} == set(cli("list")["policies"])


@pytest.mark.parametrize("experiment", shipped("experiment"))
def test_every_experiment_builds_at_the_papers_size(experiment):
    logs = dict.fromkeys(compose(experiment, ["size=paper"])["data"].keys() & {"train", "val"}, "logs")
    with torch.device("meta"):
        assert list(check_run(experiment, {"size": "paper", "data": logs}).parameters())


@pytest.mark.slow
@pytest.mark.parametrize("experiment", shipped("experiment"))
def test_the_papers_model_takes_a_training_step(experiment, runs):
    smoke, paper = (compose(experiment, [f"size={size}"]) for size in ("smoke", "paper"))
    if experiment.startswith("lets_drive"):
        paper["model"]["planner"] = smoke["model"]["planner"]
    few = {key: 1 for key in ("batch_size", "episodes", "states") if key in smoke["data"]}
    keys = {"callbacks": {"closed_loop": None}, "checkpoint": {"monitor": None}, "data": few}
    keys["trainer"] = {"max_steps": 1, "limit_val_batches": 0}
    Path("paper.yaml").write_text(dump_yaml(merge(smoke | {"model": paper["model"]}, keys)))
    assert train("paper.yaml", [], runs / "run").read()["step"] == 1
