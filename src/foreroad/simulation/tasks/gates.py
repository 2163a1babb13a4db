"""Defines the tasks `gates` and `pursuit`, two sizings of CriticSMC's toy world (Lioutas et al., A.3).

A point in the unit square must pass through one of a barrier's gates to its goal, among pursuers. The state is one
vector of 22 numbers, which the slices from `EGO` to `KEY` divide. The functions of it take numpy arrays or torch
tensors with any leading axes, so that planners share them.
"""

from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from jaxtyping import Float
from numpy import ndarray

RADIUS, GOAL_RADIUS, HALF_WALL = 0.015, 0.05, 0.01
PURSUERS, GATES, ABSENT = 5, 3, 10.0  # an absent one is that far away

EGO, CHASERS, STATUS, GOAL, GATE_X, GATE_WIDTH, KEY = (
    slice(start, end) for start, end in zip((0, 2, 12, 13, 15, 18, 21), (2, 12, 13, 15, 18, 21, 22), strict=True)
)
RUNNING, ARRIVED, INFRACTION = 0.0, 1.0, 2.0


def _length(vectors: Any) -> Any:
    return (vectors[..., :1] ** 2 + vectors[..., 1:] ** 2 + 1e-12) ** 0.5


def pursuers(state: Any) -> Any:
    """Return the pursuers' positions in a state, as [..., pursuer, 2]."""
    return state[..., CHASERS].reshape(*state.shape[:-1], PURSUERS, 2)


@dataclass(frozen=True)
class Arena:
    """Holds the sizes and speeds of a toy world, and applies its rules. The square's side is 1.

    Args:
        name: The task's name.
        steps: The time limit.
        pull: The length of the prior's mean move, which is towards the goal.
        noise: The standard deviation of the prior's move, on each axis.
        longest_move: The most that the ego moves in a step, on each axis.
        pursuit: The length of a pursuer's mean move, which is towards the ego.
        pursuit_noise: The standard deviation of that move.
        pursuer_radius: A pursuer's size.
        gate_widths: The narrowest gate and the widest.
        clearance: A pursuer starts at least so far from the ego.
    """

    name: str
    steps: int
    pull: float
    noise: float
    longest_move: float
    pursuit: float
    pursuit_noise: float
    pursuer_radius: float
    gate_widths: tuple[float, float]
    clearance: float

    def start(self, seed: int) -> Float[ndarray, "22"]:
        """Draw the start state of an episode.

        Its last entry is the key of the pursuers' noise, so that a start decides all that an action does.
        """
        rng = np.random.default_rng(seed)
        ego, goal = rng.uniform([0.1, 0.1], [0.9, 0.25]), rng.uniform([0.1, 0.75], [0.9, 0.9])
        pursuers = np.full((PURSUERS, 2), ABSENT)
        for index in range(rng.integers(PURSUERS + 1)):
            while not self.clearance <= np.hypot(*(pursuers[index] - ego)) < 2:
                pursuers[index] = rng.random(2)
        present = np.arange(GATES) <= rng.integers(GATES)
        gates = np.where(present, rng.uniform(0.1, 0.9, GATES), ABSENT), rng.uniform(*self.gate_widths, GATES) * present
        return np.concatenate(
            [ego, pursuers.ravel(), [RUNNING], goal, *gates, [rng.integers(1 << 24)]], dtype=np.float32
        )

    def wandering(self, key: int) -> Float[ndarray, "step pursuer 2"]:
        """Return the noise on each pursuer's move at each step, for the episode with this key."""
        return np.random.default_rng(key).normal(0.0, self.pursuit_noise, (self.steps, PURSUERS, 2)).astype(np.float32)

    def drift(self, state: Any) -> Any:
        """Return the mean of the prior's action, [..., 2]: a move of length `pull` towards the goal."""
        ahead = state[..., GOAL] - state[..., EGO]
        return self.pull * ahead / _length(ahead)

    def advance(self, xp: Any, state: Any, action: Any, wander: Any) -> Any:
        """Return the next state. A state that has ended stays as it is.

        Being caught, leaving the square and touching the barrier are infractions. The whole move is checked against the
        barrier, so none can jump it.

        Args:
            xp: The module of the arrays, `numpy` or `torch`.
            state: [..., 22].
            action: [..., 2]. The ego's displacement, clipped to `longest_move` on each axis.
            wander: [..., pursuer, 2]. This step's noise, from `wandering`.
        """
        before, move = state[..., EGO], action.clip(-self.longest_move, self.longest_move)
        ego, chase = before + move, before[..., None, :] - pursuers(state)
        chasers = pursuers(state) + self.pursuit * chase / _length(chase) + wander
        caught = (_length(chasers - ego[..., None, :]) < RADIUS + self.pursuer_radius).any(-2)
        outside = (abs(ego - 0.5) > 0.5 - RADIUS).any(-1)[..., None]
        band, y, rise = HALF_WALL + RADIUS, before[..., 1:] - 0.5, move[..., 1:] + (abs(move[..., 1:]) < 1e-9) * 1e-8
        enter, leave = (((edge - y) / rise).clip(0, 1) for edge in (-band, band))
        room = state[..., GATE_WIDTH] / 2 - RADIUS
        first, last = (abs(before[..., :1] + at * move[..., :1] - state[..., GATE_X]) < room for at in (enter, leave))
        walled = (enter != leave) & ~(first.any(-1) & last.any(-1))[..., None]
        status = xp.where(
            caught | outside | walled, INFRACTION, ARRIVED * (_length(state[..., GOAL] - ego) < GOAL_RADIUS)
        )
        parts = [ego, chasers.reshape(*state.shape[:-1], 2 * PURSUERS), status, state[..., STATUS.stop :]]
        return xp.where(state[..., STATUS] == RUNNING, xp.concatenate(parts, axis=-1), state)


