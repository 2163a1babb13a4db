"""Defines the toy world as SMC's model, what its critic sees, and the agent that plans in it."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Self

import numpy as np
import torch
from jaxtyping import Bool, Float
from numpy import ndarray
from torch import Tensor, nn

from foreroad.methods.critic_smc.gates.moves import advance_particles
from foreroad.networks.sampling import seeded_torch
from foreroad.networks.streams import SeparateStreams
from foreroad.planning.smc import Model, SmcSettings, SmcVariant, plan, resampled
from foreroad.scene.episode import Spaces
from foreroad.simulation.tasks import gates
from foreroad.simulation.tasks.gates import Arena
from foreroad.simulation.tasks.task import TASKS

FEATURES = 4 + 6 * gates.PURSUERS + 4 + 4 * gates.GATES + 4
GOLDEN = (math.sqrt(5) - 1) / 2
NEAR = 0.08  # the scale on which a gap matters to one move


def _closeness(gap: Float[Tensor, "..."], reach: float) -> Float[Tensor, "..."]:
    """From 1 at contact to exactly 0 at `reach`: an exponential would end in subnormal numbers, which are slow."""
    return (1 - gap / reach).clamp(min=0.0).square()


def features(arena: Arena, states: Float[Tensor, "... 22"]) -> Float[Tensor, "... feature"]:
    """Describe the goal, the pursuers, the walls and the gates' posts, relative to the ego and the nearest first."""
    ego = states[..., gates.EGO]
    goal, chasers = states[..., gates.GOAL] - ego, states[..., gates.CHASERS].unflatten(-1, (-1, 2)) - ego[..., None, :]
    distance, order = chasers.square().sum(-1, keepdim=True).sqrt().sort(-2)
    bearing = torch.cat([chasers.gather(-2, order.expand_as(chasers)), distance], dim=-1) / distance.clamp(min=1e-6)
    gap, centres = distance - gates.RADIUS - arena.pursuer_radius, states[..., gates.GATE_X] - ego[..., :1]
    order = centres.abs().argsort(-1)
    centres, half = centres.gather(-1, order), states[..., gates.GATE_WIDTH].gather(-1, order) / 2
    posts, wall = torch.cat([centres - half, centres + half], dim=-1), ego[..., 1:] - 0.5
    parts = [
        2 * goal,
        arena.drift(states) / arena.pull,
        *((2 * _closeness(gap, reach) * bearing).flatten(-2) for reach in (NEAR, 6 * NEAR)),
        *(4 * wall, (wall / NEAR).tanh(), (4 * wall / NEAR).tanh(), 2 * _closeness(wall.abs(), 1.5 * NEAR)),
        (posts / NEAR * 2).tanh(),
        (posts * 3).tanh(),
        2 * _closeness(torch.cat([ego, 1 - ego], dim=-1), 2 * NEAR),
    ]
    return torch.cat(parts, dim=-1)


def prior(arena: Arena, states: Float[Tensor, "... 22"], count: int, step: int = 0) -> Float[Tensor, "... putative 2"]:
    """Draw `count` displacements for each state, from a Gaussian around its drift. `step` is unused."""
    mean = arena.drift(states)[..., None, :]
    return torch.randn(*states.shape[:-1], count, 2, device=states.device).mul_(arena.noise).add_(mean)


def stratified_prior(
    arena: Arena, states: Float[Tensor, "... 22"], count: int, reach: float
) -> tuple[Float[Tensor, "... putative 2"], Float[Tensor, " putative"]]:
    """Spread `count` actions evenly within `reach` deviations of the prior, along a spiral turned at random.

    Returns:
        The actions, and their log-weights under the prior. The weights have a mean of one.
    """
    order = torch.arange(count, device=states.device)
    radius = reach * ((order + 0.5) / count).sqrt()
    angle = 2 * math.pi * (order * GOLDEN + torch.rand_like(states[..., :1]))
    noise = arena.noise * radius[:, None] * torch.stack([angle.cos(), angle.sin()], dim=-1)
    return arena.drift(states)[..., None, :] + noise, (-radius.square() / 2).log_softmax(0) + math.log(count)


def has_ended(states: Float[Tensor, "... 22"]) -> Bool[Tensor, "..."]:
    """Return whether each state's episode is over."""
    return states[..., gates.STATUS.start] != gates.RUNNING


def has_failed(states: Float[Tensor, "... 22"]) -> Bool[Tensor, "..."]:
    """Return whether each state's episode has ended in an infraction."""
    return states[..., gates.STATUS.start] == gates.INFRACTION


