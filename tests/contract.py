"""The life of a method on one device. `test_contract.py` runs it on the CPU, and `make test-gpu` on a GPU."""

import copy
import shutil
import statistics
from typing import ClassVar

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback
from pytorch_lightning.utilities import move_data_to_device
from torch.nn.utils import parameters_to_vector
from torch.overrides import TorchFunctionMode

import foreroad
from foreroad.commands.evaluate import home_suite
from foreroad.networks.tracing import quiet
from foreroad.runs.config.loading import compose, resolve
from foreroad.runs.export.writing import export, run_exported
from foreroad.runs.process.hardware import tf32_allowed
from foreroad.runs.training import resume, train
from foreroad.yaml_files import shipped
from tests.builders import same_weights, weights
from tests.devices import OneDevice

METHODS = {
    "forecaster": "merge",
    "holos": "merge",
    "holos_driver": "merge",
    "splt": "braking",
    "splt_dt": "braking",
    "mb2po": "braking",
    "critic_smc": "gates",
    "critic_smc_pursuit": "pursuit",
    "critic_smc_driving": "merge",
    "critic_smc_merge": "merge",
    "lets_drive": "crowd",
    "lets_drive_reinforced": "crowd",
    "lets_drive_open": "crowd",
    "travl": "targeted",
}


def _module_of(experiment):
    return compose(experiment, [])["model"]["_target_"]


_COVERED = {*map(_module_of, METHODS), _module_of("driver")}  # its module is the forecaster's with another default
for _experiment in shipped("experiment"):
    if (_module := _module_of(_experiment)) not in _COVERED:
        _COVERED.add(_module)
        METHODS[_experiment] = home_suite(resolve(compose(_experiment, ["size=smoke"])))

CPU = torch.device("cpu")
TOLERANCE = 1e-3  # between a GPU's float32 and the CPU's, as a share of the values' norm
DRIFT = 0.1  # between a resumed run and an unbroken one on a GPU, as a share of what training has changed


class First(Callback):
    """Keeps, in `seen`, the first batch of the latest run and the weights that met it."""

    seen: ClassVar[dict] = {}

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        if trainer.global_step == 0:
            self.seen.update(batch=batch, weights=pl_module.state_dict())
            self.seen.update(copy.deepcopy(move_data_to_device(self.seen, CPU)))


class SameDraws(TorchFunctionMode):
    """Draws random numbers on the CPU, since a GPU's generator gives others for the same seed."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.rand_like, torch.randn_like, torch.randint_like):
            return function(torch.empty(args[0].shape, dtype=args[0].dtype), *args[1:], **kwargs).to(args[0].device)
        if function in (torch.rand, torch.randn, torch.randint):
            return function(*args, **kwargs | {"device": CPU}).to(kwargs.get("device") or CPU)
        return function(*args, **kwargs)


def relative_error(got, want):
    got, want = (one.detach().cpu().double() for one in (got, want))
    return float((got - want).norm() / want.norm().clamp(min=1e-3))


def values_on(device, module, batch):
    """The loss of a batch, its gradient, and the exported network's outputs, in float32 and without dropout."""
    spec, device = module.export_spec(), torch.device(device)
    module.to(device).eval()
    torch.manual_seed(0)
    with tf32_allowed(device, False), SameDraws():
        loss = module.losses(move_data_to_device(batch, device))["loss"]
        gradients = torch.autograd.grad(loss, [x for x in module.parameters() if x.requires_grad], allow_unused=True)
        with torch.no_grad():
            outputs = spec.network.to(device)(*(one.to(device) for one in spec.example.values()))
    gradient = parameters_to_vector(one.contiguous() for one in gradients if one is not None)
    return {"loss": loss, "gradient": gradient, **dict(zip(spec.output_axes, outputs, strict=True))}


