"""The episode runner."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from foreroad.console import Progress
from foreroad.errors import unknown
from foreroad.logs.shards import Shards, write_shards
from foreroad.policies.rule_based import RULE_BASED
from foreroad.scene.protocols import Outcome, Policy
from foreroad.scene.scene import Scene
from foreroad.simulation.suites import Split, Suite, episode_seeds, find_suite

SENSOR_RANGE = 75.0  # m around the ego that a log keeps
BATCH = 20


@dataclass(frozen=True, eq=False)
class EpisodeResult:
    seed: int
    scenario: str
    outcome: Outcome
    measures: dict[str, float]
    decision_ms: float  # the policy's time per decision and world, its controller included
    scene: Scene | None = None


def run_episodes(
    policy: Policy,
    suite: Suite,
    seeds: Sequence[int],
    record: bool = False,
    label: str | None = None,
    batch: int = BATCH,
) -> Iterator[EpisodeResult]:
    """One episode for each seed, in order. With a `label`, progress is shown."""
    with Progress(label or "", len(seeds), show=label is not None) as progress:
        for start in range(0, len(seeds), batch):
            chunk = seeds[start : start + batch]
            world, busy, decisions, steps = suite.world(chunk), 0.0, 0, 0
            policy.reset(chunk)
            while (observation := world.observe()).running.any():
                began = time.perf_counter()
                actions = policy.act(observation)
                busy += time.perf_counter() - began
                decisions += int(observation.running.sum()) * (
                    steps % max(1, round(policy.period / observation.dt)) == 0
                )
                steps += 1
                world.step(actions)
                progress.advance(int(observation.running.sum() - (world.outcome == Outcome.RUNNING).sum()))
            for index, seed in enumerate(chunk):
                outcome, name, scene = Outcome(world.outcome[index]), world.names[index], None
                if record:
                    tags = {"source": suite.name, "scenario": name, "outcome": outcome.name.lower()}
                    scene = replace(observation.scene(index, within=SENSOR_RANGE), id=f"{suite.name}-{seed}", tags=tags)
                yield EpisodeResult(seed, name, outcome, world.measures(index), 1e3 * busy / max(decisions, 1), scene)


def generate(
    suite: str, episodes: int, out: Path, seed: int = 0, split: Split = "train", policy: str = "data_policy"
) -> Shards:
    """Record a rule-based driver's episodes as shards."""
    if policy not in RULE_BASED:
        raise unknown("policy", policy, RULE_BASED)
    seeds, outcomes = episode_seeds(split, seed, episodes), {}
    results = run_episodes(RULE_BASED[policy](), find_suite(suite), seeds, record=True, label="generate", batch=100)

    def scenes() -> Iterator[Scene]:
        for result in results:
            assert result.scene is not None
            outcomes[result.outcome.name.lower()] = outcomes.get(result.outcome.name.lower(), 0) + 1
            yield result.scene

    origin = {"suite": suite, "policy": policy, "split": split, "seed": seed, "outcomes": outcomes}
    return write_shards(scenes(), out, notes=lambda: {"generated": origin})
