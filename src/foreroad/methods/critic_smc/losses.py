"""Computes the soft Q-learning loss of CriticSMC's critic (Lioutas et al., 3.2), and declares its settings."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from foreroad.errors import InputError, require_positive, require_share
from foreroad.methods.critic_smc.network import Critic
from foreroad.networks.targets import check_rate
from foreroad.planning.smc import SmcSettings, log_mean_exp
from foreroad.settings import Settings
from foreroad.sizes import Size


@dataclass(frozen=True)
class SoftQ(Settings):
    """Sets how CriticSMC's critic learns, and how its experience is collected.

    Args:
        objective: A next state's value is the log-mean-exp of its actions' values (`soft`), or their maximum (`hard`).
        loss: `squared` error, or `cross_entropy`, which has the same fixed point and is finer near zero.
        actions: Actions of the prior at the next state, from which the target is estimated.
        discount: The discount for one step.
        target_rate: The rate of the Polyak update of the target critic.
        penalty: An infraction's cost to the critic, whose values lie between minus this and zero.
        particles: Particles of the CriticSMC that fills the replay.
        putative: Its putative actions for each particle. Each collection round draws one of these counts.
        step_cost: What every step costs the critic, so that arriving is worth more than waiting. The paper has none.
        free_speed: In driving, if given, a step costs less the faster it ends, and nothing from this speed on, in m/s.
    """

    objective: Literal["soft", "hard"] = "soft"
    loss: Literal["cross_entropy", "squared"] = "cross_entropy"
    actions: Annotated[int, Size(100_000)] = 64
    discount: float = 0.99
    target_rate: float = 0.005
    penalty: float = 1000.0
    particles: Annotated[int, Size(100_000)] = 4
    putative: Annotated[tuple[int, ...], Size(100_000)] = (1024,)
    step_cost: float = 0.0
    free_speed: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "actions", "penalty", "particles", *["free_speed"] * (self.free_speed is not None))
        check_rate(self.target_rate)
        require_share(self, "discount", or_zero=False)
        require_positive(self, "step_cost", or_zero=True)
        if self.step_cost > (1 - self.discount) * self.penalty:
            raise InputError("step_cost must be at most (1 - discount) * penalty, or a crash would beat waiting")
        if min(self.putative, default=0) < 1:
            raise InputError("putative must list counts above zero")

    def slowness(self, speeds: Float[Tensor, " row"]) -> dict[str, Tensor]:
        """Return the column that says what share of `step_cost` is paid by steps that end at `speeds`, if not all."""
        return {} if self.free_speed is None else {"slowness": (1 - speeds / self.free_speed).clamp(min=0.0)}

    def collection_settings(self, rng: np.random.Generator) -> SmcSettings:
        """Draw the settings of the CriticSMC that runs one collection round."""
        return SmcSettings(self.particles, int(rng.choice(self.putative)), penalty=self.penalty)


def soft_q_losses(
    critic: Critic,
    target_critic: Critic,
    batch: dict[str, Tensor],
    next_actions: Float[Tensor, "row putative action"],
    log_weights: Float[Tensor, " putative"] | None,
    learning: SoftQ,
) -> dict[str, Tensor]:
    """Compute the critic's temporal-difference loss (Equations 6 and 7), in shares of the penalty.

    Both kinds of loss are least at the mean target; the cross-entropy is finer near zero.

    Args:
        critic: The critic that learns.
        target_critic: Its Polyak average, which rates the next states.
        batch: Rows of `state`, `action`, `next_state`, `infraction`, `terminal`, the importance `weight`, and
            any `slowness`.
        next_actions: Actions of the prior at each next state.
        log_weights: Their log-weights, of mean weight one, or None if they are plain draws.
        learning: The objective, the kind of loss, the discount and the penalty.

    Returns:
        The `loss`; each row's `errors`, for the replay's priorities; and the batch's mean absolute `error`, mean target
        `value` and `infraction_share`.
    """
    with torch.no_grad():
        values = target_critic(batch["next_state"], next_actions)
        weighed = values if log_weights is None else values + log_weights
        next_value = log_mean_exp(weighed) if learning.objective == "soft" else values.amax(-1)
        worth = learning.discount * next_value * ~batch["terminal"] - learning.step_cost * batch.get("slowness", 1.0)
        target = (worth / -learning.penalty + batch["infraction"]).clamp(max=1.0)
    logits = critic.logits(batch["state"], batch["action"][:, None])[:, 0]
    errors = logits.sigmoid() - target  # as shares of the penalty
    each = (
        errors.square()
        if learning.loss == "squared"
        else binary_cross_entropy_with_logits(logits, target, reduction="none")
    )
    metrics = {"value": -learning.penalty * target.mean(), "infraction_share": batch["infraction"].float().mean()}
    return {"loss": (batch["weight"] * each).mean(), "errors": errors, "error": errors.abs().mean(), **metrics}
