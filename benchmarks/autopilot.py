"""The search that chose `autopilot`: the data policy's best single setting on validation episodes of `merge`.

A coarse grid over the data policy's own ranges, then the best eight again on more episodes. Ends with one JSON line.
"""

import itertools
import json
from dataclasses import asdict
from statistics import fmean

from foreroad.console import Progress
from foreroad.evaluation.episodes import run_episodes
from foreroad.policies.rule_based import RuleBasedPolicy, Style
from foreroad.scene.protocols import Outcome
from foreroad.simulation.suites import episode_seeds, find_suite


def success(styles: list[Style], episodes: int) -> dict[Style, float]:
    seeds, rates = episode_seeds("validation", 0, episodes), {}
    with Progress("settings", len(styles)) as progress:
        for style in styles:
            results = run_episodes(RuleBasedPolicy(style), find_suite("merge"), seeds, batch=100)
            rates[style] = fmean(result.outcome == Outcome.SUCCESS for result in results)
            progress.advance()
    return dict(sorted(rates.items(), key=lambda item: -item[1]))


grid = itertools.product((0.7, 1.1, 1.3, 1.5, 2.0), (0.0, 0.4, 1.5), (0.8, 0.9, 1.1), (3.5, 5.5), (2.0, 3.0))
finalists = success(list(success([Style(*values) for values in grid], 200))[:8], 2000)
best = next(iter(finalists))
print(json.dumps({"best": asdict(best), "success_rate": finalists[best]}))
