"""DESPOT (Ye et al., 2017), with LeTS-Drive's guidance by learned priors (Cai and Hsu, V).

A node's `lower`, `learned` and `upper` are regularised weighted utilities: they carry its share of the scenarios and
its depth's discount, so a backup only sums. Rewards and learned values are vectors of factors, backed up apart.
"""

import gc
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from foreroad.errors import InputError, require_positive

CONVERGED = 1e-6
CLOCKS = {"wall": time.perf_counter, "cpu": time.thread_time}


class Model(Protocol):
    """A POMDP whose randomness depends only on a scenario's number and the depth. States are rows of an array."""

    actions: int
    discount: float

    def bounds(self, states: ndarray, scenarios: Int[ndarray, " scenario"], depth: int) -> tuple[ndarray, ndarray]:
        """The default policy's value [scenario, factor], and an upper bound [scenario]."""

    def expand(self, states: ndarray, scenarios: Int[ndarray, " scenario"], depth: int) -> tuple[ndarray, ...]:
        """The legal actions; and for each [action, scenario] the next state, the reward [factor], the observation, a
        whole number that is -1 where the scenario ends, and the next state's two `bounds`."""

    def default_action(self, states: ndarray) -> int: ...


class Guide(Protocol):
    def prior(self, node: "Node") -> Float[ndarray, " action"]: ...

    def values(self, nodes: Sequence["Node"]) -> Float[ndarray, "node factor"]: ...


@dataclass(frozen=True)
class DespotSettings:
    scenarios: int = 5
    depth: int = 11
    expansions: int | None = 12  # a budget that repeats exactly
    seconds: float | None = None  # a budget of time; whichever runs out first ends the search
    clock: Literal["wall", "cpu"] = "wall"
    target_gap: float = 0.95  # xi
    regularisation: float = 0.001  # lambda, for each node of a policy
    exploration: float = 8.0  # c, of the prior's bonus
    clipping: bool = True  # of learned values, between the bounds

    def __post_init__(self) -> None:
        budgets = [name for name in ("expansions", "seconds") if getattr(self, name) is not None]
        if not budgets:
            raise InputError("expansions or seconds must be given, as the search's budget")
        require_positive(self, "scenarios", "depth", *budgets)
        require_positive(self, "target_gap", "regularisation", "exploration", or_zero=True)
        if self.target_gap >= 1:
            raise InputError(f"target_gap must be below 1, not {self.target_gap}")


class Node:
    """A belief: the scenarios that have given the same observations."""

    def __init__(self, parent: "Node | None", states: ndarray, scenarios: ndarray, weight: float, scale: float) -> None:
        self.parent, self.states, self.scenarios = parent, states, scenarios
        self.depth: int = parent.depth + 1 if parent else 0
        self.weight, self.scale = weight, scale  # its share of the scenarios, and that times its discount
        self.branches: list[Branch] = []
        self.visits = 0

    def begin(self, default: Float[ndarray, " factor"], optimum: float, cost: float, is_last: bool) -> None:
        """From weighted bounds. `optimum` stays without regularisation."""
        self.default = self.learned = default
        self.floor = self.lower = sum(default.tolist())
        self.optimum = self.floor if is_last else max(self.floor, optimum)
        self.upper = max(self.floor, self.optimum - cost)

    def close(self) -> None:
        """Leave it to the default policy."""
        self.lower = self.upper = self.optimum = self.floor
        self.learned, self.branches = self.default, []

    def descendants(self) -> Iterator["Node"]:
        for branch in self.branches:
            for child in branch.children:
                yield child
                yield from child.descendants()


class Branch:
    """An action at a node. `reward` is weighted, and has paid the regularisation."""

    def __init__(self, action: int, reward: Float[ndarray, " factor"], prior: float) -> None:
        self.action, self.reward, self.gain, self.prior = action, reward, sum(reward.tolist()), prior
        self.children: list[Node] = []
        self.visits = 0

    def back_up(self, cost: float) -> None:
        self.lower, self.upper, self.optimum, self.learned = self.gain, self.gain, self.gain + cost, self.reward
        for child in self.children:
            self.lower, self.upper = self.lower + child.lower, self.upper + child.upper
            self.optimum, self.learned = self.optimum + child.optimum, self.learned + child.learned
        self.worth = sum(self.learned.tolist())


class Found(NamedTuple):
    action: int
    value: Float[ndarray, " factor"]  # learned with a guide, and otherwise the lower bound
    root: Node
    expansions: int


