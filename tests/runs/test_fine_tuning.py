import shutil
from pathlib import Path

import pytest
import torch

from foreroad import InputError
from foreroad.runs.config.experiment import absolute_data, check_experiment
from foreroad.runs.config.loading import compose
from foreroad.runs.config.schema import instantiate
from foreroad.runs.fine_tuning import Inheritance
from foreroad.runs.storage.checkpoints import load, read_checkpoint
from foreroad.runs.storage.folder import RunFolder
from foreroad.runs.training import resume, train
from tests.builders import mlflow_run, same_weights
from tests.processes import TWO_RANKS

BRIEF = ["size=smoke", "callbacks.closed_loop=null", "checkpoint.monitor=null"]


def weights(checkpoint):
    return read_checkpoint(checkpoint)["state_dict"]


def built(experiment, *keys):
    checked = check_experiment({"name": experiment} | compose(experiment, [*BRIEF, *keys]), files=False)
    return checked, instantiate(checked.model, "model")


def saved(path, experiment, *keys):
    """A checkpoint in which every tensor, targets included, differs from any other."""
    module = built(experiment, *keys)[1]
    state = {name: torch.rand_like(one.float()).to(one.dtype) for name, one in module.state_dict().items()}
    module.on_save_checkpoint(checkpoint := {"state_dict": state})
    torch.save(checkpoint, path)
    return state


def started(experiment, *keys):
    checked, module = built(experiment, *keys)
    Inheritance(checked, module, RunFolder(Path("new")))
    return module.state_dict()


def test_a_run_starts_from_its_parent_keeps_frozen_parts_and_resumes_without_it(runs, quick, trained, call_at):
    shutil.copytree(trained, "parent")
    before, first = weights(RunFolder(trained).best), {}

    def look(module, _):
        first.update({name: one.clone() for name, one in module.state_dict().items()})
        assert not module.trainer.optimizers[0].state

    keys = [*quick, "init_from=parent", "freeze=[forecaster.embed_*,forecaster.encoder]", "seed=1"]
    whole = train("forecaster", [*keys, call_at({0: look})], runs / "whole")
    assert all(torch.equal(first[name], one) for name, one in before.items())
    kept = {name for name, one in weights(whole.last).items() if torch.equal(one, before[name])}
    assert kept == {name for name in before if name.startswith(("forecaster.embed_", "forecaster.encoder."))}

    parent, tags = whole.read()["parent"], mlflow_run(whole, "forecaster")[1].data.tags
    assert parent["source"] == tags["foreroad.parent.source"] == str(runs.parent / "parent")
    assert tags["foreroad.parent.mlflow_run_id"] == RunFolder(trained).read()["mlflow_run_id"]

    with pytest.raises(ZeroDivisionError):  # before any checkpoint
        train("forecaster", [*keys, call_at({3: lambda *_: 1 / 0})], runs / "broken")
    shutil.rmtree("parent")
    call_at({})
    with pytest.raises(SystemExit):
        resume(runs / "broken", ["callbacks.stop={_target_: tests.builders.Interrupt, batch: 7}"])
    with pytest.raises(InputError, match="freeze cannot change"):
        resume(runs / "broken", ["freeze=null"])
    assert same_weights(whole.last, resume(runs / "broken", ["callbacks.stop=null"]).last)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("model.network.modes=4", r"forecaster.anchors is \[2, 3, 16\] there and \[2, 4, 16\] here.*modes=3"),
        ("model.network.encoder_layers=2", r"forecaster.encoder.1\S* is missing there"),
        ("model.network.heads=4", "model.network.heads is 2 there and 4 here"),
        ("model.view.step=0.2", "model.view.step is 0.5 there and 0.2 here"),
        ("freeze=forecaster.encodr", "did you mean 'forecaster.encoder'"),
        ("freeze=forecaster", "no weights to train"),
        ("reinit=forecaster", "no weights to inherit"),
        ("reinit=forecaster.head freeze=forecaster.head", "would stay random"),
        ("init_from=null freeze=forecaster.head", "freeze needs init_from"),
        ("init_from=null reinit=forecaster.head", "reinit needs init_from"),
        ("init_from=nowhere", "init_from: .*nowhere: no such run"),
        ("forecaster=other", "init_from and forecaster"),
    ],
)
def test_what_does_not_fit_is_refused_by_name_before_anything_is_written(runs, quick, trained, keys, cause):
    with pytest.raises(InputError, match=cause):
        train("forecaster", [*quick, f"init_from={trained}", *keys.split()], runs / "run")
    assert not (runs / "run").exists()


