"""Describes any Gymnasium environment with vector observations as a `Task`, and registers the shipped ones."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, cast

import gymnasium
import numpy as np
from jaxtyping import Float
from numpy import ndarray

from foreroad.errors import InputError, missing_extra, naming, unknown
from foreroad.scene.episode import Agent, Spaces
from foreroad.simulation.tasks import braking, five_state, gates, lanes

LONGEST = 100_000  # steps, for an environment that has no limit of its own


class RandomAgent:
    """Acts uniformly at random, within the bounds of a task's actions."""

    def __init__(self, spaces: Spaces) -> None:
        self._spaces = spaces

    def reset(self, seed: int, limit: int | None) -> None:
        """Seed the episode's actions."""
        self._rng = np.random.default_rng([seed, 1])

    def act(self, observation: Float[ndarray, " observation"], reward: float) -> Float[ndarray, " action"]:
        """Draw an action, whatever the observation."""
        return self._rng.uniform(self._spaces.low, self._spaces.high)


@dataclass(frozen=True)
class Task:
    """Names a Gymnasium environment, with its built-in agents.

    The environment may put `scenario` in its first info, and `is_success` and `measures` in its last.

    Args:
        name: The name as users give it.
        id: Gymnasium's id.
        agents: The constructor of each built-in agent, by name.
        observations: The names of an observation's entries, for pictures.
    """

    name: str
    id: str
    agents: dict[str, Callable[[], Agent]] = field(default_factory=dict)
    observations: tuple[str, ...] = ()

    def make(self) -> gymnasium.Env[Any, Any]:
        """Create the environment, or raise `InputError` if Gymnasium cannot."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)
                return gymnasium.make(self.id, disable_env_checker=True)
        except (gymnasium.error.Error, ImportError) as error:
            if "mujoco" in str(error).lower():
                raise missing_extra(self.name, "mujoco", error) from None
            raise InputError(f"{self.name}: {error}") from None

    @cached_property
    def spaces(self) -> Spaces:
        """Return the environment's `Spaces`, which are read once from a throwaway instance."""
        (env := self.make()).close()
        with naming(self.name):
            return Spaces.of(env.observation_space, env.action_space)

    def agent(self, name: str) -> Agent:
        """Create a built-in agent. Every task has `random`, which is also its `data_policy` if it has no other."""
        random = partial(RandomAgent, self.spaces)
        known = {"random": random, "data_policy": random} | self.agents
        if name not in known:
            raise InputError(f"{self.name}: {unknown('policy', name, known)}")
        return known[name]()


class _NoPicturesError(InputError, TypeError):
    """Libraries ask for a `render_mode`, and try again without one after a `TypeError`."""


def _made(environment: str, render_mode: str | None = None) -> gymnasium.Env[Any, Any]:
    if render_mode is not None:
        raise _NoPicturesError(f"render_mode must be None, as a task of state vectors has no {render_mode} to render")
    return cast("gymnasium.Env[Any, Any]", gymnasium.envs.registration.load_env_creator(environment)())


def _ours(name: str, environment: type[Any], limit: int, **agents: Callable[[], Agent]) -> Task:
    keys = {"environment": f"{environment.__module__}:{environment.__name__}"}  # as text, so that the spec is JSON
    gymnasium.register(f"foreroad/{name}-v0", f"{__name__}:_made", max_episode_steps=limit, kwargs=keys)
    return Task(name, f"foreroad/{name}-v0", agents, environment.names)


TASKS = {
    task.name: task
    for task in (
        _ours("five_state", five_state.FiveState, 1),
        _ours(
            "braking",
            braking.Braking,
            braking.STEPS,
            data_policy=braking.Follower,
            best_idm=partial(braking.Follower, braking.BEST_HEADWAY),
        ),
        *(
            _ours(toy.arena.name, toy, toy.arena.steps, data_policy=partial(gates.Walker, toy.arena))
            for toy in (gates.Gates, gates.Pursuit)
        ),
        _ours("lanes", lanes.Lanes, lanes.STEPS, data_policy=lanes.Autopilot, autopilot=partial(lanes.Autopilot, 1.2)),
    )
}


def find_task(name: str) -> Task | None:
    """Return the shipped task or Gymnasium environment of this name, or None if it is neither.

    A Gymnasium id may name the module that registers it, as `module:Name-v0`.
    """
    if name in TASKS:
        return TASKS[name]
    module, _, registered = name.rpartition(":")
    is_id = name in gymnasium.registry or (
        module.replace(".", "").isidentifier() and "-v" in registered and "//" not in name
    )
    return next((task for task in TASKS.values() if task.id == name), Task(name, name)) if is_id else None