# The paper gives no sizes. Both sets were fixed before any critic was trained in them: `gates` by the infractions of
# the prior and of rejection sampling, and `pursuit` by those of plain SMC too (the paper's Table 3).
ARENAS = {
    one.name: one
    for one in (
        Arena("gates", 60, 0.02, 0.009, 0.1, 0.006, 0.003, 0.08, (0.13, 0.22), 0.25),
        Arena("pursuit", 100, 0.016, 0.034, 0.025, 0.015, 0.01, 0.06, (0.27, 0.405), 0.32),
    )
}


class Gates(gymnasium.Env[ndarray, ndarray]):
    """Simulates the task `gates`. The observation is the whole state, and the action is the ego's displacement.

    An infraction earns -1, and all else nothing. An episode ends at an infraction or at the goal.
    """

    names = ()
    arena = ARENAS["gates"]

    def __init__(self) -> None:
        self.observation_space = Box(-1.0, float(1 << 24), (KEY.stop,))
        self.action_space = Box(-self.arena.longest_move, self.arena.longest_move, (2,))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ndarray, dict[str, Any]]:
        """Draw a start. The scenario is named by its number of pursuers."""
        super().reset(seed=seed)
        self._state, self._step = self.arena.start(int(self.np_random.integers(2**32)) if seed is None else seed), 0
        self._wander = self.arena.wandering(int(self._state[KEY.start]))
        return self._state, {"scenario": f"{(pursuers(self._state)[:, 0] < 2).sum()} pursuers"}

    def step(self, action: ndarray) -> tuple[ndarray, float, bool, bool, dict[str, Any]]:
        """Move the ego and the pursuers once."""
        wander = self._wander[self._step % self.arena.steps]
        self._state, self._step = self.arena.advance(np, self._state, action, wander).astype(np.float32), self._step + 1
        arrived, failed = (bool(self._state[STATUS.start] == status) for status in (ARRIVED, INFRACTION))
        info = {"is_success": arrived, "measures": {"infraction_rate": float(failed), "arrival_rate": float(arrived)}}
        return self._state, -float(failed), arrived or failed, False, info


class Pursuit(Gates):
    """Simulates the task `pursuit`, whose prior wanders more, and whose pursuers are faster."""

    arena = ARENAS["pursuit"]


class Walker:
    """Acts as the prior policy: a Gaussian random walk towards the goal, blind to all else."""

    def __init__(self, arena: Arena) -> None:
        self._arena = arena

    def reset(self, seed: int, limit: int | None) -> None:
        """Seed the episode's noise."""
        self._rng = np.random.default_rng([seed, 1])

    def act(self, observation: Float[ndarray, "22"], reward: float) -> Float[ndarray, "2"]:
        """Draw a displacement around `Arena.drift`."""
        arena = self._arena
        move = arena.drift(observation) + self._rng.normal(0.0, arena.noise, 2)
        return move.clip(-arena.longest_move, arena.longest_move)
