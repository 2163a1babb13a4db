"""Train and evaluate a whole table, skipping the parts that are already finished.

seed=N sets the training logs and weights, eval_seed=N the test episodes, and workers=N the parts that run at once.
"""

import argparse
from typing import Any

from .options import add_overrides, local
from .showing import goals_table, rates_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", metavar="TABLE", help="a shipped name (see `foreroad list`) or a YAML file")
    add_overrides(parser)
    parser.add_argument("--out", type=local, metavar="DIR", help="default runs/TABLE-SIZE-seedN")


def run(args: argparse.Namespace) -> dict[str, Any]:
    from foreroad.runs.reproducing import reproduce

    return reproduce(args.table, args.overrides, args.out)


def show(result: dict[str, Any]) -> str:
    tuned = [
        f"{name}: {key}={value}" for name, row in result["rows"].items() for key, value in row.get("tuned", {}).items()
    ]
    paired = [
        f"{name}: {key} {row[key]:.4g} [{interval[0]:.4g}, {interval[1]:.4g}]"
        for name, row in result["rows"].items()
        for key in row
        if key.endswith("_difference") and (interval := row[f"{key}_interval"])
    ]
    shown = goals_table if any("brier_t2" in row for row in result["rows"].values()) else rates_table
    return "\n".join([shown(result["rows"], "row"), *tuned, *paired, f"runs and results are in {result['folder']}"])
