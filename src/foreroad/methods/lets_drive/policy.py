"""Drives by belief tree search, from observations alone. It needs no torch unless it is given priors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray
from scipy.spatial import KDTree

from foreroad.errors import InputError, require_positive, require_share
from foreroad.jit import Records
from foreroad.methods.lets_drive.belief import Belief
from foreroad.methods.lets_drive.lockstep import Priors, Sketch, in_lockstep
from foreroad.methods.lets_drive.pomdp import (
    KEEP,
    MAINTAIN,
    CrowdModel,
    NextLanes,
    controls,
    follow_lane,
    neighbour,
    place_ego,
)
from foreroad.methods.lets_drive.sketch import AGENTS, FRAMES, PIECE, lines_near, sketch
from foreroad.planning.despot import CLOCKS, DespotSettings, Found, Node, despot
from foreroad.policies.reporting import Reporting
from foreroad.scene.geometry import norm
from foreroad.scene.protocols import Observation
from foreroad.simulation.crowd.movers import change_lane, new_movers
from foreroad.simulation.crowd.rewards import PERIOD
from foreroad.simulation.engine.lane_graph import LaneGraph, lane_pieces, pack

# Drive by the search's best action, by the softmax of its values, or by a draw from the policy network.
Behaviour = Literal["greedy", "sampling", "on_policy"]
MOST_EXPANDED = 500_000  # scenarios times expansions; each takes about 18 kB of the tree


@dataclass(frozen=True)
class CrowdPlanner(DespotSettings):
    """Sets the search through a crowd. It has the keys of `DespotSettings` too.

    Args:
        agents: How many of the nearest others are in the state, 20 at most.
        heed_rollouts: Whether a collision of the default policy counts until the search finds a way round it, whatever
            the value network expects.
        caution: The weight of the learned collision factor. Its labels are a search's, and most that a search fears
            never happens.
        speed_share: The share of the speed limit that the ego wants, and never exceeds.
    """

    agents: int = 20
    heed_rollouts: bool = True
    caution: float = 1.0
    speed_share: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "agents")
        require_positive(self, "caution", or_zero=True)
        require_share(self, "speed_share", or_zero=False)
        if self.agents >= AGENTS:
            raise InputError(f"agents must be at most {AGENTS - 1}, which the networks see, not {self.agents}")
        if self.seconds is None and self.scenarios * (self.expansions or 0) > MOST_EXPANDED:
            raise InputError(
                f"scenarios times expansions must be at most {MOST_EXPANDED:,}, not {self.scenarios} times "
                f"{self.expansions}: memory grows with it"
            )


class Situation(NamedTuple):
    """Holds a belief to search from, real or imagined, as sampled states with their map and recent past."""

    graph: LaneGraph
    next_lanes: NextLanes
    states: Records  # [scenario, mover]
    past: Records  # [frame, mover]: the frames before it, the latest first
    lines: Float[ndarray, "piece 5"]

    def history(self, node: Node | None) -> Records:
        """Return a node's latest frames [frame, mover], the latest first, by its first scenario. None is the root."""
        frames: list[Records] = []
        while node is not None and node.parent is not None and len(frames) < FRAMES:
            frames.append(node.states[0])
            node = node.parent
        return np.stack([*frames, self.states[0], *self.past][:FRAMES], dtype=self.states.dtype)

    def sketch(self, nodes: Sequence[Node | None] = (None,)) -> Sketch:
        """Return the networks' inputs for nodes that are siblings, or by default for the root."""
        histories = self.history(nodes[0])[None].repeat(len(nodes), 0)
        for row, node in enumerate(nodes[1:], 1):
            assert node is not None
            histories[row, 0] = node.states[0]
        return sketch(histories, self.lines)

    def model(self, depth: int, rng: np.random.Generator) -> CrowdModel:
        """Return the POMDP to search, with new random numbers for `depth` steps of each scenario."""
        return CrowdModel(
            self.graph, self.next_lanes, rng.normal(size=(len(self.states), depth, self.states.shape[1], 3))
        )

    def legal(self) -> Bool[ndarray, " action"]:
        """Return which actions the ego may take."""
        return CrowdModel(self.graph, self.next_lanes, np.zeros((0, 0, 0, 3))).legal(self.states[0])

    def imagined(self, node: Node) -> "Situation":
        """Return the situation at a node of the tree, with its states repeated to the full number of scenarios."""
        return self._replace(states=np.resize(node.states, self.states.shape), past=self.history(node)[1:])

    def search(
        self, settings: CrowdPlanner, priors: Priors | None, rng: np.random.Generator, began: float | None = None
    ) -> Found:
        """Search with DESPOT, guided by any `priors`. A budget of time counts from `began`, on the planner's clock."""
        guide = None if priors is None else _Guide(self, priors, settings)
        return despot(self.model(settings.depth, rng), self.states, settings, guide, began)


