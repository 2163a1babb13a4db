"""A comparison as one HTML page that needs no other file."""

import base64
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined

from foreroad.evaluation.closed_loop import ended_in

Episode = dict[str, Any]  # as `EpisodeResult.described` gives it


def worst_episodes(episodes: list[Episode], count: int) -> list[Episode]:
    """Crashes first and then other failures, each by least return or progress. Successes are left out."""
    failed = [one for one in episodes if one["outcome"] not in ("success", "bad_start")]
    failed.sort(key=lambda one: (not ended_in(one, "crash"), one.get("return", one.get("progress"))))
    return failed[:count]


def report(result: dict[str, Any], videos: dict[str, list[tuple[Episode, bytes]]]) -> str:
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    page = environment.from_string((files("foreroad.evaluation") / "report.html").read_text(encoding="utf-8"))
    first = result["rows"][result["baseline"]]
    rates = [name for name in ("success", "static", "crash") if f"{name}_rate" in first]
    means = [name for name in ("return", "score") if name in first]
    return page.render(**result, first=first, rates=rates, means=means, videos=videos)
