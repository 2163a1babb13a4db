"""Steers a driving prior with a critic, through SMC's model of an ego among traffic whose future is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from foreroad.features.entities import Entities
from foreroad.methods.forecaster.network import Forecaster
from foreroad.methods.forecaster.reward import touches
from foreroad.networks.sampling import perturbed, seeded_torch
from foreroad.networks.streams import SeparateStreams
from foreroad.planning.smc import Model, SmcSettings, SmcVariant, plan, resampled
from foreroad.policies.trajectory import BatchChooser, Decision, Decisions, Turn
from foreroad.scene.frames import from_frame, to_frame, without_padding
from foreroad.simulation.engine.vehicle import AXLE

# So many draws of an acceleration in m/s² and a yaw rate in rad/s, for each ego.
Prior = Callable[[Entities[Tensor], int], Float[Tensor, "scene putative 2"]]
CriticCall = Callable[[Entities[Tensor], Float[Tensor, "scene putative 2"]], Float[Tensor, "scene putative"]]
# Is told the views, the chosen actions and, in a batch, the seeds of the episodes.
OnDecision = Callable[[Entities[Tensor], Float[Tensor, "scene 2"], Sequence[int] | None], None]
NEIGHBOURS, ROUTE_POINTS, LANE_POINTS = 8, 4, 48  # that a critic sees
HELD_STEPS = 5
ENTITY_COLUMNS = ("x/10", "y/10", "near_x", "near_y", "cos", "sin", "closing_x/5", "closing_y/5", "length/5", "width/2")
ENTITY_COLUMNS += ("ego_speed/10", "on_route", "present")  # type: ignore[assignment]


def forecaster_prior(network: Forecaster) -> Prior:
    """Return a prior that draws an ego mode, and then the first step's speed and heading from its Gaussian."""

    def sample(seen: Entities[Tensor], count: int) -> Tensor:
        forecast = network.forecast(seen, first=1)
        modes = perturbed(forecast.logits.expand(-1, count, -1)).argmax(-1)[..., None].expand(-1, -1, 2)
        mean, sd = (rows[:, 0, :, 0, 2:].gather(1, modes) for rows in forecast[:2])
        turn, speed = (mean + sd * torch.randn_like(sd)).unbind(-1)
        return torch.stack([speed - seen.agents[:, :1, -1, 3], turn], dim=-1) / network.view.step

    return sample


def moved(ego: Float[Tensor, "... 5"], action: Float[Tensor, "... 2"], dt: float) -> Float[Tensor, "... 5"]:
    """Advance the ego by `dt` seconds under an acceleration in m/s² and a yaw rate in rad/s.

    Braking never reverses, and the turn is at most that of a circle of 4 m radius.
    """
    speed = (ego[..., 3] + action[..., 0] * dt).clamp(min=0.0)
    distance = (ego[..., 3] + speed) / 2 * dt
    turn = torch.minimum(torch.maximum(action[..., 1] * dt, -distance / 4), distance / 4)
    local = [distance * (turn / 2).cos(), distance * (turn / 2).sin(), turn, speed, torch.ones_like(speed)]
    return from_frame(torch.stack(local, dim=-1), ego)


def held(seen: Entities[Tensor], action: Float[Tensor, "scene 2"], dt: float) -> Float[Tensor, "scene step 5"]:
    """Return a path on which the controller takes the action: one step of it, and then on round the same circle.

    The controller steers for a point well ahead, so it would hardly turn for a path that ended after the one step.
    """
    ego = seen.agents[:, 0, -1]
    speed = moved(ego, action, dt)[:, 3]
    curvature = (2 * action[:, 1] / (ego[:, 3] + speed).clamp(min=1e-6)).clamp(-1 / 4, 1 / 4)
    slip = (curvature * AXLE * seen.traits[:, 0, 0]).clamp(-0.5, 0.5).asin()  # a turning car's centre drifts inwards
    path = [moved(torch.cat([ego[:, :2], ego[:, 2:3] + slip[:, None], ego[:, 3:]], dim=1), action, dt)]
    for _ in range(HELD_STEPS):
        path.append(moved(path[-1], torch.stack([0 * speed, curvature * speed], dim=1), dt))
    return torch.stack(path, dim=1)