class _Guide(NamedTuple):
    situation: Situation
    priors: Priors
    settings: CrowdPlanner

    def prior(self, node: Node) -> Float[ndarray, " action"]:
        return self.priors.probabilities(self.situation.sketch([node]))[0]

    def values(self, nodes: Sequence[Node]) -> Float[ndarray, "node 2"]:
        values = self.priors.values(self.situation.sketch(nodes)) * (1.0, self.settings.caution)
        if self.settings.heed_rollouts:
            values[:, 1] = np.minimum(values[:, 1], [node.default[1] / node.scale for node in nodes])
        return values


class CrowdDecision(NamedTuple):
    """Holds what a `CrowdPolicy` reports of a decision."""

    step: int
    belief: Belief  # the tracker's own, which later decisions change
    situation: Situation
    rng: np.random.Generator
    began: float  # on the planner's clock
    action: int
    found: Found | None  # the search, if there was one
    seed: int  # of the episode
    priors: Priors | None  # for any further search during the report


def _next_lanes(graph: LaneGraph, route: Float[ndarray, "point 4"]) -> NextLanes:
    """At each fork, the lane that ends nearest to the route."""
    ends = graph.points[graph.lanes["end_point"] - 1]
    misfit = KDTree(route[:, :2]).query(np.column_stack([ends["x"], ends["y"]]))[0]
    forks = (graph.successors[lane["first_successor"] : lane["end_successor"]] for lane in graph.lanes)
    return np.array([fork[misfit[fork].argmin()] if len(fork) else -1 for fork in forks], np.int64)


class _Driver:
    """One episode's belief, and the lane that the ego means to be in."""

    def __init__(self, observation: Observation, world: int, settings: CrowdPlanner) -> None:
        road, route = observation.roads[world], observation.routes[world]
        self.graph, self.lines = pack(road), lane_pieces(road, PIECE)
        self.settings, self.route, self.next_lanes = settings, route, _next_lanes(self.graph, route)
        self.belief, self.ego = Belief(self.graph), self._seen(observation, world, [0], 0)
        place_ego(self.graph, self.ego[0], np.flatnonzero(self.graph.lanes["drivable"]))
        self.decided, self.pedal = -1, 0

    def _seen(self, observation: Observation, world: int, ids: Sequence[int], ago: int) -> Records:
        tracks = observation.tracks[world, max(0, observation.step[world] - ago), ids]
        movers = new_movers(len(ids))
        movers["x"], movers["y"], heading, movers["speed"], movers["present"] = tracks.T
        movers["cos"], movers["sin"], movers["kind"] = np.cos(heading), np.sin(heading), observation.kind[world, ids]
        movers["length"], movers["width"] = observation.size[world, ids].T
        return movers

    def follow(self, observation: Observation, world: int) -> None:
        ego, (x, y, heading, speed, _) = self.ego[0], observation.now(world)[0].tolist()
        ego["x"], ego["y"], ego["cos"], ego["sin"], ego["speed"] = x, y, np.cos(heading), np.sin(heading), speed
        follow_lane(self.graph, self.next_lanes, ego, speed * observation.dt)

    def situation(self, observation: Observation, world: int, rng: np.random.Generator) -> Situation:
        now, step, ego = observation.now(world), int(observation.step[world]), self.ego[0]
        ego["desired"] = self.settings.speed_share * self.route[norm(self.route[:, :2] - now[0, :2]).argmin(), 3]
        ahead = now[0, :2] + ego["speed"] * np.array([ego["cos"], ego["sin"]])
        distance = np.where(now[:, 4] > 0, norm(now[:, :2] - ahead), np.inf)
        distance[0] = -1.0
        ids = [agent for agent in distance.argsort(kind="stable")[: self.settings.agents + 1].tolist() if now[agent, 4]]
        stride = round(PERIOD / observation.dt)
        frames = np.stack([self._seen(observation, world, ids, frame * stride) for frame in range(FRAMES)])
        frames[0, 0] = ego
        self.belief.update(ids, frames[0], (step - self.decided) * observation.dt)
        self.decided, states = step, self.belief.sample(self.settings.scenarios, rng)
        return Situation(self.graph, self.next_lanes, states, frames[1:], lines_near(self.lines, ego))

    def take(self, action: int) -> None:
        decision, self.pedal = divmod(action, 3)
        if decision != KEEP and (lane := neighbour(self.graph, self.ego[0], decision)) >= 0:
            change_lane(self.graph, self.ego[0], lane)


