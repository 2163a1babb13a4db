"""One episode of a state-vector task."""

import time
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from foreroad.errors import InputError
from foreroad.scene.episode import Agent, Episode
from foreroad.simulation.tasks.task import LONGEST, Task


class Played(NamedTuple):
    episode: Episode
    scenario: str
    success: bool | None  # None where the task does not say
    measures: dict[str, float]
    decision_ms: float


def play(agent: Agent, task: Task, env: gymnasium.Env[Any, Any], seed: int) -> Played:
    spaces, limit = task.spaces, env.spec.max_episode_steps if env.spec else None
    observation, first = env.reset(seed=seed)
    agent.reset(seed, limit)
    observations, actions, rewards, timings = [np.array(observation, np.float32)], [], [0.0], []
    terminated = truncated = False
    while not (terminated or truncated):
        began = time.perf_counter()
        action = np.asarray(agent.act(observations[-1], rewards[-1]), np.float32)
        timings.append(time.perf_counter() - began)
        if action.shape != (spaces.actions,) or not np.isfinite(action).all():
            raise InputError(f"the policy gave the action {action.tolist()}, and {task.name} has {spaces}")
        taken: Any = action
        if spaces.discrete:
            taken = int(action.argmax()) + int(getattr(env.action_space, "start", 0))
            action = np.eye(spaces.actions)[action.argmax()]
        observation, reward, terminated, truncated, info = env.step(taken)
        observations.append(np.array(observation, np.float32))
        actions.append(action)
        rewards.append(float(reward))
        if len(actions) > (limit or LONGEST):
            raise InputError(f"{task.name}: episode {seed} has not ended after {LONGEST} steps; give it a time limit")
    episode = Episode(
        id=f"{task.name}-{seed}",
        observations=np.array(observations),
        actions=np.array(actions),
        rewards=np.array(rewards[1:]),
        terminated=bool(terminated),
        truncated=bool(truncated),
    )
    measures = {"return": sum(rewards), "steps": float(episode.steps)} | info.get("measures", {})
    success = bool(info["is_success"]) if "is_success" in info else None
    return Played(episode, first.get("scenario", task.name), success, measures, 1e3 * float(np.mean(timings)))
