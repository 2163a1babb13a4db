"""Scenario suites by name, and the seeds of their episodes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from foreroad.errors import InputError, unknown
from foreroad.scene.protocols import World
from foreroad.simulation.merge import merge_scenario
from foreroad.simulation.scenario import Scenario
from foreroad.simulation.world import TrafficWorld

Split = Literal["train", "validation", "test"]
SPLITS = ("train", "validation", "test")
EPISODES_PER_SEED = 1_000_000


@dataclass(frozen=True)
class Suite:
    name: str
    scenario: Callable[[int], Scenario]

    def world(self, seeds: Sequence[int]) -> World:
        return TrafficWorld([self.scenario(seed) for seed in seeds])


SUITES = {"merge": Suite("merge", merge_scenario)}


def find_suite(name: str) -> Suite:
    if name not in SUITES:
        raise unknown("suite", name, SUITES)
    return SUITES[name]


def episode_seeds(split: Split, seed: int, episodes: int) -> range:
    """No two splits share an episode, whatever their seeds: what was trained on is never scored."""
    if not 0 < episodes <= EPISODES_PER_SEED:
        raise InputError(f"episodes must be from 1 to {EPISODES_PER_SEED}, not {episodes}")
    if seed < 0:
        raise InputError(f"seed must be zero or more, not {seed}")
    first = (seed * len(SPLITS) + SPLITS.index(split)) * EPISODES_PER_SEED
    return range(first, first + episodes)
