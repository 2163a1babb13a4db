"""Turn recorded logs into shards.

Takes files, folders and archives of Argoverse 2 scenarios, and of INTERACTION or Argoverse 1 track tables.
"""

import argparse
from pathlib import Path
from typing import Any

from .options import add_reading, positive
from .showing import listing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="+", type=Path, metavar="PATH")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="a new folder for the shards")
    add_reading(parser)
    parser.add_argument(
        "--scene-seconds", type=positive, default=30.0, metavar="S", help="the longest scene (default 30)"
    )


def run(args: argparse.Namespace) -> dict[str, Any]:
    from foreroad.logs.convert import convert
    from foreroad.logs.sources import ReadOptions

    return convert(args.paths, args.out, ReadOptions(args.map, args.map_origin), args.scene_seconds).summary()


def show(result: dict[str, Any]) -> str:
    return listing(result | {"warnings": []})  # they were printed as they were found
