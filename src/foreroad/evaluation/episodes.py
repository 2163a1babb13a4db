"""The episode runner."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from foreroad.console import Progress
from foreroad.errors import InputError, unknown
from foreroad.evaluation.playing import play
from foreroad.evaluation.sac_replay import sac_replay
from foreroad.logs.episode_shards import write_episodes
from foreroad.logs.shard_writing import write_shards
from foreroad.parallel import default_workers, forked_map
from foreroad.policies.rule_based import RULE_BASED
from foreroad.scene.episode import Agent, Episode, Spaces
from foreroad.scene.protocols import Outcome, Policy
from foreroad.scene.scene import Scene
from foreroad.simulation.suites import Split, Suite, find_suite

SENSOR_RANGE = 75.0  # m around the ego that a log keeps
BATCH = 5
SAC = "sac"  # a data policy that learns as it goes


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


def built_in(name: str, suite: Suite) -> Policy | Agent:
    if suite.task is not None:
        return suite.task.agent(name)
    if name not in RULE_BASED:
        raise InputError(f"{suite.name}: {unknown('policy', name, RULE_BASED)}")
    return RULE_BASED[name]()


def check_fit(spaces: Spaces | None, suite: Suite) -> None:
    """That a policy with these spaces, or one of scenes without any, can act in the suite."""
    if suite.task is None and spaces is not None:
        raise InputError(f"{suite.name} is driven from scenes, and this policy has {spaces}")
    if suite.task is not None and not (spaces and spaces.fits(suite.task.spaces)):
        raise InputError(
            f"{suite.name} has {suite.task.spaces}, and this policy {f'has {spaces}' if spaces else 'needs scenes'}"
        )


def run_episodes(
    policy: Any,
    suite: Suite,
    seeds: Sequence[int],
    record: bool = False,
    label: str | None = None,
    batch: int = BATCH,
    workers: int = 1,
) -> Iterator[EpisodeResult]:
    """One episode for each seed, in order. With a `label`, progress is shown. `workers` needs a policy on the CPU."""
    if hasattr(policy, "spaces") or hasattr(policy, "period"):
        check_fit(getattr(policy, "spaces", None), suite)
    batch = batch if suite.scenario or suite.task else 1  # other simulators step one episode at a time
    run = _run_batch if suite.task is None else _play_batch
    chunks = [seeds[start : start + batch] for start in range(0, len(seeds), batch)]
    with Progress(label or "", len(seeds), show=label is not None) as progress:
        if workers > 1 and chunks and suite.task is None:
            suite.world(seeds[:1]).step(np.zeros((1, 2)))  # compiles the simulator once, for all workers
        for results in forked_map(lambda chunk: run(policy, suite, chunk, record), chunks, workers):
            progress.advance(len(results))
            yield from results


def _play_batch(agent: Agent, suite: Suite, seeds: Sequence[int], record: bool) -> list[EpisodeResult]:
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


def _run_batch(policy: Policy, suite: Suite, seeds: Sequence[int], record: bool) -> list[EpisodeResult]:
    world, timings, steps = suite.world(seeds), [], 0
    policy.reset(seeds)
    while (observation := world.observe()).running.any():
        if steps % max(1, round(policy.period / observation.dt)) == 0:
            timings.append(0.0)
        began = time.perf_counter()
        actions = policy.act(observation)
        timings[-1] += (time.perf_counter() - began) / observation.running.sum()
        world.step(actions)
        steps += 1
    results, decision_ms = [], 1e3 * float(np.median(timings or [0.0]))
    for index, seed in enumerate(seeds):
        outcome, name, scene = Outcome(world.outcome[index]), world.names[index], None
        if record:
            tags = {"source": suite.name, "scenario": name, "outcome": outcome.name.lower()}
            scene = replace(observation.scene(index, within=SENSOR_RANGE), id=f"{suite.name}-{seed}", tags=tags)
        results.append(EpisodeResult(seed, name, outcome, world.measures(index), decision_ms, scene))
    return results


def generate(
    suite: str, episodes: int, out: Path, seed: int = 0, split: Split = "train", policy: str = "data_policy"
) -> Any:
    """Record a built-in policy's episodes as shards: of scenes, or in a task, of episodes."""
    found = find_suite(suite)
    seeds, task = found.seeds(split, seed, episodes), found.task
    outcomes: Counter[str] = Counter()
    origin = {"generated": {"suite": suite, "policy": policy, "split": split, "seed": seed, "outcomes": outcomes}}
    if task is not None and policy == SAC:
        return write_episodes(sac_replay(task, seeds), task.spaces, out, notes=lambda: origin)
    results = run_episodes(built_in(policy, found), found, seeds, True, "generate", batch=50, workers=default_workers())

    def recorded() -> Iterator[Any]:
        for result in results:
            outcomes[result.ending] += 1
            yield result.scene or result.episode

    if task is not None:
        return write_episodes(recorded(), task.spaces, out, notes=lambda: origin)
    return write_shards(recorded(), out, notes=lambda: origin)