class _Search:
    def __init__(self, model: Model, settings: DespotSettings, guide: Guide | None, count: int, began: float) -> None:
        self.model, self.settings, self.guide, self.count = model, settings, guide, count
        self.expansions, self.deadline = 0, began + (settings.seconds or math.inf)
        self.clock, self.took = CLOCKS[settings.clock], 0.0  # seconds of the last expansion

    def has_budget(self) -> bool:
        return self.expansions < (self.settings.expansions or math.inf) and self.clock() + self.took < self.deadline

    def expand(self, node: Node) -> None:
        settings, discount, began = self.settings, self.model.discount, self.clock()
        actions, states, rewards, observations, lower, upper = self.model.expand(
            node.states, node.scenarios, node.depth
        )
        unit = discount**node.depth / self.count
        rewards = rewards.sum(1) * unit
        rewards[:, 0] -= settings.regularisation
        priors = np.ones(len(actions)) if self.guide is None else self.guide.prior(node)[actions] + 1e-12
        node.branches = list(map(Branch, actions.tolist(), rewards, (priors / priors.sum()).tolist()))
        rows, columns = np.nonzero(observations >= 0)
        order = np.lexsort((observations[rows, columns], rows))
        rows, columns = rows[order], columns[order]
        seen, children = observations[rows, columns], []
        if len(rows):
            starts = np.flatnonzero(np.r_[True, (rows[1:] != rows[:-1]) | (seen[1:] != seen[:-1])])
            lower, upper = (np.add.reduceat(one[rows, columns], starts) * unit * discount for one in (lower, upper))
            states, scenarios, edges = states[rows, columns], node.scenarios[columns], [*starts.tolist(), len(rows)]
            for first, end, default, optimum in zip(edges, edges[1:], lower, upper.tolist(), strict=False):
                size = end - first
                child = Node(node, states[first:end], scenarios[first:end], size / self.count, size * unit * discount)
                child.begin(default, optimum, settings.regularisation, child.depth >= settings.depth)
                node.branches[rows[first]].children.append(child)
                children.append(child)
        if self.guide is not None and children:
            for child, value in zip(children, self.guide.values(children), strict=True):
                child.learned = self._clipped(child, value * child.scale)
        for branch in node.branches:
            branch.back_up(settings.regularisation)
        self.expansions, self.took = self.expansions + 1, self.clock() - began

    def _clipped(self, node: Node, value: Float[ndarray, " factor"]) -> Float[ndarray, " factor"]:
        """Equation 6. Above the upper bound, the first factor gives up the excess."""
        total = sum(value.tolist())
        if self.settings.clipping and total < node.lower:
            return node.default
        if self.settings.clipping and total > node.upper:
            value[0] -= total - node.upper
        return value

    def back_up(self, node: Node) -> None:
        if node.branches:
            node.lower = max(node.floor, *(branch.lower for branch in node.branches))
            node.upper = max(node.floor, *(branch.upper for branch in node.branches))
            node.optimum = max(node.floor, *(branch.optimum for branch in node.branches))
            best = max(node.branches, key=lambda branch: branch.worth)
            node.learned = node.default if best.worth < node.floor and self.settings.clipping else best.learned

    def is_blocked(self, node: Node) -> bool:
        """Whether no policy through this node can pay for its size at some ancestor."""
        ancestor: Node | None = node
        while ancestor is not None and self.settings.regularisation:
            if ancestor.optimum - ancestor.floor <= self.settings.regularisation * (node.depth - ancestor.depth + 1):
                return True
            ancestor = ancestor.parent
        return False

    def trial(self, root: Node, bonus: float) -> None:
        node, path, target = root, [], self.settings.target_gap * (root.upper - root.lower)

        def excess(node: Node) -> float:
            return node.upper - node.lower - target * node.weight

        while excess(node) > 0 and node.upper - node.lower > CONVERGED * node.weight:
            if node is not root and self.is_blocked(node):
                node.close()
                break
            if not node.branches:
                if not self.has_budget():
                    break
                self.expand(node)
            node.visits += 1
            reach = bonus * node.weight * math.sqrt(node.visits)  # Equation 4
            branch = max(node.branches, key=lambda one: one.upper + reach * one.prior / math.sqrt(one.visits + 1))
            branch.visits += 1
            path.append((node, branch))
            if not branch.children:
                break
            node = max(branch.children, key=excess)
        for node, branch in reversed(path):
            branch.back_up(self.settings.regularisation)
            self.back_up(node)


@contextmanager
def _without_collection() -> Iterator[None]:
    """A full garbage collection near the deadline would pass it."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_without_collection()
def despot(
    model: Model, states: ndarray, settings: DespotSettings, guide: Guide | None = None, began: float | None = None
) -> Found:
    """Search from one state for each scenario. `began` is when the time budget did, on the settings' clock.

    Every second trial goes without the prior's bonus, which is what makes a guided search converge.
    """
    search = _Search(model, settings, guide, len(states), CLOCKS[settings.clock]() if began is None else began)
    if settings.seconds is not None:
        gc.collect(1)  # Free the last tree within the budget. Trees that pile up are freed as a search ends, past it.
    root = Node(None, states, np.arange(len(states)), 1.0, 1.0)
    lower, upper = model.bounds(states, root.scenarios, 0)
    root.begin(lower.mean(0), float(upper.mean()), settings.regularisation, False)
    search.expand(root)
    search.back_up(root)
    trials = 0
    while root.upper - root.lower > CONVERGED and search.has_budget():
        search.trial(root, settings.exploration if guide is not None and trials % 2 == 0 else 0.0)
        trials += 1
    best = max(root.branches, key=lambda branch: branch.worth)
    action = model.default_action(states) if root.learned is root.default else best.action
    return Found(action, root.learned, root, search.expansions)
