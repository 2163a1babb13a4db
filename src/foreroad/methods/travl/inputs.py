"""Turns a lattice policy's states into what TRAVL's networks read, and into their values."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from numpy import ndarray
from torch import nn

from foreroad.features.raster import Raster
from foreroad.logs.replay import Rows, row_count
from foreroad.methods.travl.frenet import SPACING
from foreroad.methods.travl.lattice import Lattice
from foreroad.methods.travl.losses import ValueLearning
from foreroad.methods.travl.network import CHANNELS, ControlScorer, TrajectoryScorer
from foreroad.methods.travl.policy import FRAMES
from foreroad.networks.memory import in_blocks

LINE_WIDTH, GOAL_WIDTH, GOAL_PIECE = 0.5, 1.5, 4  # m, m, and points of the reference


def images_of(states: Rows, raster: Raster) -> Float[ndarray, "state channel row column"]:
    """Paint the states' agents, lanes and goal lane as rasters with the network's `CHANNELS`."""
    agents, lanes, goal = (
        states["agents"],
        states["lanes"],
        states["reference"][:, GOAL_PIECE // 2 :: GOAL_PIECE, :5].copy(),
    )
    goal[..., 3:], lines = (GOAL_PIECE * SPACING, GOAL_WIDTH), lanes.copy()
    lines[..., 4] = LINE_WIDTH
    layers = [
        *(agents[:, 1:, frame] for frame in range(FRAMES)),
        *(agents[:, :1, frame] for frame in range(FRAMES)),
        lanes,
        lines,
        goal,
    ]
    boxes = np.empty((len(agents), sum(layer.shape[1] for layer in layers), 6), np.float32)
    boxes[..., :5] = np.concatenate(layers, axis=1, dtype=np.float32)
    boxes[..., 5] = np.repeat(np.arange(len(CHANNELS)), [layer.shape[1] for layer in layers])
    return raster.paint(boxes, len(CHANNELS))


@dataclass(frozen=True)
class Valuer:
    """Rates all of a lattice's trajectories, or all controls, with a scorer network."""

    network: nn.Module
    raster: Raster
    lattice: Lattice

    @torch.inference_mode()
    def __call__(self, states: Rows) -> Float[ndarray, "state choice"]:
        """Return the Q of every choice in each state, and minus infinity for what is not feasible."""
        return in_blocks(self._values, self.working_floats(), states)

    def working_floats(self) -> int:
        """Return an upper estimate of the numbers that rating one state holds at once."""
        assert isinstance(self.network, ControlScorer | TrajectoryScorer)
        floats = self.network.backbone.working_floats
        if isinstance(self.network, TrajectoryScorer):
            floats += len(self.lattice.ends) * self.network.floats_per_trajectory
        return floats

    def _values(self, states: Rows) -> Float[ndarray, "state choice"]:
        inputs, feasible = [images_of(states, self.raster), states["start"]], np.True_
        if not isinstance(self.network, ControlScorer):
            waypoints, feasible = self.lattice.sample(states["reference"], states["start"])  # type: ignore[assignment]
            inputs.append(waypoints)
        device = next(self.network.parameters()).device
        values = torch.stack(self.network(*(torch.from_numpy(one).to(device) for one in inputs))).sum(0)
        return np.where(feasible, values.cpu().numpy(), -np.inf)


def training_inputs(
    rows: Rows, valuer: Valuer, learning: ValueLearning, bootstraps: bool, rng: np.random.Generator
) -> Rows:
    """Paint the states of replayed rows, and draw candidate trajectories for each.

    Args:
        rows: Rows of `lattice_episodes`, as the replay draws them.
        valuer: Gives the raster and the lattice. A scorer of controls gets no trajectories.
        learning: Says how many trajectories to draw for each state. The one that was chosen is put before them.
        bootstraps: Whether the next states get images and candidates too, under names that begin with `next_`.
        rng: Draws the candidates.
    """
    batch = {name: rows[name] for name in ("place", "weight", "choice", "n_step_return", "bootstrap_discount")}
    for prefix in ("", "next_")[: 1 + bootstraps]:
        state = {name: rows[prefix + name] for name in ("agents", "lanes", "reference", "start")}
        batch |= {f"{prefix}images": images_of(state, valuer.raster), f"{prefix}start": state["start"]}
        if not isinstance(valuer.network, ControlScorer):
            count = None if prefix and learning.best_of_all else learning.candidates
            drawn = rng.random((row_count(rows), len(valuer.lattice.ends))).argsort(1)[:, :count]
            chosen = drawn if prefix else np.column_stack([rows["choice"], drawn])
            sampled = valuer.lattice.sample(state["reference"], state["start"], chosen)
            batch[f"{prefix}waypoints"], batch[f"{prefix}feasible"] = sampled
    return batch
