"""Trains TRAVL, which learns the values of trajectories with counterfactual rewards, and its baselines."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from foreroad.errors import naming
from foreroad.logs.replay import Rows
from foreroad.methods.travl.baselines import PrivilegedAutopilot
from foreroad.methods.travl.collect import epsilon_greedy, lattice_episodes
from foreroad.methods.travl.inputs import Valuer, training_inputs
from foreroad.methods.travl.lattice import START, WAYPOINT, Lattice
from foreroad.methods.travl.losses import ValueLearning, imitation_losses, q_losses
from foreroad.methods.travl.network import CHANNELS, ControlScorer, TrajectoryScorer, TravlSettings
from foreroad.methods.travl.plots import candidate_frames, draw_candidates
from foreroad.methods.travl.policy import CONTROLS, LatticePolicy, states_of
from foreroad.methods.travl.reward import LaneReward
from foreroad.networks.targets import polyak_update, target_of
from foreroad.runs.modules.method import ExportSpec, OptimizerSettings
from foreroad.runs.modules.online_method import Batch, CollectionRound, OnlineMethod
from foreroad.settings import checked
from foreroad.simulation.suites.base import Suite
from foreroad.simulation.suites.registry import find_world_suite


class TravlModule(OnlineMethod):
    """Learns in closed loop to rate a lattice's trajectories, and drives the best (Zhang et al.).

    The losses are in `foreroad.methods.travl.losses`.

    Args:
        suite: The suite in which it collects experience: a highway suite, or any other suite of worlds.
        learner: `travl`, or a baseline on the same backbone. `q_trajectory` is Q-learning without counterfactuals,
            `q_control` is the same over 63 controls in place of trajectories, and `imitation` learns from the policy
            `privileged` by a max-margin loss.
        network: The raster, the backbone and the heads.
        lattice: The trajectories to choose among, and the time between decisions.
        reward: The reward's weights and discount.
        learning: The weights of the losses, the exploration and the target network.
        optimizer: AdamW and its learning-rate schedule.
    """

    policies = ("travl",)
    architecture = ("learner", "network", "lattice")

    @checked
    def __init__(
        self,
        suite: str = "targeted",
        learner: Literal["travl", "q_trajectory", "q_control", "imitation"] = "travl",
        network: TravlSettings = TravlSettings(),
        lattice: Lattice = Lattice(),
        reward: LaneReward = LaneReward(),
        learning: ValueLearning = ValueLearning(),
        optimizer: OptimizerSettings = OptimizerSettings(1e-4),
    ) -> None:
        own = {"network": network, "lattice": lattice, "reward": reward, "learning": learning}
        super().__init__(optimizer, suite=suite, learner=learner, **own)
        self.suite, self.learner, self.raster = suite, learner, network.raster
        self.lattice, self.reward, self.learning = lattice, reward, learning
        self.controls = learner == "q_control"
        self.scorer = (
            ControlScorer(network, len(CONTROLS)) if self.controls else TrajectoryScorer(network, lattice.horizon)
        )
        if learner != "imitation":
            self.target = target_of(self.scorer)
        self._valuer = Valuer(self.scorer, self.raster, lattice)

    def setup(self, stage: str) -> None:
        """Check that `suite` names a suite of worlds."""
        with naming("model.suite"):
            find_world_suite(self.suite)

    def collect(self, collection: CollectionRound) -> Rows:
        """Drive the round's episodes epsilon-greedily, with all worlds stepping together, and return their rows.

        The learner `imitation` records the privileged autopilot instead.
        """
        explore = partial(epsilon_greedy, self._valuer, self.learning.epsilon(collection.step), collection.rng)
        suite, learns = find_world_suite(self.suite), self.learner != "imitation"
        policy = LatticePolicy(self.lattice, explore, self.controls) if learns else PrivilegedAutopilot(self.lattice)
        return lattice_episodes(policy, suite, list(map(suite.among, collection.seeds)), self.reward)

    def expand(self, rows: Rows) -> Rows:
        """Paint the rows' states, draw candidate trajectories and, for `travl`, add their counterfactual returns."""
        rng = np.random.default_rng([*rows["place"].tolist(), self.global_step])
        batch = training_inputs(rows, self._valuer, self.learning, self.learner != "imitation", rng)
        if self.learner == "travl":
            returns = self.reward.counterfactual(batch["waypoints"], rows["reference"], rows["start"], rows["futures"])
            batch["returns"] = returns
        return batch

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        """Return the learner's `loss`, its terms, and the `errors` that set the replay's priorities."""
        if self.learner == "imitation":
            return imitation_losses(self.scorer, batch)
        return q_losses(self.scorer, self.target, batch, self.learning)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        """Step the optimizer, and then give any target network its Polyak update."""
        super().optimizer_step(*args, **kwargs)
        if self.learner != "imitation":
            polyak_update(self.target, self.scorer, self.learning.target_rate)

    def policy(self, name: str | None = None, planner: None = None) -> LatticePolicy:
        """Return the greedy policy. Its `act` decides each world alone, so that its bits do not depend on the batch."""
        self.policy_name(name, planner)
        return LatticePolicy(
            self.lattice,
            lambda snapshots: [int(self._valuer(one.state).argmax()) for one in snapshots],
            self.controls,
            together=lambda snapshots: self._valuer(states_of(snapshots)).argmax(1).tolist(),
            on_cpu=self.device.type == "cpu",
        )

    def film(self, policy: Any, suite: Suite, seed: int) -> tuple[Iterator[Image.Image], float]:
        """Return frames of the rated trajectories in the episode of `seed`, and the frames per second."""
        return candidate_frames(policy, self._valuer, suite, seed), 1 / self.lattice.step

    def draw(self, policy: Any, suite: Suite, seed: int, path: Path) -> None:
        """Save a picture of the rated trajectories at six early decisions in the episode of `seed`."""
        draw_candidates(policy, self._valuer, suite, seed, path)

    def export_spec(self) -> ExportSpec:
        """Describe the scorer for export: from rasters, the ego's state and any waypoints to the parts of Q."""
        shape = (2, len(CHANNELS), self.raster.rows, self.raster.columns)
        images = torch.arange(torch.Size(shape).numel()).view(shape).remainder(53).lt(4).float()
        example = {"images": images, "starts": torch.tensor([[0.2, 15.0, 0.0, 20.0], [-3.0, 9.0, -1.0, 20.0]])}
        inputs, outputs = {name: {0: "batch"} for name in example}, {"values": {0: "batch"}}
        description: dict[str, Any] = {
            "raster": asdict(self.raster),
            "channels": CHANNELS,
            "columns": {"starts": START},
        }
        if self.controls:
            return ExportSpec(self.scorer, example, inputs, outputs, description | {"controls": CONTROLS})
        steps = torch.linspace(0, 3, 14 * self.lattice.horizon).view(2, 7, -1, 1)
        example["waypoints"], axes = (
            steps * torch.tensor([15, 1, 0, 5, 0, 0, 15, 1, -2, 1]),
            {0: "batch", 1: "trajectory"},
        )
        description["columns"]["waypoints"] = WAYPOINT
        description |= {
            "lattice": asdict(self.lattice),
            "meaning": "drive the trajectory of the highest rewards + values",
        }
        return ExportSpec(
            self.scorer, example, inputs | {"waypoints": axes}, {"rewards": axes, "values": axes}, description
        )
