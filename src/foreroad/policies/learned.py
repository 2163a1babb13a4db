"""Policies that choose a trajectory from the entity view, and track it until the next decision."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from jaxtyping import Float
from numpy import ndarray
from torch import Tensor

from foreroad.features.entities import Entities, View, entities
from foreroad.networks.forecaster import Forecaster
from foreroad.planning.p2dbm import PlannerSettings, imagine, mode_values
from foreroad.policies.dynamics import WorldModel
from foreroad.scene.geometry import rotate
from foreroad.scene.protocols import Observation
from foreroad.simulation.controller import Tracker

# One scene, and random numbers for this decision, to the ego's trajectory in its own frame.
Chooser = Callable[[Entities[Tensor], np.random.Generator], Float[Tensor, "step 4"]]


class TrajectoryPolicy:
    """Implements `Policy`. Each world is decided alone and unpadded, so its bits do not depend on its batch."""

    def __init__(self, choose: Chooser, view: View, device: torch.device) -> None:
        self.choose, self.view, self._device = choose, view, device
        self.period = view.step
        self.reset([])

    def reset(self, seeds: Sequence[int]) -> None:
        self._seeds = list(seeds)
        self._plans: dict[int, tuple[int, Tracker]] = {}

    def act(self, observation: Observation) -> Float[ndarray, "world 2"]:
        actions, dt = np.zeros((len(observation.running), 2)), observation.dt
        for world in np.flatnonzero(observation.running).tolist():
            step = int(observation.step[world])
            if world not in self._plans or (step - self._plans[world][0]) * dt >= self.period - 1e-6:
                self._plans[world] = step, self._decide(observation, world)
            decided, tracker = self._plans[world]
            length = float(observation.size[world, 0, 0])
            actions[world] = tracker.act(observation.now(world)[0], length, (step - decided) * dt, dt)
        return actions

    @torch.inference_mode()
    def _decide(self, observation: Observation, world: int) -> Tracker:
        scene = observation.scene(world, seconds=(self.view.history - 1) * self.view.step)
        seen, _ = entities(scene, self.view, np.array([scene.steps - 1]), np.array([0]))
        rng = np.random.default_rng([self._seeds[world], 2, int(observation.step[world])])
        plan = self.choose(Entities(*(torch.from_numpy(array).to(self._device) for array in seen)), rng).cpu().numpy()
        ego = observation.now(world)[0]
        plan = np.column_stack([ego[:2] + rotate(plan[:, :2], ego[2]), plan[:, 2] + ego[2], plan[:, 3]])
        return Tracker(ego, plan, self.view.step)


def most_likely_mode(network: Forecaster) -> Chooser:
    def choose(seen: Entities[Tensor], rng: np.random.Generator) -> Float[Tensor, "step 4"]:
        trajectories, probabilities = network(*seen)
        return trajectories[0, 0, probabilities[0, 0].argmax()]

    return choose


def best_imagined_mode(model: WorldModel, settings: PlannerSettings) -> Chooser:
    network = model.network
    if settings.rollout != "open_loop":
        model.step(not (settings.redraw and settings.rollout == "reactive"))  # so that no decision waits for tracing

    def choose(seen: Entities[Tensor], rng: np.random.Generator) -> Float[Tensor, "step 4"]:
        noise = seen.agents.new_tensor(rng.random(settings.noise_shape(network.settings.modes, seen.agents.shape[1])))
        plan = imagine(model(seen), seen, noise[None], settings, network.view.step)
        return plan.skills[0, mode_values(plan.returns, settings)[0].argmax()]

    return choose
