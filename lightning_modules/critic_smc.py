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
from foreroad.methods.critic_smc.losses import SoftQ, Survival, soft_q_losses
from foreroad.methods.critic_smc.network import BlendedCritic, Critic, Exported, ProductCritic, vector_encoder
from foreroad.networks.targets import polyak_update, target_of
from foreroad.planning.smc import SmcSettings
from foreroad.runs.modules.method import ExportSpec, OptimizerSettings
from foreroad.runs.modules.online_method import Batch, CollectionRound
from foreroad.settings import checked
from foreroad.simulation.suites.base import Suite, TaskSuite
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
        head: How the codes of a state and of an action make a value: by a network on the two `joined`, as in the paper,
            or by their dot `product`.
        layer_norm: Whether the hidden layers of the state's encoder are normalised.
        survival: If given, a second critic learns the logarithm of the prior's chance of avoiding an infraction. The
            policies with many particles then plan by it, and `critic_control` keeps to the first.
    """

    architecture = (*SoftCritic.architecture, "width", "layers", "hidden", "suite", "head", "layer_norm", "survival")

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
        head: Literal["joined", "product"] = "joined",
        layer_norm: bool = False,
        survival: Survival | None = None,
    ) -> None:
        if learning.free_speed is not None or learning.boldness:
            raise InputError("learning.free_speed and learning.boldness are for driving, and not for a toy world")
        arena = gates.ARENAS[suite]
        self.width, self.layers, self.reach, self.hidden = width, layers, reach, hidden
        require_positive(self, "width", "layers", *["reach"] * (reach is not None), *["hidden"] * (hidden is not None))
        if head == "product" and width < 2:
            raise InputError("width must be at least 2 with head=product")

        def build(penalty: float) -> Critic:
            layered = vector_encoder(FEATURES, width, layers, hidden or 2 * width, layer_norm)
            kind = ProductCritic if head == "product" else Critic
            return kind(nn.Sequential(Features(arena), layered), width, (arena.pull,) * 2, penalty, arena.longest_move)

        own = {"width": width, "layers": layers, "reach": reach, "hidden": hidden, "suite": suite, "head": head}
        super().__init__(
            build(learning.penalty), learning, planner, optimizer, **own, layer_norm=layer_norm, survival=survival
        )
        self.arena, self.home, self.spaces, self.survival = arena, suite, TASKS[suite].spaces, survival
        if survival is not None:
            self.second = build(survival.penalty)
            self.second_target, self._second_learning = target_of(self.second), survival.beside(learning)

    def _guide(self, has_particles: bool) -> nn.Module:
        """The critic for a search with many particles, which can afford risks, or for one that cannot."""
        if self.survival is None or not has_particles:
            return self.critic
        return BlendedCritic(self.second, self.critic, self.survival.caution)

    def collect(self, collection: CollectionRound) -> Rows:
        """Run CriticSMC from the round's starts, and return every particle's transitions."""
        settings = self.learning.collection_settings(collection.rng)
        guide = self._guide(self.survival is not None and collection.rng.random() < 0.5)
        return collect_transitions(self.arena, guide, collection.seeds, settings, self.reach)

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        """Return the critic's `loss` and metrics. That of any second critic is added, and given as `survival`."""
        terms = super().losses(batch)
        if self.survival is not None:
            learning = self._second_learning
            second = soft_q_losses(self.second, self.second_target, batch, *self._next_actions(batch), learning)["loss"]
            terms |= {"loss": terms["loss"] + second, "survival": second}
        return terms

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        """Step the optimizer, and then give each target critic its Polyak update."""
        super().optimizer_step(*args, **kwargs)
        if self.survival is not None:
            polyak_update(self.second_target, self.second, self.learning.target_rate)

    def _next_actions(self, batch: Batch) -> tuple[Tensor, Tensor | None]:
        if self.reach is None:
            return prior(self.arena, batch["next_state"], self.learning.actions), None
        return stratified_prior(self.arena, batch["next_state"], self.learning.actions, self.reach)

    def check_suite(self, suite: Suite) -> None:
        """Also refuse the other toy world, where a plan made by this one's rules would be played blindly."""
        super().check_suite(suite)
        if isinstance(suite, TaskSuite) and suite.task.name in gates.ARENAS.keys() - {self.home}:
            raise InputError(
                f"this critic is of {self.home}, not {suite.name}; train one with model.suite={suite.task.name}"
            )

    def policy(self, name: str | None = None, planner: SmcSettings | None = None) -> GatesAgent:
        """Return the agent for the policy `name`, with `planner` in place of the module's settings if given."""
        method, settings = self._method(name, planner), planner or self.planner
        guide = self._guide(method != "critic_control" and settings.particles > 1)
        return GatesAgent(self.arena, guide, method, settings)

    def draw(self, policy: Any, suite: Suite, seed: int, path: Path) -> None:
        """Save a picture of SMC's and CriticSMC's particles in the episode of `seed`."""
        draw_particles(self.arena, self._guide(True), policy.settings.penalty, seed, path)

    def export_spec(self) -> ExportSpec:
        """Describe the first critic for export: from a state and putative actions to their soft Q values."""
        states = torch.from_numpy(np.stack([self.arena.start(0), self.arena.start(1)]))
        example = {
            "state": states,
            "actions": self.arena.drift(states)[:, None] + torch.linspace(-0.02, 0.02, 14).view(7, 2),
        }
        meaning = {
            "state": f"[batch, 22]: an observation of the task `{self.arena.name}`",
            "actions": "[batch, putative, 2]: displacements",
            "values": "[batch, putative]: critic_control's soft Q; draw an action of the prior by their softmax",
        }
        axes = {0: "batch", 1: "putative"}
        inputs = {"state": {0: "batch"}, "actions": axes}
        return ExportSpec(Exported(self.critic), example, inputs, {"values": axes}, {"meaning": meaning})