@dataclass(frozen=True)
class FixedTraffic:
    """Models an ego among others who follow `future` whatever it does, in steps of `dt` seconds.

    A state is the ego's flattened history, and then a flag that is 1 once it has collided.
    """

    seen: Entities[Tensor]
    future: Float[Tensor, "scene agent step 5"]
    dt: float

    @property
    def start(self) -> Float[Tensor, "scene state"]:
        """Return each scene's first state."""
        return torch.nn.functional.pad(self.seen.agents[:, 0].flatten(1), (0, 1))

    def _others(self, step: int) -> Float[Tensor, "scene other time 5"]:
        history = self.seen.agents.shape[2]
        return without_padding(torch.cat([self.seen.agents, self.future], dim=2)[:, 1:, step : step + history])

    def view(self, states: Float[Tensor, "scene particle state"], step: int) -> Entities[Tensor]:
        """Return what each particle sees at `step`. Scenes and particles share the first axis."""
        count = states.shape[1]
        ego = states[..., :-1].flatten(0, 1).unflatten(1, (1, -1, 5))
        agents = torch.cat([ego, self._others(step).repeat_interleave(count, 0)], dim=1)
        return Entities(agents, *(rows.repeat_interleave(count, 0) for rows in self.seen[1:]))

    def transition(self, states: Tensor, actions: Tensor, step: int) -> Tensor:
        """Return the states [scene, particle, state] that follow the actions [scene, particle, 2] at `step`.

        An ego that has collided drives on, so that its path can be scored.
        """
        ego = states[..., -6:-1]
        next_states = moved(ego, actions, self.dt)
        before, after = (
            torch.cat([own[:, :, None], self._others(at)[:, None, :, -1].expand(-1, own.shape[1], -1, -1)], dim=2)
            for own, at in ((ego, step), (next_states, step + 1))
        )
        collided = torch.maximum(states[..., -1], touches(before, after, self.seen.traits[:, None, :, :2]).float())
        return torch.cat([states[..., 5:-1], next_states, collided[..., None]], dim=-1)

    def model(self, prior: Prior, judge: CriticCall, penalty: float) -> Model:
        """Return SMC's model, in which the first collision costs `penalty` and the critic is zero after it."""

        def critic(states: Tensor, actions: Tensor, step: int) -> Tensor:
            return judge(self.view(states, step), actions.flatten(0, 1)).view(actions.shape[:3]) * (
                1 - states[..., -1:]
            )

        return Model(
            prior=lambda states, count, step: prior(self.view(states, step), count).unflatten(0, states.shape[:2]),
            transition=self.transition,
            reward=lambda states, actions, next_states, step: -penalty * (next_states[..., -1] - states[..., -1]),
            critic=critic,
        )


def _nearest(rows: Float[Tensor, "scene item column"], count: int) -> Float[Tensor, "scene count column"]:
    """Select the `count` rows nearest to the ego. Rows are in its frame, and end in `present`."""
    rows = torch.nn.functional.pad(without_padding(rows), (0, 0, 0, count))
    order = (rows[..., :2].square().sum(-1) + 1e9 * (1 - rows[..., -1])).topk(count, largest=False).indices
    return rows.gather(1, order[..., None].expand(-1, -1, rows.shape[-1]))


def entity_rows(seen: Entities[Tensor]) -> Float[Tensor, "scene entity column"]:
    """Return the critic's input: `ENTITY_COLUMNS` of the nearest agents, and of the nearest route points ahead."""
    ego = seen.agents[:, :1, -1]
    agents, route = to_frame(seen.agents[:, 1:, -1], ego), to_frame(seen.route, ego)
    agents = torch.cat([agents[..., :4], seen.traits[:, 1:, :2], 0 * agents[..., 4:], agents[..., 4:]], dim=-1)
    ahead = route[..., 5:] * (route[..., :1] > 0)
    route = torch.cat([route[..., :3], 0 * route[..., :2], route[..., 3:4], ahead, ahead], dim=-1)
    rows = torch.cat([_nearest(agents, NEIGHBOURS), _nearest(route, ROUTE_POINTS)], dim=1)
    x, y, heading, speed, length, width, on_route, present = rows.unbind(-1)
    own = ego[..., 3].expand_as(x)
    place = [x / 10, y / 10, x / (3 + x.abs() / 2), y / (1 + y.abs() / 2), heading.cos(), heading.sin()]
    closing = [(speed * heading.cos() - own) / 5, speed * heading.sin() / 5]
    columns = [*place, *closing, length / 5, width / 2, own / 10, on_route, present]
    return without_padding(torch.stack(columns, dim=-1))


