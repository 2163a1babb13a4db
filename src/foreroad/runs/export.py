"""Exporting a module's network so that it runs without Foreroad."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from numpy import ndarray

from foreroad import __version__
from foreroad.files import new_folder, write_json
from foreroad.runs.method import Graph, Method

FORMAT, VERSION = "foreroad-export", 1
DESCRIPTION, EXAMPLE = "model.json", "example.npz"
TOLERANCE = 1e-4
Format = Literal["onnx", "pt2"]


@contextmanager
def quiet() -> Iterator[None]:
    """The exporters report on their own internals."""
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(logging.NOTSET)


def _trace(graph: Graph) -> torch.export.ExportedProgram:
    free = tuple(dict.fromkeys(graph.input_axes[name], torch.export.Dim.DYNAMIC) for name in graph.example)
    with quiet(), torch.fx.experimental._config.patch(backed_size_oblivious=True):  # type: ignore[attr-defined]
        return torch.export.export(graph.network.eval(), tuple(graph.example.values()), dynamic_shapes=free)


def _write(graph: Graph, path: Path) -> None:
    program = _trace(graph)
    if path.suffix == ".pt2":
        torch.export.save(program, path)
        return
    names = tuple(graph.input_axes[name] for name in graph.example)
    with quiet():
        onnx = torch.onnx.export(
            program,
            input_names=list(graph.example),
            output_names=list(graph.output_axes),
            dynamic_shapes=names,
            verbose=False,
        )
        assert onnx is not None
        for node in onnx.model.graph.all_nodes():
            node.metadata_props.clear()  # stack traces, with the exporting machine's paths
        onnx.save(path, external_data=False)


def run_exported(path: Path, inputs: dict[str, ndarray]) -> list[ndarray]:
    if path.suffix == ".onnx":
        import onnxruntime

        return onnxruntime.InferenceSession(str(path), providers=["CPUExecutionProvider"]).run(None, inputs)
    with torch.no_grad(), quiet():
        return [output.numpy() for output in torch.export.load(path).module()(*map(torch.from_numpy, inputs.values()))]


def _shapes(arrays: dict[str, ndarray], axes: dict[str, dict[int, str]]) -> dict[str, Any]:
    return {
        name: {
            "dtype": str(array.dtype),
            "shape": [axes[name].get(axis, size) for axis, size in enumerate(array.shape)],
        }
        for name, array in arrays.items()
    }


def export(module: Method, out: Path, format: Format = "onnx") -> dict[str, Any]:
    """Write the model, an example of its inputs and outputs, and last its description, which is returned."""
    graph, path = module.graph(), out / f"model.{format}"
    inputs = {name: tensor.numpy() for name, tensor in graph.example.items()}
    with new_folder(out, own=("model.*", EXAMPLE, ".*.partial.*")):
        _write(graph, path)
        with torch.no_grad():
            eager = [output.numpy() for output in graph.network(*graph.example.values())]
        pairs = list(zip(eager, run_exported(path, inputs), strict=True))
        error = max(float(np.abs(ours.astype(float) - theirs).max()) for ours, theirs in pairs)
        if not all(np.allclose(theirs, ours, rtol=TOLERANCE, atol=TOLERANCE) for ours, theirs in pairs):
            raise RuntimeError(f"the exported model differs from the module by {error:.2g}")
        outputs = dict(zip(graph.output_axes, eager, strict=True))
        np.savez(out / EXAMPLE, allow_pickle=False, **inputs, **outputs)
        description = {
            "format": FORMAT,
            "version": VERSION,
            "foreroad": __version__,
            "file": path.name,
            "inputs": _shapes(inputs, graph.input_axes),
            "outputs": _shapes(outputs, graph.output_axes),
            **graph.description,
            "largest_difference": error,
        }
        write_json(out / DESCRIPTION, description)
    return description
