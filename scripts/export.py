"""Write a run's network so that it runs without Foreroad, with a description of its inputs."""

import argparse
from pathlib import Path
from typing import Any

from .options import add_allow_import
from .showing import listing

show = listing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="a run folder or a checkpoint")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="a new folder")
    parser.add_argument("--format", choices=("onnx", "pt2"), default="onnx")
    parser.add_argument("--register", metavar="NAME", help="also add it to MLflow's model registry")
    add_allow_import(parser)


def run(args: argparse.Namespace) -> dict[str, Any]:
    from foreroad.runs.checkpoints import load
    from foreroad.runs.export import export
    from foreroad.runs.registry import Registry

    module = load(args.run, args.allow_import)
    registry = None if args.register is None else Registry(args.run, args.register)
    description = export(module, args.out, args.format)
    result = {"model": str(args.out / description["file"]), "largest_difference": description["largest_difference"]}
    return result | ({"registered": registry.add(args.out, description)} if registry else {})