class CrowdPolicy(Reporting[CrowdDecision]):
    """Drives by tracking a belief and searching from it at each decision, as a `Policy`.

    Args:
        settings: The search's size and budget.
        priors: The networks that guide the search. Without them it is plain DESPOT.
        behaviour: Picks the search's best action (`greedy`), or draws from the softmax of the root's values
            (`sampling`) or from the policy network (`on_policy`).
    """

    period = PERIOD

    def __init__(
        self, settings: CrowdPlanner = CrowdPlanner(), priors: Priors | None = None, behaviour: Behaviour = "greedy"
    ) -> None:
        self.settings, self.priors, self.behaviour = settings, priors, behaviour
        self.reset([])

    @property
    def on_cpu(self) -> bool:
        """Return whether it decides on the CPU."""
        return self.priors is None or self.priors.on_cpu

    @property
    def batches(self) -> bool:
        """Return whether searches can share the networks' batches. One with a budget of time cannot wait for others."""
        return self.priors is not None and self.settings.seconds is None

    def _decide(
        self, situation: Situation, priors: Priors | None, rng: np.random.Generator, began: float
    ) -> tuple[int, Found | None]:
        found = situation.search(self.settings, priors, rng, began)
        if self.behaviour == "greedy":
            return found.action, found
        actions, scores = np.array([(branch.action, branch.worth) for branch in found.root.branches]).T
        if self.behaviour == "on_policy" and priors is not None:
            scores = np.log(priors.probabilities(situation.sketch())[0, actions.astype(int)] + 1e-12)
        return int(actions[(scores + rng.gumbel(size=len(scores))).argmax()]), found

    def reset(self, seeds: Sequence[int]) -> None:
        """Forget all beliefs, and begin the episodes of `seeds`."""
        self._seeds = list(seeds)
        self._drivers: dict[int, _Driver] = {}

    def restart(self, world: int, seed: int) -> None:
        """Forget one world's belief, and begin the episode of `seed` in its place."""
        self._seeds[world] = seed
        self._drivers.pop(world, None)

    def act(self, observation: Observation) -> Float[ndarray, "world 2"]:
        """Decide in the worlds that are due, and return each world's acceleration and steering angle."""
        for world in self._due(observation):
            self._take_turn(observation, world, self.priors)
        return self._controls(observation)

    def act_together(self, observation: Observation) -> Float[ndarray, "world 2"]:
        """Return what `act` would, but for rounding. The worlds search in lockstep, and share the networks' batches."""
        assert self.priors is not None
        in_lockstep([partial(self._take_turn, observation, world) for world in self._due(observation)], self.priors)
        return self._controls(observation)

    def _due(self, observation: Observation) -> list[int]:
        """Follow every ego to where it is now, and list the worlds that have to decide."""
        due = []
        for world in np.flatnonzero(observation.running).tolist():
            if world not in self._drivers:
                self._drivers[world] = _Driver(observation, world, self.settings)
            driver = self._drivers[world]
            driver.follow(observation, world)
            if driver.decided < 0 or (observation.step[world] - driver.decided) * observation.dt >= PERIOD - 1e-6:
                due.append(world)
        return due

    def _take_turn(self, observation: Observation, world: int, priors: Priors | None) -> None:
        driver, step, began = self._drivers[world], int(observation.step[world]), CLOCKS[self.settings.clock]()
        rng = np.random.default_rng([self._seeds[world], 2, step])
        situation = driver.situation(observation, world, rng)
        action, found = self._decide(situation, priors, rng, began)
        self._report(
            CrowdDecision(step, driver.belief, situation, rng, began, action, found, self._seeds[world], priors)
        )
        driver.take(action)

    def _controls(self, observation: Observation) -> Float[ndarray, "world 2"]:
        actions = np.zeros((len(observation.running), 2))
        for world in np.flatnonzero(observation.running).tolist():
            driver = self._drivers[world]
            actions[world] = controls(driver.graph, driver.next_lanes, driver.ego[0], driver.pedal, observation.dt)
        return actions


class NetworkPolicy(CrowdPolicy):
    """Takes the legal action that the policy network finds most probable, without a search."""

    def _decide(
        self, situation: Situation, priors: Priors | None, rng: np.random.Generator, began: float
    ) -> tuple[int, None]:
        assert priors is not None
        return int(np.where(situation.legal(), priors.probabilities(situation.sketch())[0], -1).argmax()), None


class HoldingSpeed(CrowdPolicy):
    """Keeps its lane and its speed, whatever happens: the trivial reference of the highway benchmark."""

    def _decide(
        self, situation: Situation, priors: Priors | None, rng: np.random.Generator, began: float
    ) -> tuple[int, None]:
        return 3 * KEEP + MAINTAIN, None
