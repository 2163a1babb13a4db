"""Defines ensembles of networks as batched matrix products, and the probabilistic one that MB2PO imagines with."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from foreroad.features.steps import Steps
from foreroad.networks.scales import Scales
from foreroad.scene.episode import Spaces

LOG_SD = (-7.0, 1.0)  # soft bounds, in standard deviations of the data


class Ensemble(nn.Module):
    """Runs `members` perceptrons at once, each with layers of the given `sizes`, from inputs to outputs."""

    def __init__(self, members: int, sizes: Sequence[int], activation: nn.Module) -> None:
        super().__init__()
        self.members, self.activation = members, activation
        shapes = list(pairwise(sizes))
        self.weights = nn.ParameterList((2 * torch.rand(members, *shape) - 1) / shape[0] ** 0.5 for shape in shapes)
        self.biases = nn.ParameterList(torch.zeros(members, 1, outputs) for _, outputs in shapes)

    def forward(self, inputs: Float[Tensor, "row input"]) -> Float[Tensor, "member row output"]:
        """Return every member's outputs for the same inputs."""
        rows = inputs.expand(self.members, -1, -1)
        for depth, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            rows = torch.baddbmm(bias, self.activation(rows) if depth else rows, weight)
        return rows.float()


class Prediction(NamedTuple):
    """Holds each member's diagonal Gaussian over a step, and its logit of the episode terminating.

    The Gaussian is over the change of the observation and then the reward, both standardised.
    """

    mean: Float[Tensor, "member row observation+1"]
    log_sd: Float[Tensor, "member row observation+1"]
    terminal_logit: Float[Tensor, "member row"]


class Transitions(NamedTuple):
    """Holds a batch of single steps, in the task's units. `terminal` is 1 where the episode terminated."""

    observation: Float[Tensor, "row observation"]
    action: Float[Tensor, "row action"]
    reward: Float[Tensor, " row"]
    next_observation: Float[Tensor, "row observation"]
    terminal: Float[Tensor, " row"]

    @staticmethod
    def first_of(batch: Steps[Tensor]) -> "Transitions":
        """Take the first step of each window."""
        return Transitions(
            batch.observations[:, 0],
            batch.actions[:, 0],
            batch.rewards[:, 0],
            batch.observations[:, 1],
            batch.terminal[:, 0],
        )


class Dynamics(nn.Module):
    """Predicts the next observation, the reward and termination with a probabilistic ensemble."""

    def __init__(self, spaces: Spaces, members: int, hidden: Sequence[int]) -> None:
        super().__init__()
        sizes = (spaces.observations + spaces.actions, *hidden, 2 * (spaces.observations + 1) + 1)
        self.ensemble = Ensemble(members, sizes, nn.SiLU())

    def forward(
        self, scales: Scales, observation: Float[Tensor, "row observation"], action: Float[Tensor, "row action"]
    ) -> Prediction:
        """Return every member's prediction for observations and actions in the task's units."""
        outputs = self.ensemble(torch.cat([scales.observation(observation), scales.action(action)], dim=-1))
        mean, raw = outputs[..., :-1].chunk(2, dim=-1)
        capped = LOG_SD[1] - nn.functional.softplus(LOG_SD[1] - raw)
        return Prediction(mean, LOG_SD[0] + nn.functional.softplus(capped - LOG_SD[0]), outputs[..., -1])

    def losses(self, scales: Scales, seen: Transitions, beta: float = 0.0) -> dict[str, Tensor]:
        """Return the `loss`, a Gaussian negative log-likelihood plus termination's cross-entropy, and its metrics.

        Each term of the likelihood is weighted by its predicted variance to the power `beta`.
        """
        mean, log_sd, logit = self(scales, seen.observation, seen.action)
        error = mean - torch.cat(
            [scales.change(seen.next_observation - seen.observation), scales.reward(seen.reward[:, None])], dim=-1
        )
        weights = (2 * beta * log_sd.detach()).exp()
        nll = (((error * (-log_sd).exp()).square() / 2 + log_sd) * (weights / weights.mean())).mean()
        ending = nn.functional.binary_cross_entropy_with_logits(logit, seen.terminal.expand_as(logit))
        return {"loss": nll + ending, "model_nll": nll, "model_error": error.square().mean(), "model_ending": ending}

    def step(
        self,
        scales: Scales,
        observation: Float[Tensor, "row observation"],
        action: Float[Tensor, "row action"],
        penalty: float,
    ) -> Transitions:
        """Draw a transition for each row from a random member.

        Its reward loses `penalty` times the largest norm, over the members, of the predicted standard deviations in the
        task's units.
        """
        mean, log_sd, logit = self(scales, observation, action)
        rows = torch.arange(len(action), device=action.device)
        member = torch.randint_like(rows, self.ensemble.members)
        drawn = mean[member, rows] + log_sd[member, rows].exp() * torch.randn_like(mean[0])
        spread = (log_sd.exp() * torch.cat([scales.change.moments[1], scales.reward.moments[1]])).norm(dim=-1).amax(0)
        reward = scales.reward.undo(drawn[:, -1]) - penalty * spread
        terminal = (torch.rand_like(reward) < logit[member, rows].sigmoid()).float()
        return Transitions(observation, action, reward, observation + scales.change.undo(drawn[:, :-1]), terminal)
