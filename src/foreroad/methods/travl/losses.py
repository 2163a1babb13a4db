"""Computes the losses of TRAVL (Zhang et al.) and of its baselines, and declares their settings."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import torch
from torch import Tensor, nn

from foreroad.errors import require_positive, require_share
from foreroad.methods.travl.network import VALUE_UNIT
from foreroad.networks.targets import check_rate
from foreroad.settings import Settings
from foreroad.sizes import Size

INFEASIBLE = -1e4


@dataclass(frozen=True)
class ValueLearning(Settings):
    """Sets the weights of TRAVL's losses, its exploration and its target network.

    Args:
        counterfactual: The paper's alpha: the weight of the loss on the candidates' counterfactual rewards.
        form: The form of that loss: `squared` error, or the `cross_entropy` between softmaxes over the candidates.
        lagrangian: The paper's lambda: the weight of the loss that holds the value head to the bootstrap value.
        candidates: Trajectories drawn for each state of a batch. By default, all.
        target_rate: The rate of the Polyak update of the target network.
        first_epsilon: The probability of a random feasible choice, at the start of training.
        last_epsilon: The same from `epsilon_steps` on.
        epsilon_steps: Training steps over which it moves linearly from one to the other.
        error_unit: What errors of reward and value are divided by before they are squared. The cross-entropy is not
            divided, so beside it the squared terms weigh less by the square of this. The paper's loss has 1.
        best_of_all: Whether the target takes the best Q of all trajectories, as the paper does, and not only of as many
            random ones as `candidates`.
    """

    counterfactual: float = 1.0
    form: Literal["squared", "cross_entropy"] = "squared"
    lagrangian: float = 0.01
    candidates: Annotated[int | None, Size(100_000)] = None
    target_rate: float = 0.005
    first_epsilon: float = 0.1
    last_epsilon: float = 0.01
    epsilon_steps: int = 200_000
    error_unit: float = VALUE_UNIT
    best_of_all: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "counterfactual", "lagrangian", or_zero=True)
        require_share(self, "first_epsilon", "last_epsilon")
        require_positive(self, "epsilon_steps", "error_unit", *["candidates"] * (self.candidates is not None))
        check_rate(self.target_rate)

    def epsilon(self, step: int) -> float:
        """Return the probability of a random choice at a training step."""
        return float(np.interp(step, [0, self.epsilon_steps], [self.first_epsilon, self.last_epsilon]))


def scores(network: nn.Module, batch: dict[str, Tensor], prefix: str = "") -> tuple[Tensor, ...]:
    """Return the parts of Q for a batch's states, or with the prefix "next_", for those that it bootstraps from."""
    names = (prefix + name for name in ("images", "start", "waypoints"))
    return network(*(batch[name] for name in names if name in batch))


def q_losses(
    scorer: nn.Module, target: nn.Module, batch: dict[str, Tensor], learning: ValueLearning
) -> dict[str, Tensor]:
    """Compute the Q-learning loss, with TRAVL's counterfactual terms (Equation 7).

    It is taken over a horizon: R is the reward within it, and V bootstraps from the state after it.

    Args:
        scorer: The network that learns.
        target: Its Polyak average, which rates the next states.
        batch: The result of `training_inputs`. Without counterfactual `returns` it gets plain Q-learning, and without
            `waypoints` it is of controls.
        learning: The weights and the form of the counterfactual terms.

    Returns:
        The `loss`, its weighted terms, each row's `errors` for the replay's priorities, and the mean `value` of the
        choices taken.
    """
    parts = scores(scorer, batch)
    values, controls = torch.stack(parts).sum(0), "waypoints" not in batch
    with torch.no_grad():
        next_values = torch.stack(scores(target, batch, "next_")).sum(0)
        next_values = next_values if controls else next_values.masked_fill(~batch["next_feasible"], INFEASIBLE)
        bootstrap = batch["bootstrap_discount"] * next_values.amax(1)
    taken = values.gather(1, batch["choice"][:, None].long())[:, 0] if controls else values[:, 0]
    errors = (taken - batch["n_step_return"] - bootstrap) / learning.error_unit
    terms = {"q_learning": errors.square()}
    if "returns" in batch:
        terms["counterfactual"] = learning.counterfactual * _counterfactual(parts[0], batch, learning)
        terms["lagrangian"] = learning.lagrangian * ((parts[1][:, 0] - bootstrap) / learning.error_unit).square()
        errors = errors.abs() + terms["counterfactual"].sqrt()
    terms = {name: (batch["weight"] * rows).mean() for name, rows in terms.items()}
    return {"loss": torch.stack(list(terms.values())).sum(), **terms, "errors": errors, "value": taken.mean()}


def imitation_losses(scorer: nn.Module, batch: dict[str, Tensor]) -> dict[str, Tensor]:
    """Compute the max-margin loss of the imitation baseline. Each state's first candidate is the expert's."""
    values = torch.stack(scores(scorer, batch)).sum(0)
    errors = _max_margin(values, batch)
    loss = (batch["weight"] * errors).mean()
    return {"loss": loss, "margin": loss, "errors": errors, "value": values[:, 0].mean()}


def _counterfactual(rewards: Tensor, batch: dict[str, Tensor], learning: ValueLearning) -> Tensor:
    feasible, returns = batch["feasible"], batch["returns"]
    if learning.form == "squared":
        return (((rewards - returns) / learning.error_unit).square() * feasible).sum(1) / feasible.sum(1)
    wanted, ours = (one.masked_fill(~feasible, INFEASIBLE).log_softmax(1) for one in (returns, rewards))
    return (wanted.exp() * (wanted - ours)).sum(1).clamp(min=0.0)


def _max_margin(values: Tensor, batch: dict[str, Tensor]) -> Tensor:
    """The expert's trajectory must beat each other by their mean distance, a sideways metre counting thrice."""
    apart = batch["waypoints"][..., 6:8] - batch["waypoints"][:, :1, :, 6:8]
    margin = (apart[..., 0].abs() + 3 * apart[..., 1].abs()).mean(-1)
    return ((values - values[:, :1] + margin).clamp(min=0.0) * batch["feasible"]).amax(1) / 10
