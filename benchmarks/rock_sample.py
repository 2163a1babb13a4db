"""RockSample(7,8), for our DESPOT and for pomdp-py's POMCP. Both get the exact belief, and default to east."""

import random
from collections.abc import Callable
from statistics import fmean
from typing import Any

import numpy as np
import pomdp_py

from foreroad.evaluation.closed_loop import mean_interval
from foreroad.planning.despot import DespotSettings, despot

SIZE, START, DISCOUNT, STEPS = 7, (0, 3), 0.95, 60
ROCKS = ((2, 0), (0, 1), (3, 1), (6, 3), (2, 4), (3, 4), (5, 5), (1, 6))
MOVES, EAST, SAMPLE = ((0, 1), (1, 0), (0, -1), (-1, 0)), 1, 4  # the actions after SAMPLE check a rock
CELLS, SETS = SIZE * SIZE, 1 << len(ROCKS)  # a state is cell * SETS + the good rocks' bits, and -1 after the exit
SCENARIOS = 200


def tables() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By action and state: the next state, the reward, and the chance of seeing `good`."""
    cell, good = np.divmod(np.arange(CELLS * SETS), SETS)
    x, y = np.divmod(cell, SIZE)
    following = np.tile(np.arange(CELLS * SETS), (SAMPLE + 1 + len(ROCKS), 1))
    rewards, chances = np.zeros((2, *following.shape))
    for action, (dx, dy) in enumerate(MOVES):
        inside = (x + dx >= 0) & (x + dx < SIZE) & (y + dy >= 0) & (y + dy < SIZE)
        following[action] = np.where(
            inside, following[action] + (dx * SIZE + dy) * SETS, -1 if action == EAST else following[action]
        )
        rewards[action] = ~inside * (10 if action == EAST else -100)
    rewards[SAMPLE] = -100
    for rock, (rock_x, rock_y) in enumerate(ROCKS):
        here, is_good = (x == rock_x) & (y == rock_y), good >> rock & 1
        rewards[SAMPLE, here], following[SAMPLE, here] = 20 * is_good[here] - 10, following[SAMPLE, here] & ~(1 << rock)
        accuracy = (1 + 2 ** (-np.hypot(x - rock_x, y - rock_y) / 20)) / 2
        chances[SAMPLE + 1 + rock] = np.where(is_good, accuracy, 1 - accuracy)
    return following, rewards, chances


FOLLOWING, REWARDS, CHANCES = tables()
EASTWARDS = np.append(10 * DISCOUNT ** (SIZE - 1 - np.arange(CELLS * SETS) // SETS // SIZE), 0.0)
SEEING = np.zeros(CELLS * SETS + 1)  # the value with all rocks known
for _ in range(80):
    SEEING[:-1] = (REWARDS + DISCOUNT * SEEING[FOLLOWING]).max(0)


class Ours:
    actions, discount = len(REWARDS), DISCOUNT

    def __init__(self, rng: np.random.Generator) -> None:
        self.noise = rng.random((SCENARIOS, STEPS))

    def bounds(self, states: np.ndarray, scenarios: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray]:
        return EASTWARDS[states][..., None], SEEING[states]

    def expand(self, states: np.ndarray, scenarios: np.ndarray, depth: int) -> tuple[np.ndarray, ...]:
        legal = np.flatnonzero(REWARDS[:, states[0]] > -100)
        following, rewards, chances = (table[legal[:, None], states] for table in (FOLLOWING, REWARDS, CHANCES))
        seen = np.where(following < 0, -1, self.noise[scenarios, depth] < chances)
        return legal, following, rewards[..., None], seen, *self.bounds(following, scenarios, depth + 1)

    def default_action(self, states: np.ndarray) -> int:
        return EAST


def numbered(kind: type) -> type:
    def start(self: Any, number: int) -> None:
        self.number = number

    same = {"__hash__": lambda self: self.number, "__eq__": lambda self, other: self.number == other.number}
    return type(f"Numbered{kind.__name__}", (kind,), {"__init__": start, **same})


State, Action, Seen = map(numbered, (pomdp_py.State, pomdp_py.Action, pomdp_py.Observation))
ACTIONS, SEEN = [Action(number) for number in range(len(REWARDS))], [Seen(0), Seen(1)]
LISTS = [table.T.tolist() for table in (FOLLOWING, REWARDS, CHANCES)]


class Theirs(pomdp_py.BlackboxModel):
    def sample(self, state: Any, action: Any) -> tuple[Any, Any, float, int]:
        if state.number < 0:
            return state, SEEN[0], 0.0, STEPS
        following, reward, chance = (table[state.number][action.number] for table in LISTS)
        return State(following), SEEN[random.random() < chance], reward, 1


class Eastwards(pomdp_py.RolloutPolicy):
    def get_all_actions(self, state: Any = None, history: Any = None) -> list[Any]:
        return [one for one in ACTIONS if state.number < 0 or LISTS[1][state.number][one.number] > -100]

    def rollout(self, state: Any, history: Any = None) -> Any:
        return ACTIONS[EAST]


def play(choose: Callable[[np.ndarray, np.random.Generator], int], seed: int) -> float:
    rng, own, total = np.random.default_rng(seed), np.random.default_rng([seed, 1]), 0.0
    states, belief = (START[0] * SIZE + START[1]) * SETS + np.arange(SETS), np.full(SETS, 1 / SETS)
    truth = rng.integers(SETS)
    for step in range(STEPS):
        action = choose(
            states[np.searchsorted(belief.cumsum()[:-1], (own.random() + np.arange(SCENARIOS)) / SCENARIOS)], own
        )
        total, chances = total + DISCOUNT**step * REWARDS[action, states[truth]], CHANCES[action, states]
        belief *= chances if rng.random() < chances[truth] else 1 - chances
        states, belief = FOLLOWING[action, states], belief / belief.sum()
        if states[truth] < 0:
            break
    return float(total)


def play_both(episodes: int, seconds: float) -> dict[str, Any]:
    def ours(states: np.ndarray, rng: np.random.Generator) -> int:
        return despot(Ours(rng), states, DespotSettings(SCENARIOS, STEPS, None, seconds, regularisation=0.01)).action

    def theirs(states: np.ndarray, rng: np.random.Generator) -> int:
        policy = Eastwards()
        agent = pomdp_py.Agent(pomdp_py.Particles(list(map(State, states.tolist()))), policy, blackbox_model=Theirs())
        planner = pomdp_py.POMCP(
            max_depth=STEPS,
            planning_time=seconds,
            num_sims=-1,
            discount_factor=DISCOUNT,
            exploration_const=10,
            rollout_policy=policy,
        )
        return planner.plan(agent).number

    random.seed(0)
    figures: dict[str, Any] = {}
    for name, choose in (("despot", ours), ("pomcp", theirs)):
        returns = [play(choose, seed) for seed in range(episodes)]
        figures[f"rock_sample_{name}"] = [round(one, 2) for one in (fmean(returns), *(mean_interval(returns) or ()))]
    return figures
