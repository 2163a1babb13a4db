"""Describe and check a log, a map, a data set or a run."""

import argparse
from pathlib import Path
from typing import Any

from .options import add_reading
from .showing import listing

show = listing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", type=Path, metavar="PATH")
    add_reading(parser)


def run(args: argparse.Namespace) -> dict[str, Any]:
    from foreroad.logs.sources import ReadOptions
    from foreroad.logs.summary import describe
    from foreroad.runs.folder import RunFolder

    if RunFolder(args.path).record.exists():
        return RunFolder(args.path).summary()
    return describe(args.path, ReadOptions(args.map, args.map_origin))
