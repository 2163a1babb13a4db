"""The episode runner."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from foreroad.console import Progress
from foreroad.errors import unknown
from foreroad.logs.shard_writing import write_shards
from foreroad.logs.shards import Shards
from foreroad.parallel import default_workers, forked_map
from foreroad.policies.rule_based import RULE_BASED
from foreroad.scene.protocols import Outcome, Policy
from foreroad.scene.scene import Scene
from foreroad.simulation.suites import Split, Suite, find_suite

SENSOR_RANGE = 75.0  # m around the ego that a log keeps
BATCH = 5


@dataclass(frozen=True, eq=False)
class EpisodeResult:
    seed: int
    scenario: str
    outcome: Outcome
    measures: dict[str, float]
    decision_ms: float  # the policy's median time per decision and world, its controller included
    scene: Scene | None = None


def run_episodes(
    policy: Policy,
    suite: Suite,
    seeds: Sequence[int],
    record: bool = False,
    label: str | None = None,
    batch: int = BATCH,
    workers: int = 1,
) -> Iterator[EpisodeResult]:
    """One episode for each seed, in order. With a `label`, progress is shown. `workers` needs a policy on the CPU."""
    batch = batch if suite.scenario else 1  # other simulators step one episode at a time
    chunks = [seeds[start : start + batch] for start in range(0, len(seeds), batch)]
    with Progress(label or "", len(seeds), show=label is not None) as progress:
        if workers > 1 and chunks:
            suite.world(seeds[:1]).step(np.zeros((1, 2)))  # compiles the simulator once, for all workers
        for results in forked_map(lambda chunk: _run_batch(policy, suite, chunk, record), chunks, workers):
            progress.advance(len(results))
            yield from results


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
) -> Shards:
    """Record a rule-based driver's episodes as shards."""
    if policy not in RULE_BASED:
        raise unknown("policy", policy, RULE_BASED)
    found = find_suite(suite)
    seeds = found.seeds(split, seed, episodes)
    outcomes: Counter[str] = Counter()
    results = run_episodes(
        RULE_BASED[policy](),
        found,
        seeds,
        record=True,
        label="generate",
        batch=50,
        workers=default_workers(),
    )

    def scenes() -> Iterator[Scene]:
        for result in results:
            assert result.scene is not None
            outcomes[result.outcome.name.lower()] += 1
            yield result.scene

    origin = {"suite": suite, "policy": policy, "split": split, "seed": seed, "outcomes": outcomes}
    return write_shards(scenes(), out, notes=lambda: {"generated": origin})
