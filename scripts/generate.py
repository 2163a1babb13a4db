"""Record simulated episodes as shards.

Under torchrun or srun, the ranks share the episodes. After an interruption, the same command continues.
"""

import argparse
from typing import Any

from .formatting import listing

show = listing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("suite", metavar="SUITE", help="a suite, a task, or a Gymnasium id such as Hopper-v5")
    parser.add_argument("--episodes", type=int, required=True, metavar="N", help="how many to record")
    parser.add_argument("--out", required=True, metavar="DIR", help="a new folder or URL for the shards")
    parser.add_argument("--seed", type=int, default=0, help="different seeds share no episode (default 0)")
    parser.add_argument(
        "--policy",
        default="data_policy",
        help="data_policy (default), autopilot, pomdp for LeTS-Drive, or in a task random, sac or quick_sac",
    )
    parser.add_argument(
        "--until-return",
        type=float,
        metavar="R",
        help="with sac or quick_sac, stop early once ten episodes in a row earn this on average",
    )


def run(args: argparse.Namespace) -> dict[str, Any] | None:
    from foreroad.runs.generating import generate
    from foreroad.runs.process.launched import launched_ranks

    with launched_ranks() as ranks:
        shards = generate(
            args.suite, args.episodes, args.out, args.seed, "train", args.policy, ranks, args.until_return
        )
    return shards.summary() if ranks.leads else None
