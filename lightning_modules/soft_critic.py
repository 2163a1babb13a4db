"""Holds what CriticSMC's two modules share: the critic, its target network, and their training."""

from abc import abstractmethod
from typing import Any, ClassVar

import torch
from jaxtyping import Float
from torch import Tensor

from foreroad.console import warn
from foreroad.methods.critic_smc.losses import SoftQ, soft_q_losses
from foreroad.methods.critic_smc.network import Critic
from foreroad.networks.targets import polyak_update, target_of
from foreroad.planning.smc import SmcSettings, SmcVariant
from foreroad.runs.modules.method import OptimizerSettings
from foreroad.runs.modules.online_method import Batch, OnlineMethod


class SoftCritic(OnlineMethod):
    """Trains a soft Q function from a replay, as the base of CriticSMC's modules.

    A row has `state`, `action`, `next_state`, `infraction`, and `terminal`, which is true where nothing follows it. The
    policies are:

    - `critic_smc`: Algorithm 1 of Lioutas et al., with `planner.particles` and `planner.actions` putative actions each.
    - `critic_control`: the same with one particle, which needs no model of the world.
    - `value_smc`: SMC with the soft value as its factor, from `planner.value_actions` samples (Equation 15).
    - `smc`: plain SMC, which makes a transition for every putative action.
    - `rejection`: a path without an infraction among `planner.tries`, if there is one.
    - `prior`: one path of the prior.

    Args:
        built: The critic to train.
        learning: The critic's objective, and the CriticSMC that fills the replay.
        planner: The particles and putative actions with which the policies plan.
        optimizer: AdamW and its learning-rate schedule.
        **arguments: The subclass's other constructor arguments, which the checkpoint records.
    """

    architecture: ClassVar[tuple[str, ...]] = ("learning.penalty",)
    policies = planned = ("critic_smc", "critic_control", "value_smc", "smc", "rejection", "prior")

    def __init__(
        self, built: Critic, learning: SoftQ, planner: SmcSettings, optimizer: OptimizerSettings, **arguments: Any
    ) -> None:
        super().__init__(optimizer, learning=learning, planner=planner, **arguments)
        self.learning, self.planner = learning, planner
        self.critic, self.target = built, target_of(built)

    def on_fit_start(self) -> None:
        """Warn if steps cost so much that an infraction is no worse than waiting."""
        super().on_fit_start()
        learning = self.learning
        if learning.step_cost > (1 - learning.discount) * learning.penalty and not self.global_rank:
            warn(
                "model.learning.step_cost is above (1 - discount) * penalty, so a long wait is as bad as an infraction"
            )

    @abstractmethod
    def _next_actions(
        self, batch: Batch
    ) -> tuple[Float[Tensor, "row putative action"], Float[Tensor, " putative"] | None]:
        """Actions of the prior at the next states, with log-weights of mean one if they are not plain draws."""

    def _method(self, name: str | None, planner: SmcSettings | None = None) -> SmcVariant:
        return self.policy_name(name, planner)  # type: ignore[return-value]

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        """Return the soft Q-learning `loss`, its metrics, and the `errors` that set the replay's priorities."""
        with torch.no_grad():
            next_actions, log_weights = self._next_actions(batch)
        return soft_q_losses(self.critic, self.target, batch, next_actions, log_weights, self.learning)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        """Step the optimizer, and then give the target critic its Polyak update."""
        super().optimizer_step(*args, **kwargs)
        polyak_update(self.target, self.critic, self.learning.target_rate)