@pytest.mark.parametrize(
    "experiment",
    ["holos", "splt", "splt_dt", "mb2po", "critic_smc", "critic_smc_merge", "lets_drive_reinforced", "travl"],
)
def test_every_method_inherits_all_that_was_learned(experiment):
    theirs = saved("parent.ckpt", experiment)
    ours = started(experiment, "init_from=parent.ckpt")
    unlike = {name.rpartition(".")[2] for name in ours if not torch.equal(ours[name], theirs[name])}
    assert unlike <= {"bounds", "best_return", "iterates"}


def test_a_parent_of_another_method_is_refused_without_advice_that_cannot_help():
    with pytest.raises(InputError, match=r"more tensors\. It is a DriverModule, and this is a SpltModule$"):
        started("splt", "init_from=pretrained")


def test_the_advice_for_an_older_parent_names_the_settings_that_it_had_no_keys_for():
    saved("parent.ckpt", "critic_smc")
    checkpoint = torch.load("parent.ckpt", weights_only=True)
    (described,) = (one["model"] for one in checkpoint.values() if isinstance(one, dict) and "model" in one)
    for key in ("hidden", "suite", "head", "layer_norm", "survival"):
        del described[key]
    torch.save(checkpoint, "parent.ckpt")
    with pytest.raises(InputError, match="To take its architecture, add ") as refusal:
        started("critic_smc_gates", "init_from=parent.ckpt")
    assert started("critic_smc_gates", "init_from=parent.ckpt", *str(refusal.value).rpartition("add ")[2].split())


def test_a_target_network_goes_with_the_network_that_it_follows():
    theirs = saved("imitation.ckpt", "travl", "model.learner=imitation")
    ours = started("travl", "init_from=imitation.ckpt")
    assert all(torch.equal(ours[name.replace("scorer.", "target.", 1)], one) for name, one in theirs.items())

    theirs = saved("critic.ckpt", "critic_smc")
    ours = started("critic_smc", "init_from=critic.ckpt", "reinit=critic.head")
    assert torch.equal(ours["target.head.0.weight"], ours["critic.head.0.weight"])
    assert not torch.equal(ours["critic.head.0.weight"], theirs["critic.head.0.weight"])
    assert torch.equal(ours["target.encode_action.0.weight"], theirs["target.encode_action.0.weight"])


def test_weights_that_the_new_model_has_no_place_for_are_left_only_on_request():
    saved("parent.ckpt", "mb2po")
    with pytest.raises(InputError, match=r"dynamics\S* has no place here"):
        started("mb2po", "init_from=parent.ckpt", "model.fine_tuning=null")
    assert started("mb2po", "init_from=parent.ckpt", "model.fine_tuning=null", "reinit=dynamics")


def test_the_parents_statistics_outlast_those_of_the_new_data(runs):
    theirs = saved("parent.ckpt", "splt_bc")
    keys = [*BRIEF, "trainer.max_steps=1", "init_from=parent.ckpt", "reinit=network.scales.reward"]
    ours = weights(train("splt_bc", keys, runs / "run").last)
    assert torch.equal(ours["network.scales.observation.moments"], theirs["network.scales.observation.moments"])
    assert not torch.equal(ours["network.scales.reward.moments"], theirs["network.scales.reward.moments"])


def test_the_pretrained_driver_fits_the_driver_experiment_and_its_name_is_no_path(tmp_path):
    keys = ["size=cpu", "init_from=pretrained", "data.train=a", "data.val=b"]
    ours, theirs = started("driver", *keys), load("pretrained").state_dict()
    assert all(torch.equal(ours[name], one) for name, one in theirs.items())
    assert absolute_data({"init_from": "pretrained"}) == {"init_from": "pretrained"}
    assert absolute_data({"init_from": "./pretrained"}) == {"init_from": str(tmp_path / "pretrained")}


@pytest.mark.cluster
def test_two_ranks_fine_tune_with_a_frozen_part(runs, quick, trained, launch):
    keys = [*quick, *TWO_RANKS, f"init_from={trained}", "freeze=forecaster.encoder", "trainer.max_steps=3"]
    launch("train", "forecaster", *keys, "--out", runs / "run").ends_with(0)
    before, after = weights(RunFolder(trained).best), weights(RunFolder(runs / "run").last)
    kept = {name for name in before if torch.equal(before[name], after[name])}
    assert kept >= {name for name in before if name.startswith("forecaster.encoder.")}
    assert "forecaster.anchors" not in kept