def check_resuming(experiment, device, runs, keys):
    """Returns the unbroken run, and how far from it the resumed one ends."""
    keys = ["size=smoke", *keys]
    whole = train(experiment, [*keys, "callbacks.first={_target_: tests.contract.First}"], runs / "whole")
    assert whole.starts()[0]["device"] == device
    with pytest.raises(SystemExit):
        train(experiment, [*keys, "callbacks.stop={_target_: tests.builders.Interrupt, batch: 7}"], runs / "broken")
    resumed = resume(runs / "broken", ["callbacks.stop=null"])
    if device == "cpu":
        assert same_weights(whole.last, resumed.last), "the resumed run ends with other weights"
        if compose(experiment, ["size=smoke"])["checkpoint"]["monitor"]:
            assert same_weights(whole.best, resumed.best), "the resumed run has another best checkpoint"
    first, *lasts = (
        parameters_to_vector(one.cpu().double().contiguous() for one in state.values())
        for state in (First.seen["weights"], weights(resumed.last), weights(whole.last))
    )
    drift = relative_error(*(last - first for last in lasts))
    assert drift < DRIFT, f"the resumed run ends {drift:.2g} of its way from the unbroken one"
    return whole, drift


def check_against_cpu(checkpoint, device):
    """Returns the largest relative error of `values_on` the device."""
    here, there = (values_on(one, foreroad.load(checkpoint), First.seen["batch"]) for one in ("cpu", device))
    errors = {name: relative_error(there[name], here[name]) for name in here}
    assert all(error < TOLERANCE for error in errors.values()), f"these differ from the CPU's: {errors}"
    return max(errors.values())


def check_driving(module, suite):
    """Returns the milliseconds of a decision of the default policy."""
    results = [foreroad.drive(module.policy(name), suite, episodes=2) for name in module.policies]
    for result in results:
        assert result["success_rate"] + result["static_rate"] + result["crash_rate"] == pytest.approx(1), result
        assert result.get("progress", result.get("steps")) > 0, result
    return results[0]["decision_ms"]


def check_exports(module, device, out):
    graph = module.export_spec()
    inputs = {name: tensor[:1] for name, tensor in graph.example.items()}
    with torch.no_grad():
        expected = graph.network(*inputs.values())
    for format in ("onnx", "pt2"):
        export(module, out / format, format)
        outputs = run_exported(out / format / f"model.{format}", {name: one.numpy() for name, one in inputs.items()})
        for got, want in zip(outputs, expected, strict=True):
            np.testing.assert_allclose(got, want, atol=1e-4)
    with quiet(), torch.no_grad(), tf32_allowed(torch.device(device), False):
        moved = torch.export.load(out / "pt2/model.pt2").module().to(device)
        errors = list(map(relative_error, moved(*(one.to(device) for one in inputs.values())), expected))
    assert all(error < TOLERANCE for error in errors), f"the .pt2 differs on {device}: {errors}"
    assert "cpu" not in moved.code
    moved, inputs = moved.to("meta"), [one.to("meta") for one in inputs.values()]
    with torch.no_grad(), OneDevice():
        assert [(one.is_meta, one.shape) for one in moved(*inputs)] == [(True, one.shape) for one in expected]


def throughput(run, metric="train/steps_per_second"):
    """The median over a run's logged steps. The first includes its start, and is left out."""
    return statistics.median([row["metrics"][metric] for row in run.logged() if metric in row["metrics"]][1:])


def check_method(experiment, device, runs, scratch, keys=()):
    """Train, interrupt, resume, load, drive and export an experiment at size=smoke, and compare it with the CPU.

    `runs` is deleted on the way, since a checkpoint must stand alone. Returns figures for a table.
    """
    whole, drift = check_resuming(experiment, device, runs, keys)
    rate, alone = throughput(whole), scratch / "alone.ckpt"
    shutil.copy(runs / "broken" / whole.last.relative_to(whole.path), alone)
    shutil.rmtree(runs)
    error = check_against_cpu(alone, device)
    decision_ms = check_driving(foreroad.load(alone).to(device), METHODS[experiment])
    check_exports(foreroad.load(alone), device, scratch)
    return {"steps/s": rate, "decision_ms": decision_ms, "error against CPU": error, "drift on resuming": drift}