def gates_model(
    arena: Arena, starts: Float[ndarray, "problem 22"], critic: nn.Module, penalty: float
) -> tuple[Model, Tensor]:
    """Return SMC's exact model of the episodes that begin at `starts`, and those starts on the critic's device.

    An infraction's reward is `-penalty`.
    """
    device = next(critic.parameters()).device
    wander = torch.tensor(np.stack([arena.wandering(int(key)) for key in starts[:, gates.KEY.start]]), device=device)
    model = Model(
        prior=partial(prior, arena),
        transition=lambda states, actions, step: advance_particles(arena, states, actions, wander[:, step]),
        reward=lambda states, actions, moved, step: -penalty * (has_failed(moved) & ~has_ended(states)),
        critic=lambda states, actions, step: critic(states.flatten(0, 1), actions.flatten(0, 1)).view(
            actions.shape[:3]
        ),
        ended=has_ended,
    )
    return model, torch.tensor(starts, device=device)


def stratified(arena: Arena, model: Model, start: Float[Tensor, "problem 22"], count: int, reach: float) -> Model:
    """Return a model that gives CriticSMC the same posterior from `count` actions of `stratified_prior`.

    The estimate of the evidence is not kept.
    """
    rate, log_weights = model.critic, stratified_prior(arena, start, count, reach)[1]
    assert rate is not None

    def reward(states: Tensor, actions: Tensor, moved: Tensor, step: int) -> Tensor:
        """With the action's weight, which SMC takes out again along with the critic's value."""
        squares = ((actions - arena.drift(states)) / arena.noise).square().sum(-1)
        weight = log_weights[0] + (reach**2 / (2 * count) - squares) / 2
        return model.reward(states, actions, moved, step) + weight * ~has_ended(states)

    return model._replace(
        prior=lambda states, count, step: stratified_prior(arena, states, count, reach)[0],
        critic=lambda states, actions, step: rate(states, actions, step) + log_weights,
        reward=reward,
    )


class GatesAgent:
    """Acts in a toy world by a variant of SMC, as an `Agent`.

    As the model is exact, it plans once. `critic_control` uses no model, and reacts at each step instead, so only
    it decides for many episodes at once.
    """

    def __init__(self, arena: Arena, critic: nn.Module, method: SmcVariant, settings: SmcSettings) -> None:
        self.arena, self.critic, self.method, self.settings = arena, critic, method, settings
        self.spaces: Spaces = TASKS[arena.name].spaces
        self.batches, self.on_cpu = method == "critic_control", self._device.type == "cpu"

    @property
    def _device(self) -> torch.device:
        return next(self.critic.parameters()).device

    def reset(self, seed: int, limit: int | None) -> None:
        """Begin an episode, whose random numbers depend only on `seed`."""
        self._seed, self._step = seed, 0

    @torch.inference_mode()
    def act(self, observation: Float[ndarray, "22"], reward: float) -> Float[ndarray, "2"]:
        """Return the next displacement."""
        self._step += 1
        if self.method == "critic_control":
            with seeded_torch(self._seed, self._step):
                return self._control(observation[None])[0]
        if self._step == 1:
            with seeded_torch(self._seed):
                model, start = gates_model(self.arena, observation[None], self.critic, self.settings.penalty)
                self._plan = self._moves(plan(model, start, self.arena.steps, self.method, self.settings).actions[0, 0])
        return self._plan[min(self._step, len(self._plan)) - 1]

    @torch.inference_mode()
    def act_together(
        self, copies: Sequence[Self], observations: Float[ndarray, "episode 22"], rewards: Sequence[float]
    ) -> Float[ndarray, "episode 2"]:
        """Return each episode's next displacement under `critic_control`."""
        for one in copies:
            one._step += 1
        with SeparateStreams([(one._seed, one._step) for one in copies], self._device):
            return self._control(observations)

    def _control(self, observations: Float[ndarray, "episode 22"]) -> Float[ndarray, "episode 2"]:
        states = torch.tensor(observations, device=self._device)
        actions = prior(self.arena, states, self.settings.actions)
        return self._moves(resampled(actions, self.critic(states, actions)))

    def _moves(self, actions: Float[Tensor, "row 2"]) -> Float[ndarray, "row 2"]:
        """Draws of the prior as the moves that the world makes of them, which are within the task's bounds."""
        return actions.clamp(-self.arena.longest_move, self.arena.longest_move).cpu().numpy()


class Features(nn.Module):
    """Wraps `features` as the first layer of a critic's encoder."""

    def __init__(self, arena: Arena) -> None:
        super().__init__()
        self.arena = arena

    def forward(self, states: Tensor) -> Tensor:
        """Return the `features` of states."""
        return features(self.arena, states)
