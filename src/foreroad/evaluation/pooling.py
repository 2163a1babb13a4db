"""Closed-loop results of several sites, taken together and compared episode by episode."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any

from foreroad.errors import unknown
from foreroad.evaluation.closed_loop import MEDIANS, mean_interval, paired_difference, summarise, wilson
from foreroad.evaluation.report import worst_episodes
from foreroad.scene.protocols import Outcome
from foreroad.simulation.suites.base import EpisodeResult

Described = dict[str, Any]  # one episode, as `evaluate` lists it with each=true
LABELS = ("site", "seed", "scenario", "outcome")  # an episode's other keys are its measures
WORST = 10  # episodes that a pooled summary names


def pool(results: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """One summary over the episodes of all sites, each episode counting once.

    Args:
        results: For each site, what `evaluate` returns with each=true.

    Returns:
        The metrics of `summarise`, with an interval for every measure; each site's own under "sites"; the worst
        episodes under "worst"; and all episodes, with their site, under "each".
    """
    each = [{"site": site} | one for site, result in results.items() for one in result["each"]]
    # An episode's own decision time is not kept, and its site's mean gives the same pooled mean.
    pooled = summarise([_restored(one, results[one["site"]]["decision_ms"]) for one in each])
    del pooled["by_scenario"], pooled["failures"]  # their keys mean something only within a site
    sites = {
        site: _intervals(result["each"]) | {key: value for key, value in result.items() if key != "each"}
        for site, result in results.items()
    }
    worst = [{key: one[key] for key in LABELS} for one in worst_episodes(each, WORST)]
    policy = next(iter(results.values()))["policy"]
    return {"policy": policy} | _intervals(each) | pooled | {"worst": worst, "sites": sites, "each": each}


def paired_differences(
    ours: Sequence[Described], theirs: Sequence[Described], metrics: Sequence[str]
) -> dict[str, dict[str, Any]]:
    """For each metric, the mean of ours less theirs with its interval, over the episodes that both drove."""
    for metric in metrics:
        if metric not in _measures(ours[0]):
            raise unknown("paired metric", metric, _measures(ours[0]))
    ours, theirs = (
        [one | {"seed": (one.get("site"), one["seed"])} for one in _scored(some)] for some in (ours, theirs)
    )
    return {metric: paired_difference(ours, theirs, metric) for metric in metrics}


def mean_of(episodes: Sequence[Described], measure: str) -> tuple[float, list[float] | None]:
    """The mean of a measure over the episodes that are scored, and its 95% interval."""
    if measure not in _measures(episodes[0]):
        raise unknown("measure", measure, _measures(episodes[0]))
    values = [one[measure] for one in _scored(episodes)]
    return fmean(values), mean_interval(values)


def _measures(episode: Described) -> dict[str, float]:
    return {key: value for key, value in episode.items() if key not in LABELS}


def _scored(episodes: Sequence[Described]) -> list[Described]:
    return [one for one in episodes if one["outcome"] != "bad_start"]


def _restored(episode: Described, decision_ms: float) -> EpisodeResult:
    outcome = Outcome[episode["outcome"].upper()]
    return EpisodeResult(episode["seed"], episode["scenario"], outcome, _measures(episode), decision_ms)


def _intervals(episodes: Sequence[Described]) -> dict[str, list[float] | None]:
    """Wilson's for a rate of events, and the normal one for any other mean."""
    scored, intervals = _scored(episodes), dict[str, list[float] | None]()
    for name in (name for name in _measures(scored[0]) if name not in MEDIANS):
        values = [one[name] for one in scored]
        counts = name.endswith("_rate") and set(values) <= {0, 1}
        interval = wilson(round(sum(values)), len(values)) if counts else mean_interval(values)
        intervals[f"{name.removesuffix('_rate')}_interval"] = interval
    return intervals
