"""What `foreroad inspect` says of maps, logs and data sets."""

from collections import Counter
from pathlib import Path
from typing import Any

from foreroad.console import Progress
from foreroad.files import UNFINISHED
from foreroad.logs.checks import summarise
from foreroad.logs.shards import INDEX, MANIFEST, Shards
from foreroad.logs.sources import MAP_SUFFIXES, ReadOptions, find_logs, read_log, read_map


def describe(path: Path, options: ReadOptions) -> dict[str, Any]:
    if any((path / name).exists() for name in (MANIFEST, INDEX, UNFINISHED)) or any(path.glob("shard-*.tar")):
        shards = Shards(path)
        shards.verify()
        return shards.summary()
    if path.suffix.lower() in MAP_SUFFIXES:
        road = read_map(path, options.map_origin, anywhere=True).road
        return {
            "type": "map",
            "lanes": len(road.lanes),
            "kinds": dict(Counter(lane.kind.name.lower() for lane in road.lanes)),
            "links": sum(len(lane.successors) for lane in road.lanes),
            "lights": len(road.lights),
            "stop_signs": len(road.stop_signs),
        }
    summaries = {}
    with find_logs([path]) as logs, Progress("inspect", len(logs)) as progress:
        for log in logs:
            summaries[log.name] = summarise(read_log(log, options))
            progress.advance()
    if len(summaries) == 1:
        return {"type": "log", **summaries.popitem()[1]}
    mapped = [summary for summary in summaries.values() if summary["on_lane"] is not None]
    vehicle_states = sum(summary["vehicle_states"] for summary in mapped)
    return {
        "type": "logs",
        "logs": len(summaries),
        **{key: sum(summary[key] for summary in summaries.values()) for key in ("tracks", "states", "lanes")},
        "on_lane": sum(one["on_lane"] * one["vehicle_states"] for one in mapped) / vehicle_states if mapped else None,
        "warnings": [f"{name}: {warning}" for name, summary in summaries.items() for warning in summary["warnings"]],
    }
