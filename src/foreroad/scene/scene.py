"""The one format for traffic, recorded or simulated."""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from foreroad.errors import InputError
from foreroad.scene.road_map import RoadMap


class Kind(IntEnum):
    CAR = 0
    TRUCK = 1
    BUS = 2
    MOTORCYCLE = 3
    BICYCLE = 4
    PEDESTRIAN = 5
    OBSTACLE = 6
    UNKNOWN = 7


def is_vehicle(kind: Int[ndarray, "..."]) -> Bool[ndarray, "..."]:
    return kind <= Kind.MOTORCYCLE


@dataclass(frozen=True, eq=False, kw_only=True)
class Scene:
    """Tracks on a regular clock, with the road they are on.

    Metres, seconds, radians counter-clockwise from +x, and box centres. Positions are float32 around `origin`, which
    is float64 in the source's own coordinates. What a slot holds where `valid` is false has no meaning.
    """

    id: str
    dt: float
    track_ids: tuple[str, ...]
    kind: Int[ndarray, " agent"]
    size: Float[ndarray, "agent 2"]  # length, width
    position: Float[ndarray, "agent time 2"]
    heading: Float[ndarray, "agent time"]
    velocity: Float[ndarray, "agent time 2"]
    valid: Bool[ndarray, "agent time"]
    origin: tuple[float, float] = (0.0, 0.0)
    road: RoadMap = field(default_factory=RoadMap)
    signals: Int[ndarray, "light time"] | None = None  # a Light for each of road.lights
    ego: int | None = None
    route: Float[ndarray, "point 4"] | None = None  # the ego's: x, y, lane width, speed limit
    focal: tuple[int, ...] = ()  # the agents that the source asks to be forecast
    present: int | None = None  # the step that the source forecasts them from
    derived: Bool[ndarray, "agent 3"] | None = None  # heading, velocity, size: not in the source, so worked out
    tags: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if np.ndim(self.valid) != 2 or not self.dt > 0:
            raise InputError(f"scene {self.id}: valid must be [agent, time], and dt above zero")
        agents, steps = np.shape(self.valid)
        layout = {
            "kind": (np.int8, (agents,)),
            "size": (np.float32, (agents, 2)),
            "position": (np.float32, (agents, steps, 2)),
            "heading": (np.float32, (agents, steps)),
            "velocity": (np.float32, (agents, steps, 2)),
            "valid": (np.bool_, (agents, steps)),
            "signals": (np.int8, (len(self.road.lights), steps)),
            "route": (np.float32, (max(2, 0 if self.route is None else len(self.route)), 4)),
            "derived": (np.bool_, (agents, 3)),
        }
        for name, (dtype, shape) in layout.items():
            if getattr(self, name) is not None:
                array: ndarray = np.ascontiguousarray(getattr(self, name), dtype)
                if array.shape != shape:
                    raise InputError(f"scene {self.id}: {name} has shape {array.shape}, expected {shape}")
                object.__setattr__(self, name, array)
        named = [*self.focal, *([] if self.ego is None else [self.ego])]
        if len(self.track_ids) != agents or not all(0 <= agent < agents for agent in named):
            raise InputError(f"scene {self.id}: track_ids, ego and focal must fit its {agents} agents")

    @property
    def steps(self) -> int:
        return self.valid.shape[1]

    def check_finite(self) -> None:
        for name in ("position", "heading", "velocity"):
            bad = self.valid & ~np.isfinite(np.atleast_3d(getattr(self, name))).all(-1)
            if bad.any():
                agent, step = np.argwhere(bad)[0]
                raise InputError(
                    f"scene {self.id}: {name} of track {self.track_ids[agent]} is not finite at step {step}"
                )
