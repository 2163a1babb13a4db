"""The replay of a partly trained Stable-Baselines3 SAC, as episodes."""

from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium
import numpy as np

from foreroad.console import Progress
from foreroad.errors import InputError, missing_extra
from foreroad.scene.episode import Episode
from foreroad.simulation.tasks.task import Task

RANDOM_STEPS = 2000  # before it learns


class _Recorder(gymnasium.Wrapper[Any, Any, Any, Any]):
    def __init__(self, task: Task, seeds: Sequence[int]) -> None:
        super().__init__(task.make())
        self._name, self._seeds = task.name, iter(range(seeds[0], seeds[-1] + 2))
        self.finished: list[Episode] = []

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self._seed = next(self._seeds)
        observation, info = self.env.reset(seed=self._seed)
        self._observations, self._actions, self._rewards = [np.array(observation)], list[Any](), list[float]()
        return observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, _ = result = self.env.step(action)
        self._observations.append(np.array(observation))
        self._actions.append(np.array(action))
        self._rewards.append(float(reward))
        if terminated or truncated:
            episode = Episode(
                id=f"{self._name}-{self._seed}",
                observations=np.array(self._observations),
                actions=np.array(self._actions),
                rewards=np.array(self._rewards),
                terminated=bool(terminated),
                truncated=bool(truncated),
            )
            self.finished.append(episode)
        return result


def sac_replay(task: Task, seeds: Sequence[int]) -> Iterator[Episode]:
    """Every episode of its training, from the first random one on. It learns for one episode of each seed."""
    try:
        from stable_baselines3 import SAC
    except ImportError as error:
        raise missing_extra("the policy sac", "mujoco", error) from None
    if task.spaces.discrete:
        raise InputError(f"{task.name}: has discrete actions, and SAC needs continuous ones")
    import torch

    threads, recorder = torch.get_num_threads(), _Recorder(task, seeds)
    torch.set_num_threads(1)
    try:
        with Progress("training SAC", len(seeds)) as progress:
            shown = 0

            def goes_on(*_: Any) -> bool:
                nonlocal shown
                if len(recorder.finished) > shown:
                    shown += 1
                    progress.advance(note=f"return {recorder.finished[-1].rewards.sum():.0f}")
                return shown < len(seeds)

            agent = SAC("MlpPolicy", recorder, learning_starts=RANDOM_STEPS, seed=seeds[0] % 2**32, device="cpu")
            agent.learn(10**9, goes_on)
    finally:
        torch.set_num_threads(threads)
        recorder.close()
    yield from recorder.finished
