"""A table's finished rows: their paired differences, the list of their episodes, and their plot."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from foreroad.commands.table import Plot
from foreroad.errors import naming
from foreroad.evaluation.pooling import Described, mean_of, paired_differences
from foreroad.files import replacing

Rows = dict[str, dict[str, Any]]


def add_differences(
    rows: Rows, episodes: dict[str, list[Described]], baselines: dict[str, list[str]], metrics: Sequence[str]
) -> None:
    """Give each row, and each of its sites that the baseline drove too, its `differences` from each of its baselines.

    Those from the first baseline are also stored flat, as `METRIC_difference` and `METRIC_difference_interval`.
    """
    for name, ours in episodes.items():
        for place, baseline in enumerate(one for one in baselines[name] if one in episodes):
            shared = [site for site in rows[name].get("sites", ()) if site in rows[baseline]["sites"]]
            groups = [(rows[name]["sites"][site], [one for one in ours if one["site"] == site]) for site in shared]
            for summary, some in [(rows[name], ours), *groups]:
                found = paired_differences(some, episodes[baseline], metrics)
                summary.setdefault("differences", {})[baseline] = found
                for metric, one in found.items() if place == 0 else ():
                    summary[f"{metric}_difference"] = one["difference"]
                    summary[f"{metric}_difference_interval"] = one["interval"]


def write_episodes(path: Path, episodes: dict[str, list[Described]]) -> None:
    """A CSV file with a line for each row and episode."""
    lines = [{"row": name} | one for name, some in episodes.items() for one in some]
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for line in lines for key in line)))
        writer.writeheader()
        writer.writerows(lines)


def draw_rows(path: Path, episodes: dict[str, list[Described]], plot: Plot) -> None:
    """Save a picture with a point for each of the plot's rows that has episodes."""
    from matplotlib.figure import Figure

    figure = Figure((7.0, 4.5), layout="constrained")
    axes = figure.subplots()
    for name in (name for name in plot.rows or episodes if name in episodes):
        with naming(f"plot: row {name}"):
            (x, across), (y, up) = (mean_of(episodes[name], measure) for measure in (plot.x, plot.y))
        axes.errorbar(x, y, up and up[1] - y, across and across[1] - x, "o", capsize=3, label=name)
    axes.set(xlabel=plot.x, ylabel=plot.y, title="Means over episodes, with 95% intervals")
    axes.grid(alpha=0.3)
    if axes.has_data():
        figure.legend(loc="outside right upper")
    with replacing(path) as partial:
        figure.savefig(partial, dpi=110, format="png")
