"""Name the experiments, suites, policies and tables."""

import argparse
from typing import Any

from .showing import listing

show = listing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(args: argparse.Namespace) -> dict[str, Any]:
    from foreroad.policies.rule_based import RULE_BASED
    from foreroad.runs.config import shipped
    from foreroad.simulation.suites import SUITES

    return {
        "experiments": shipped("experiment"),
        "suites": list(SUITES),
        "policies": [*RULE_BASED, "imitation", "p2dbm"],
        "tables": shipped("table"),
    }
