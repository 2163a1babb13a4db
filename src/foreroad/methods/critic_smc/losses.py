"""Computes the soft Q-learning loss of CriticSMC's critic (Lioutas et al., 3.2), and declares its settings."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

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

STEEPEST = 2.0  # nats of shortfall, beyond which the exponential loss goes on in a straight line


@dataclass(frozen=True)
class SoftQ(Settings):
    """Sets how CriticSMC's critic learns, and how its experience is collected.

    Args:
        objective: A next state's value is the log-mean-exp of its actions' values (`soft`), or their maximum (`hard`).
        loss: `squared` error, or `cross_entropy`, which has the same fixed point and is finer near zero.
            Those learn the target's mean. `exponential` learns the logarithm of the mean of its exponential, as
            Equation 10 has it for a world whose next state is uncertain. Its slope is bounded, so it gives up on an
            action that is survived in under 13.5% of cases.
        actions: Actions of the prior at the next state, from which the target is estimated.
        discount: The discount for one step.
        target_rate: The rate of the Polyak update of the target critic.
        penalty: An infraction's cost to the critic, whose values lie between minus this and zero.
        particles: Particles of the CriticSMC that fills the replay.
        putative: Its putative actions for each particle. Each collection round draws one of these counts.
        step_cost: What every step costs the critic, so that arriving is worth more than waiting. The paper has none.
            Keep it well below `(1 - discount) * penalty`, at which waiting for ever is as bad as an infraction.
        free_speed: In driving, if given, a step costs less the faster it ends, and nothing from this speed on, in m/s.
        boldness: In a driving suite, each collection round adds up to so many nats to an action's value for each m/s²
            of its acceleration. Otherwise a critic that fears a gap never tries one, and so never learns better.
    """

    objective: Literal["soft", "hard"] = "soft"
    loss: Literal["cross_entropy", "squared", "exponential"] = "cross_entropy"
    actions: Annotated[int, Size(100_000)] = 64
    discount: float = 0.99
    target_rate: float = 0.005
    penalty: float = 1000.0
    particles: Annotated[int, Size(100_000)] = 4
    putative: Annotated[tuple[int, ...], Size(100_000)] = (1024,)
    step_cost: float = 0.0
    free_speed: float | None = None
    boldness: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "actions", "penalty", "particles", *["free_speed"] * (self.free_speed is not None))
        check_rate(self.target_rate)
        require_share(self, "discount", or_zero=False)
        require_positive(self, "step_cost", "boldness", or_zero=True)
        if min(self.putative, default=0) < 1:
            raise InputError("putative must list counts above zero")

    def slowness(self, speeds: Float[Tensor, " row"]) -> dict[str, Tensor]:
        """Return the column that says what share of `step_cost` is paid by steps that end at `speeds`, if not all."""
        return {} if self.free_speed is None else {"slowness": (1 - speeds / self.free_speed).clamp(min=0.0)}

    def collection_settings(self, rng: np.random.Generator) -> SmcSettings:
        """Draw the settings of the CriticSMC that runs one collection round."""
        return SmcSettings(self.particles, int(rng.choice(self.putative)), penalty=self.penalty)


@dataclass(frozen=True)
class Survival(Settings):
    """Sets a second critic, which learns the logarithm of the prior's chance of avoiding an infraction (Equation 10).

    The first critic learns a mean of logarithms, so a small risk costs a share of its large penalty. That suits a
    controller, but its errors are so many nats that resampling keeps only one particle.

    Args:
        penalty: The most nats by which its values fall below zero.
        discount: Its discount for one step.
        step_cost: What every step costs it.
        caution: The weight with which the first critic's values are added to its own in a search.
    """

    penalty: float = 60.0
    discount: float = 0.99
    step_cost: float = 0.2
    caution: float = 0.02

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "caution", or_zero=True)
        self.beside(SoftQ())

    def beside(self, first: SoftQ) -> SoftQ:
        """Return how it learns, beside a critic that learns by `first`."""
        own: dict[str, Any] = {"penalty": self.penalty, "discount": self.discount, "step_cost": self.step_cost}
        return replace(first, objective="soft", loss="exponential", **own)


def soft_q_losses(
    critic: Critic,
    target_critic: Critic,
    batch: dict[str, Tensor],
    next_actions: Float[Tensor, "row putative action"],
    log_weights: Float[Tensor, " putative"] | None,
    learning: SoftQ,
) -> dict[str, Tensor]:
    """Compute the critic's temporal-difference loss (Equations 6 and 7), in shares of the penalty.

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
    if learning.loss == "cross_entropy":
        each = binary_cross_entropy_with_logits(logits, target, reduction="none")
    else:
        each = errors.square() if learning.loss == "squared" else _linex(learning.penalty * errors)
    metrics = {"value": -learning.penalty * target.mean(), "infraction_share": batch["infraction"].float().mean()}
    return {"loss": (batch["weight"] * each).mean(), "errors": errors, "error": errors.abs().mean(), **metrics}


def _linex(shortfall: Float[Tensor, " row"]) -> Float[Tensor, " row"]:
    """The LINEX loss (Varian, 1975) of a value that is `shortfall` nats below its target, in a bounded form."""
    held = shortfall.clamp(max=STEEPEST)
    return held.exp() * (1 + shortfall - held) - shortfall - 1
