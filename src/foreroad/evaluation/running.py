"""A batch of episodes, from their seeds to their results."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from foreroad.evaluation.playing import play
from foreroad.scene.episode import Agent, Episode
from foreroad.scene.protocols import Outcome, Policy, World
from foreroad.scene.scene import Scene
from foreroad.simulation.suites import Suite

SENSOR_RANGE = 75.0  # m around the ego that a log keeps


@dataclass(frozen=True, eq=False)
class EpisodeResult:
    seed: int
    scenario: str
    outcome: Outcome | None  # None in a task that does not judge success
    measures: dict[str, float]
    decision_ms: float  # the policy's median time per decision and world, its controller included
    scene: Scene | None = None
    episode: Episode | None = None

    @property
    def ending(self) -> str:
        return "ended" if self.outcome is None else self.outcome.name.lower()

    def described(self) -> dict[str, Any]:
        return {"seed": self.seed, "scenario": self.scenario, "outcome": self.ending, **self.measures}


def play_batch(agent: Agent, suite: Suite, seeds: Sequence[int], record: bool) -> list[EpisodeResult]:
    assert suite.task is not None
    results = []
    with suite.task.make() as env:
        for seed in seeds:
            episode, scenario, success, measures, decision_ms = play(agent, suite.task, env, seed)
            failure = Outcome.COLLISION if episode.terminated else Outcome.TIMEOUT
            outcome = None if success is None else Outcome.SUCCESS if success else failure
            results.append(
                EpisodeResult(seed, scenario, outcome, measures, decision_ms, episode=episode if record else None)
            )
    return results


@contextmanager
def deciding(policy: Any, decide: Callable[..., Any]) -> Iterator[None]:
    """Stand in for a policy's `decide`, to record its decisions or to change them."""
    usual, policy.decide = policy.decide, decide
    try:
        yield
    finally:
        policy.decide = usual


def drive_world(policy: Policy, world: World, seeds: Sequence[int]) -> float:
    """To the end of all its episodes. Returns the median milliseconds of a decision in one of them."""
    timings, steps = [], 0
    policy.reset(seeds)
    getattr(policy, "privilege", lambda world: None)(world)  # a reference driver that may look into the simulator
    while (observation := world.observe()).running.any():
        if steps % max(1, round(policy.period / observation.dt)) == 0:
            timings.append(0.0)
        began = time.perf_counter()
        actions = policy.act(observation)
        timings[-1] += (time.perf_counter() - began) / observation.running.sum()
        world.step(actions)
        steps += 1
    return 1e3 * float(np.median(timings or [0.0]))


def run_batch(policy: Policy, suite: Suite, seeds: Sequence[int], record: bool) -> list[EpisodeResult]:
    world, results = suite.world(seeds), []
    decision_ms, observation = drive_world(policy, world, seeds), world.observe()
    for index, seed in enumerate(seeds):
        outcome, name, scene = Outcome(world.outcome[index]), world.names[index], None
        if record:
            tags = {"source": suite.name, "scenario": name, "outcome": outcome.name.lower()}
            scene = replace(observation.scene(index, within=SENSOR_RANGE), id=f"{suite.name}-{seed}", tags=tags)
        results.append(EpisodeResult(seed, name, outcome, world.measures(index), decision_ms, scene))
    return results
