"""CriticSMC's toy world (Lioutas et al., A.3): a point that must pass a barrier's gates, among pursuers.

The state is one vector, and the functions of it take numpy or torch as `xp`, so that planners share them.
"""

from functools import lru_cache
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from jaxtyping import Float
from numpy import ndarray

STEPS = 60
RADIUS, PURSUER_RADIUS, GOAL_RADIUS, HALF_WALL = 0.015, 0.08, 0.05, 0.01
DRIFT, NOISE, LONGEST_MOVE = 0.02, 0.009, 0.1  # the prior's step towards the goal, its deviation, and a bound
PURSUIT, PURSUIT_NOISE = 0.006, 0.003
GATE_WIDTHS, CLEARANCE = (0.13, 0.22), 0.25  # a pursuer starts at least so far from the ego
PURSUERS, GATES, ABSENT = 5, 3, 10.0  # an absent one is that far away

EGO, CHASERS, STATUS, GOAL, GATE_X, GATE_WIDTH, KEY = (
    slice(start, end) for start, end in zip((0, 2, 12, 13, 15, 18, 21), (2, 12, 13, 15, 18, 21, 22), strict=True)
)
RUNNING, ARRIVED, INFRACTION = 0.0, 1.0, 2.0


def start(seed: int) -> Float[ndarray, "22"]:
    """Its last entry is the key of the pursuers' noise, so that a start decides all that an action does."""
    rng = np.random.default_rng(seed)
    ego, goal = rng.uniform([0.1, 0.1], [0.9, 0.25]), rng.uniform([0.1, 0.75], [0.9, 0.9])
    pursuers = np.full((PURSUERS, 2), ABSENT)
    for index in range(rng.integers(PURSUERS + 1)):
        while not CLEARANCE <= np.hypot(*(pursuers[index] - ego)) < 2:
            pursuers[index] = rng.random(2)
    present = np.arange(GATES) <= rng.integers(GATES)
    gates = np.where(present, rng.uniform(0.1, 0.9, GATES), ABSENT), rng.uniform(*GATE_WIDTHS, GATES) * present
    return np.concatenate([ego, pursuers.ravel(), [RUNNING], goal, *gates, [rng.integers(1 << 24)]], dtype=np.float32)


@lru_cache(maxsize=8)
def wandering(key: int) -> Float[ndarray, "step pursuer 2"]:
    return np.random.default_rng(key).normal(0.0, PURSUIT_NOISE, (STEPS, PURSUERS, 2)).astype(np.float32)


def _length(vectors: Any) -> Any:
    return (vectors[..., :1] ** 2 + vectors[..., 1:] ** 2 + 1e-12) ** 0.5


def pursuers(state: Any) -> Any:
    return state[..., CHASERS].reshape(*state.shape[:-1], PURSUERS, 2)


def drift(state: Any) -> Any:
    """The mean of the prior's action."""
    ahead = state[..., GOAL] - state[..., EGO]
    return DRIFT * ahead / _length(ahead)


def advance(xp: Any, state: Any, action: Any, wander: Any) -> Any:
    """A state that has ended stays as it is. The whole move is checked against the barrier, so none can jump it."""
    before, move = state[..., EGO], action.clip(-LONGEST_MOVE, LONGEST_MOVE)
    ego, chase = before + move, before[..., None, :] - pursuers(state)
    chasers = pursuers(state) + PURSUIT * chase / _length(chase) + wander
    caught = (_length(chasers - ego[..., None, :]) < RADIUS + PURSUER_RADIUS).any(-2)
    outside = (abs(ego - 0.5) > 0.5 - RADIUS).any(-1)[..., None]
    band, y, rise = HALF_WALL + RADIUS, before[..., 1:] - 0.5, move[..., 1:] + (abs(move[..., 1:]) < 1e-9) * 1e-8
    enter, leave = (((edge - y) / rise).clip(0, 1) for edge in (-band, band))
    room = state[..., GATE_WIDTH] / 2 - RADIUS
    first, last = (abs(before[..., :1] + at * move[..., :1] - state[..., GATE_X]) < room for at in (enter, leave))
    walled = (enter != leave) & ~(first.any(-1) & last.any(-1))[..., None]
    status = xp.where(caught | outside | walled, INFRACTION, ARRIVED * (_length(state[..., GOAL] - ego) < GOAL_RADIUS))
    parts = [ego, chasers.reshape(*state.shape[:-1], 2 * PURSUERS), status, state[..., STATUS.stop :]]
    return xp.where(state[..., STATUS] == RUNNING, xp.concatenate(parts, axis=-1), state)


class Gates(gymnasium.Env[ndarray, ndarray]):
    """An infraction earns -1, and all else nothing."""

    names = ()

    def __init__(self) -> None:
        self.observation_space = Box(-1.0, float(1 << 24), (KEY.stop,))
        self.action_space = Box(-LONGEST_MOVE, LONGEST_MOVE, (2,))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._state, self._step = start(int(self.np_random.integers(2**32)) if seed is None else seed), 0
        return self._state, {"scenario": f"{(pursuers(self._state)[:, 0] < 2).sum()} pursuers"}

    def step(self, action: ndarray) -> tuple[ndarray, float, bool, bool, dict[str, Any]]:
        wander = wandering(int(self._state[KEY.start]))[self._step % STEPS]
        self._state, self._step = advance(np, self._state, action, wander).astype(np.float32), self._step + 1
        arrived, failed = (bool(self._state[STATUS.start] == status) for status in (ARRIVED, INFRACTION))
        info = {"is_success": arrived, "measures": {"infraction_rate": float(failed), "arrival_rate": float(arrived)}}
        return self._state, -float(failed), arrived or failed, False, info


class Walker:
    """The prior: a Gaussian random walk towards the goal, blind to all else."""

    def reset(self, seed: int, limit: int | None) -> None:
        self._rng = np.random.default_rng([seed, 1])

    def act(self, observation: Float[ndarray, "22"], reward: float) -> Float[ndarray, "2"]:
        return drift(observation) + self._rng.normal(0.0, NOISE, 2)
