"""Moves SMC's particles in a toy world. Plain SMC makes 50,000 moves a step, so a CPU has `Arena.advance` compiled."""

import math

import numpy as np
import torch
from jaxtyping import Float
from numpy import ndarray
from torch import Tensor

from foreroad.jit import kernel
from foreroad.simulation.tasks import gates
from foreroad.simulation.tasks.gates import (
    ARRIVED,
    GATES,
    GOAL_RADIUS,
    HALF_WALL,
    INFRACTION,
    PURSUERS,
    RADIUS,
    RUNNING,
)

CHASERS, STATUS, GOAL, GATE_X, GATE_WIDTH = (
    part.start for part in (gates.CHASERS, gates.STATUS, gates.GOAL, gates.GATE_X, gates.GATE_WIDTH)
)


def advance_particles(
    arena: gates.Arena,
    states: Float[Tensor, "problem particle 22"],
    actions: Float[Tensor, "problem particle 2"],
    wander: Float[Tensor, "problem pursuer 2"],
) -> Float[Tensor, "problem particle 22"]:
    """Return each particle's next state, given this step's noise on the pursuers."""
    if states.device.type != "cpu":
        return arena.advance(torch, states, actions, wander[:, None])
    moved, moves = np.array(states.numpy(), order="C"), actions.clamp(-arena.longest_move, arena.longest_move)
    _advance(moved, moves.contiguous().numpy(), wander.contiguous().numpy(), arena.pursuit, arena.pursuer_radius)
    return torch.from_numpy(moved)


@kernel
def _advance(
    states: Float[ndarray, "problem particle 22"],
    moves: Float[ndarray, "problem particle 2"],
    wander: Float[ndarray, "problem pursuer 2"],
    pursuit: float,
    pursuer_radius: float,
) -> None:
    band = HALF_WALL + RADIUS
    for one in range(states.shape[0]):
        for row in range(states.shape[1]):
            if states[one, row, STATUS] != RUNNING:
                continue
            x, y, dx, dy = states[one, row, 0], states[one, row, 1], moves[one, row, 0], moves[one, row, 1]
            fails = max(abs(x + dx - 0.5), abs(y + dy - 0.5)) > 0.5 - RADIUS
            for pursuer in range(PURSUERS):
                at = CHASERS + 2 * pursuer
                to_x, to_y = x - states[one, row, at], y - states[one, row, at + 1]
                share = pursuit / math.sqrt(to_x**2 + to_y**2 + 1e-12)
                step_x, step_y = share * to_x + wander[one, pursuer, 0], share * to_y + wander[one, pursuer, 1]
                states[one, row, at] += step_x
                states[one, row, at + 1] += step_y
                fails |= (to_x + dx - step_x) ** 2 + (to_y + dy - step_y) ** 2 < (RADIUS + pursuer_radius) ** 2
            if min(y, y + dy) < 0.5 + band and max(y, y + dy) > 0.5 - band:
                for edge in (0.5 - band, 0.5 + band):  # where it enters the barrier and where it leaves must be open
                    there, is_open = x + dx * min(max((edge - y) / (dy or 1e-8), 0.0), 1.0), False
                    for gate in range(GATES):
                        room = states[one, row, GATE_WIDTH + gate] / 2 - RADIUS
                        is_open |= abs(there - states[one, row, GATE_X + gate]) < room
                    fails |= not is_open
            left = (states[one, row, GOAL] - x - dx) ** 2 + (states[one, row, GOAL + 1] - y - dy) ** 2
            states[one, row, 0], states[one, row, 1] = x + dx, y + dy
            states[one, row, STATUS] = INFRACTION if fails else ARRIVED if left < GOAL_RADIUS**2 else RUNNING