def raster_boxes(seen: Entities[Tensor], spacing: float) -> Float[Tensor, "scene box 6"]:
    """Return the boxes for the five channels of `RasterEncoder`, in the ego's present frame.

    A box is x, y, heading, length, width and channel. `spacing` is the metres between lane points.
    """
    ego = seen.agents[:, :1, -1]
    lanes = _nearest(to_frame(seen.lanes, ego), LANE_POINTS)
    boxes = [torch.cat([lanes[..., :3], spacing * lanes[..., -1:], lanes[..., 3:4], 0 * lanes[..., :1]], dim=-1)]
    for channel, time in ((1, -2), (3, -1)):
        states = to_frame(seen.agents[:, :, time], ego)
        rows = torch.cat([states[..., :3], seen.traits[..., :2], states[..., 4:]], dim=-1)
        for offset, some in enumerate((_nearest(rows[:, 1:], NEIGHBOURS), without_padding(rows[:, :1]))):
            boxes.append(torch.cat([some[..., :5], some[..., 5:] * (channel + offset)], dim=-1))
    return torch.cat(boxes, dim=1)


@dataclass(frozen=True)
class CriticSmcChooser(BatchChooser):
    """Drives by CriticSMC or one of its baselines.

    `critic_control` and `prior` need no model. The others plan among what `foresee` expects, take one step, and plan
    again.

    Args:
        prior: Samples actions. For a batch, it may draw only as `SeparateStreams` allows.
        judge: Gives the critic's values of actions.
        foresee: Predicts everyone's future, whose length is the plan's horizon.
        method: The variant of SMC.
        settings: Its particles, putative actions and penalty.
        dt: Seconds in a step.
        on_decision: Is called at each decision of `critic_control` and `prior`.
    """

    prior: Prior
    judge: CriticCall
    foresee: Callable[[Entities[Tensor]], Float[Tensor, "scene agent step 5"]]
    method: SmcVariant
    settings: SmcSettings
    dt: float
    on_decision: OnDecision | None = None

    def __call__(self, seen: Entities[Tensor], rng: np.random.Generator) -> Decision:
        """Decide in one scene."""
        with seeded_torch(int(rng.integers(2**62))):
            return self._decide(seen, None).of(0)

    def together(self, seen: Entities[Tensor], turns: Sequence[Turn]) -> Decisions:
        """Decide in many scenes, each with the random numbers that it would have alone."""
        with SeparateStreams([[int(turn.rng.integers(2**62))] for turn in turns], seen.agents.device):
            return self._decide(seen, [turn.seed for turn in turns])

    def most_scenes(self, on_cpu: bool) -> int:
        """Return how many scenes' particles, each with a view of its own, and putative actions fit in one call."""
        settings, (views, actions) = self.settings, (256, 2**16) if on_cpu else (2**13, 2**20)
        particles = {"critic_control": 1, "prior": 1, "rejection": settings.tries}.get(self.method, settings.particles)
        each = {"rejection": 1, "value_smc": settings.value_actions}.get(self.method, settings.actions)
        return max(1, min(views, actions // each) // particles)

    def _decide(self, seen: Entities[Tensor], seeds: Sequence[int] | None) -> Decisions:
        if self.method in ("critic_control", "prior"):
            actions = self.prior(seen, self.settings.actions)
            values = self.judge(seen, actions) if self.method == "critic_control" else 0 * actions[..., 0]
            action = resampled(actions, values)
            if self.on_decision is not None:
                self.on_decision(seen, action, seeds)
        else:
            traffic = FixedTraffic(seen, self.foresee(seen), self.dt)
            model = traffic.model(self.prior, self.judge, self.settings.penalty)
            action = plan(model, traffic.start, traffic.future.shape[2], self.method, self.settings).actions[:, 0, 0]
        paths = held(seen, action, self.dt)  # for every method, since the critic has learned what that does
        return Decisions(paths[:, None, :, :4], paths.new_ones(len(paths), 1))
