import gc
import weakref
from functools import cache

import numpy as np
import pytest

from foreroad.planning.despot import DespotSettings, despot

LISTEN, LEFT, RIGHT = range(3)
OPTIMUM = 4063900 / 209789


class Tiger:
    """A state is the tiger's door, 0 or 1."""

    actions, discount = 3, 0.95

    def __init__(self, scenarios, depth, seed):
        self.noise = np.random.default_rng(seed).random((scenarios, depth))

    def bounds(self, states, scenarios, depth):
        return np.full((*states.shape, 1), -20.0), np.full(states.shape, 28.5)  # listening for ever; knowing it now

    def step(self, states, scenarios, depth):
        noise = self.noise[scenarios, depth]
        anew, silence = (noise < 0.5).astype(int), np.zeros_like(states)
        rewards = [silence - 1.0, np.where(states == 0, -100.0, 10.0), np.where(states == 1, -100.0, 10.0)]
        return np.array([states, anew, anew]), np.array(rewards), np.array([states ^ (noise > 0.85), silence, silence])

    def expand(self, states, scenarios, depth):
        following, rewards, observations = self.step(states, scenarios, depth)
        return np.arange(3), following, rewards[..., None], observations, *self.bounds(following, scenarios, depth + 1)

    def default_action(self, states):
        return LISTEN


def tiger_action(lead, seed):
    """After `lead` more growls from the right than from the left."""
    states = (np.arange(2000) + 0.5 < 2000 / (1 + (0.15 / 0.85) ** lead)).astype(int)
    settings = DespotSettings(2000, depth=12, expansions=400, regularisation=0.01)
    return despot(Tiger(2000, 12, seed), states, settings).action


def test_tiger_is_solved():
    action = cache(tiger_action)
    assert [action(lead, 0) for lead in (0, 1, 2, -2)] == [LISTEN, LISTEN, LEFT, RIGHT]
    rng, returns = np.random.default_rng(0), np.zeros(1500)
    for episode in range(len(returns)):
        door, lead = rng.integers(2), 0
        for step in range(150):
            taken = action(lead, episode % 2)
            returns[episode] += 0.95**step * (-1 if taken == LISTEN else -100 if taken - 1 == door else 10)
            door, lead = (rng.integers(2), 0) if taken else (door, lead + 2 * (door ^ (rng.random() > 0.85)) - 1)
    assert abs(returns.mean() - OPTIMUM) < 1.96 * returns.std() / len(returns) ** 0.5 < 2


class Loose(Tiger):
    """With bounds that hold for single scenarios too, and a second factor for the tiger's bite."""

    def bounds(self, states, scenarios, depth):
        return np.full((*states.shape, 2), [-20.0, 0.0]), np.full(states.shape, 200.0)

    def expand(self, states, scenarios, depth):
        actions, following, rewards, observations, *bounds = super().expand(states, scenarios, depth)
        return actions, following, np.where(rewards == -100, [0.0, -100.0], rewards * [1, 0]), observations, *bounds


def brute_force(model, states, scenarios, depth, cost):
    """The best policy's regularised sum of returns over these scenarios, times its discount."""
    best = -20.0 * len(states) * 0.95**depth
    if depth == model.noise.shape[1]:
        return best
    for following, rewards, seen in zip(*model.step(states, scenarios, depth), strict=True):
        onward = sum(
            brute_force(model, following[seen == one], scenarios[seen == one], depth + 1, cost) for one in set(seen)
        )
        best = max(best, 0.95**depth * rewards.sum() - cost + onward)
    return best


class Misleading:
    def __init__(self):
        self.rng = np.random.default_rng(0)

    def prior(self, node):
        return np.array([0.0, 1.0, 0.0])

    def values(self, nodes):
        return self.rng.normal(0.0, 150.0, (len(nodes), 2))


@pytest.mark.parametrize("guide", [None, Misleading])
@pytest.mark.parametrize("cost", [0.0, 0.3])
def test_the_search_converges_to_brute_force_whatever_its_guide(cost, guide):
    model, states = Loose(12, 4, seed=3), np.arange(12) % 2
    settings = DespotSettings(12, depth=4, expansions=10_000, regularisation=cost, exploration=1000.0)
    found = despot(model, states, settings, guide and guide())
    exact = brute_force(model, states, np.arange(12), 0, 12 * cost) / 12
    assert found.expansions < 10_000
    assert exact > -19
    assert [found.root.lower, found.value.sum(), found.root.upper] == pytest.approx([exact] * 3, abs=1e-5)


@pytest.mark.parametrize("budget", [1, 5, 40])
def test_learned_values_stay_between_the_bounds_unless_clipping_is_off(budget):
    def holds(clipping):
        settings = DespotSettings(12, depth=6, expansions=budget, clipping=clipping)
        found = despot(Loose(12, 6, seed=1), np.arange(12) % 2, settings, Misleading())
        assert found.expansions == budget
        return all(
            one.lower - 1e-9 <= one.learned.sum() <= one.upper + 1e-9 for one in (found.root, *found.root.descendants())
        )

    assert (holds(True), holds(False)) == (True, False)


def test_factors_are_backed_up_apart_and_the_prior_steers_trials():
    states = np.array([1] * 19 + [0])
    found = despot(Loose(20, 1, seed=0), states, DespotSettings(20, depth=1, regularisation=0.0))
    assert (found.action, found.value.tolist()) == (LEFT, pytest.approx([9.5 - 19, -5.0]))
    guided = despot(Loose(20, 6, seed=0), states, DespotSettings(20, 6, expansions=2, exploration=1e4), Misleading())
    assert [branch.visits for branch in guided.root.branches] == [0, 1, 0]


def test_a_time_budget_that_has_run_out_still_gives_an_action():
    settings = DespotSettings(4, expansions=None, seconds=1e-9)
    assert despot(Loose(4, 11, seed=0), np.arange(4) % 2, settings).expansions == 1


def test_a_timed_search_frees_the_last_tree():
    settings = DespotSettings(4, expansions=3, seconds=60.0)
    gc.collect()
    first = weakref.ref(despot(Loose(4, 11, seed=0), np.arange(4) % 2, settings).root)
    assert first() is not None
    despot(Loose(4, 11, seed=0), np.arange(4) % 2, settings)
    assert first() is None
