"""What every method promises. A new method joins by adding its experiment to METHODS."""

import shutil

import numpy as np
import pytest
import torch

import foreroad
from foreroad.runs.export import export, run_exported
from foreroad.runs.training import resume, train
from tests.builders import same_weights

METHODS = ["forecaster", "holos"]


@pytest.mark.parametrize("experiment", METHODS)
def test_a_method_trains_resumes_loads_drives_and_exports(experiment, runs, tmp_path):
    whole = train(experiment, ["size=smoke"], runs / "whole")
    with pytest.raises(SystemExit):
        train(
            experiment, ["size=smoke", "callbacks.stop={_target_: tests.builders.Interrupt, batch: 7}"], runs / "broken"
        )
    resumed = resume(runs / "broken", ["callbacks.stop=null"])
    assert same_weights(whole.last, resumed.last)
    assert same_weights(whole.best, resumed.best)

    shutil.copy(resumed.last, tmp_path / "alone.ckpt")
    shutil.rmtree(runs)
    module = foreroad.load(tmp_path / "alone.ckpt")
    for name in module.policies:
        result = foreroad.drive(module.policy(name), episodes=2)
        assert result["success_rate"] + result["static_rate"] + result["crash_rate"] == pytest.approx(1)
        assert result["progress"] > 0

    graph = module.graph()
    inputs = {name: tensor[:1] for name, tensor in graph.example.items()}
    with torch.no_grad():
        expected = graph.network(*inputs.values())
    for format in ("onnx", "pt2"):
        export(module, tmp_path / format, format)
        outputs = run_exported(
            tmp_path / format / f"model.{format}", {name: one.numpy() for name, one in inputs.items()}
        )
        for got, want in zip(outputs, expected, strict=True):
            np.testing.assert_allclose(got, want, atol=1e-4)
