"""A scene as the members of one WebDataset sample: JSON and safetensors, no pickle."""

import json
from dataclasses import asdict, fields
from functools import lru_cache
from typing import Any

import numpy as np
from safetensors.numpy import load, save

from foreroad.scene.road_map import Lane, LaneKind, RoadMap, StopLine
from foreroad.scene.scene import Scene

PLAIN = ("id", "dt", "track_ids", "origin", "ego", "focal", "present", "tags")
ARRAYS = ("kind", "size", "position", "heading", "velocity", "valid", "signals", "route", "derived")


def _json(content: Any) -> bytes:
    return json.dumps(content, separators=(",", ":"), default=lambda number: number.item()).encode()


def encode(scene: Scene) -> dict[str, bytes]:
    road = scene.road
    lanes = [
        {field.name: getattr(lane, field.name) for field in fields(Lane) if field.name != "line"}
        | {"points": len(lane.line)}
        for lane in road.lanes
    ]
    stops = {name: [asdict(line) for line in getattr(road, name)] for name in ("lights", "stop_signs")}
    return {
        "scene.json": _json({name: getattr(scene, name) for name in PLAIN}),
        "scene.safetensors": save({name: array for name in ARRAYS if (array := getattr(scene, name)) is not None}),
        "map.json": _json({"lanes": lanes, **stops}),
        "map.safetensors": save(
            {"lines": np.vstack([np.zeros((0, 3), np.float32), *(lane.line for lane in road.lanes)])}
        ),
    }


def decode(sample: dict[str, Any]) -> Scene:
    plain: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in json.loads(sample["scene.json"]).items()
    }
    arrays: dict[str, Any] = load(sample["scene.safetensors"])
    return Scene(**plain, **arrays, road=_decode_map(sample["map.json"], sample["map.safetensors"]))


@lru_cache(maxsize=64)
def _decode_map(description: bytes, arrays: bytes) -> RoadMap:
    """Scenes from one place share one object, and with it whatever is cached on it."""
    content, lines = json.loads(description), load(arrays)["lines"]
    lanes, start = [], 0
    for lane in content["lanes"]:
        end = start + lane.pop("points")
        lane |= {"successors": tuple(lane["successors"]), "kind": LaneKind(lane["kind"]), "line": lines[start:end]}
        lanes.append(Lane(**lane))
        start = end
    lights, stop_signs = (tuple(StopLine(**line) for line in content[name]) for name in ("lights", "stop_signs"))
    return RoadMap(tuple(lanes), lights, stop_signs)
