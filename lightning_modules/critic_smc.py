"""Trains CriticSMC's critic in the toy world of gates and pursuers."""

from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from foreroad.errors import InputError, require_positive
from foreroad.logs.replay import Rows
from foreroad.methods.critic_smc.gates.collect import collect_transitions
from foreroad.methods.critic_smc.gates.plots import draw_particles
from foreroad.methods.critic_smc.gates.policy import FEATURES, Features, GatesAgent, prior, stratified_prior
from foreroad.methods.critic_smc.losses import SoftQ
from foreroad.methods.critic_smc.network import Critic, Exported, vector_encoder
from foreroad.planning.smc import SmcSettings
from foreroad.runs.modules.method import ExportSpec, OptimizerSettings
from foreroad.runs.modules.online_method import Batch, CollectionRound
from foreroad.settings import checked
from foreroad.simulation.suites.base import Suite
from foreroad.simulation.tasks import gates
from foreroad.simulation.tasks.task import TASKS
from foreroad.sizes import Size

from .soft_critic import SoftCritic


class CriticSmcModule(SoftCritic):
    """Trains CriticSMC's soft Q function in a toy world, and plans with it (Lioutas et al.).

    Its policies are those of `SoftCritic`. The loss is `foreroad.methods.critic_smc.losses.soft_q_losses`.

    Args:
        width: The size of the critic's codes of a state and of an action.
        layers: Hidden layers of the state's encoder.
        reach: If given, targets and collection use weighted actions spread evenly within this many standard deviations
            of the prior, in place of plain draws. Learning then needs far fewer actions.
        learning: The critic's objective, and the CriticSMC that fills the replay.
        planner: The particles and putative actions with which the policies plan.
        optimizer: AdamW and its learning-rate schedule.
        hidden: The size of the hidden layers of the state's encoder. By default, twice `width`.
        suite: The toy world in which it learns and plans.
    """

    architecture = (*SoftCritic.architecture, "width", "layers", "hidden", "suite")

    @checked
    def __init__(
        self,
        width: Annotated[int, Size(100_000)] = 64,
        layers: Annotated[int, Size(1_000)] = 1,
        reach: float | None = None,
        learning: SoftQ = SoftQ(),
        planner: SmcSettings = SmcSettings(),
        optimizer: OptimizerSettings = OptimizerSettings(1e-3),
        hidden: Annotated[int | None, Size(200_000)] = None,
        suite: Literal["gates", "pursuit"] = "gates",
    ) -> None:
        if learning.free_speed is not None:
            raise InputError("learning.free_speed is for driving; in a toy world, every step costs the same")
        arena = gates.ARENAS[suite]
        self.width, self.layers, self.reach, self.hidden = width, layers, reach, hidden
        require_positive(self, "width", "layers", *["reach"] * (reach is not None), *["hidden"] * (hidden is not None))
        encoder = nn.Sequential(Features(arena), vector_encoder(FEATURES, width, layers, hidden or 2 * width))
        critic = Critic(encoder, width, (arena.pull, arena.pull), learning.penalty, arena.longest_move)
        own = {"width": width, "layers": layers, "reach": reach, "hidden": hidden, "suite": suite}
        super().__init__(critic, learning, planner, optimizer, **own)
        self.arena, self.home, self.spaces = arena, suite, TASKS[suite].spaces

    def collect(self, collection: CollectionRound) -> Rows:
        """Run CriticSMC from the round's starts, and return every particle's transitions."""
        settings = self.learning.collection_settings(collection.rng)
        return collect_transitions(self.arena, self.critic, collection.seeds, settings, self.reach)

    def _next_actions(self, batch: Batch) -> tuple[Tensor, Tensor | None]:
        if self.reach is None:
            return prior(self.arena, batch["next_state"], self.learning.actions), None
        return stratified_prior(self.arena, batch["next_state"], self.learning.actions, self.reach)

    def policy(self, name: str | None = None, planner: SmcSettings | None = None) -> GatesAgent:
        """Return the agent for the policy `name`, with `planner` in place of the module's settings if given."""
        return GatesAgent(self.arena, self.critic, self._method(name, planner), planner or self.planner)

    def draw(self, policy: Any, suite: Suite, seed: int, path: Path) -> None:
        """Save a picture of SMC's and CriticSMC's particles in the episode of `seed`."""
        draw_particles(self.arena, self.critic, policy.settings.penalty, seed, path)

    def export_spec(self) -> ExportSpec:
        """Describe the critic for export: from a state and putative actions to their soft Q values."""
        states = torch.from_numpy(np.stack([self.arena.start(0), self.arena.start(1)]))
        example = {
            "state": states,
            "actions": self.arena.drift(states)[:, None] + torch.linspace(-0.02, 0.02, 14).view(7, 2),
        }
        meaning = {
            "state": f"[batch, 22]: an observation of the task `{self.arena.name}`",
            "actions": "[batch, putative, 2]: displacements",
            "values": "[batch, putative]: soft Q; draw an action of the prior by their softmax",
        }
        axes = {0: "batch", 1: "putative"}
        inputs = {"state": {0: "batch"}, "actions": axes}
        return ExportSpec(Exported(self.critic), example, inputs, {"values": axes}, {"meaning": meaning})
