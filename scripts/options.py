"""Options that several commands share."""

import argparse
import math
from pathlib import Path


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not above zero")
    return float(text)


def lat_lon(text: str) -> tuple[float, float]:
    try:
        lat, lon = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected LAT,LON in degrees, got '{text}'") from None
    if not (abs(lat) < 90 and abs(lon) <= 180):
        raise argparse.ArgumentTypeError(f"'{text}' is no place on Earth")
    return lat, lon


def add_reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--map", type=Path, metavar="FILE", help="a map to use instead of the one beside each log")
    parser.add_argument(
        "--map-origin", type=lat_lon, metavar="LAT,LON", help="where the tracks' (0, 0) lies on a Lanelet2 map"
    )


def add_overrides(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="key=value", default=[])


def add_allow_import(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--allow-import", action="store_true", help="let the checkpoint import a class from outside Foreroad"
    )
