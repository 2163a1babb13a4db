"""Scores goal inference on paths through the shipped scenes (Kondic thesis, 4.4), and on recorded road users."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Annotated, Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from foreroad.console import Progress
from foreroad.errors import InputError, naming, require_positive
from foreroad.evaluation.closed_loop import mean_interval
from foreroad.logs.shards import Shards
from foreroad.methods.goal_inference.costs import PathCost, PathModel, evenly
from foreroad.methods.goal_inference.goals import (
    FilterSettings,
    GoalInference,
    GoalMethod,
    Posterior,
    SmcImp,
    brier,
    goal_inference,
)
from foreroad.methods.goal_inference.laplace import Laplace, LaplaceSettings
from foreroad.methods.goal_inference.layouts import Layout, read_layout
from foreroad.methods.goal_inference.polygons import points_in
from foreroad.methods.goal_inference.roads import STEP, RoadModel, RoadSpace
from foreroad.methods.goal_inference.ways import fine_cost, routes, with_ways
from foreroad.scene.geometry import arc_length, interpolate, norm
from foreroad.scene.scene import is_vehicle
from foreroad.scene.takeover import tenure
from foreroad.settings import Settings, checked
from foreroad.sizes import Size

FRACTIONS = {"t5": 1 / 5, "t4": 1 / 4, "t3": 1 / 3, "t2": 1 / 2}  # of a path
TRACK_SHARES = FRACTIONS | {"end": 1.0}  # of a road user's track, as far as the model's steps reach
LEAST_METRES = 20.0


@dataclass(frozen=True)
class GoalTrials(Settings):
    """Sets the benchmark of goal inference.

    Args:
        scenes: The layouts to score in, as shipped names or YAML files.
        paths: Test paths to each goal.
        logs: Folders of shards of recorded traffic, to score on in place of the scenes.
        lane_margin: The margin in those logs, in place of `model.margin`, which would leave no room in a lane.
        seed: The seed of the test paths, their noise and the inference.
        model: The distribution over paths that inference assumes.
        filter: SMC-IMP's settings. Its `noise` is also that of the test paths' observations.
        laplace: The Laplace baseline's settings.
        guided: Whether sampling and descent begin at the shortest ways round the obstacles, or along the road.
        road: The model in those logs, in metres. It replaces `model` but for its steps, `lane_margin`, and the filter's
            noise and annealing. Without it, each map is scaled to the size of the thesis's scenes.
        seeds: How many seeds, from `seed` on, each give their own test paths in the scenes.
        shared_prior: Whether the paths of one scene and seed share the work before the first observation, which is most
            of SMC-IMP's.
        each: Whether to list every path's scores, as paired differences need.
    """

    scenes: tuple[str, ...] = ("pillars", "polygons", "maze", "tunnel", "fox")
    paths: Annotated[int, Size(100_000)] = 3
    logs: tuple[str, ...] = ()
    lane_margin: float = 0.0
    seed: int = 0
    model: PathModel = PathModel()
    filter: FilterSettings = FilterSettings()
    laplace: LaplaceSettings = LaplaceSettings()
    guided: bool = False
    road: RoadModel | None = None
    seeds: Annotated[int, Size(100_000)] = 1
    shared_prior: bool = False
    each: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "paths", "seeds")
        require_positive(self, "seed", "lane_margin", or_zero=True)
        if self.road is not None and not self.logs:
            raise InputError("road is a model of recorded traffic, so it needs logs=[DIR]")
        for name in self.scenes:
            read_layout(name)


class Trial(NamedTuple):
    """Holds one agent's observed places, the index of its true goal, and the steps that are scored, by name."""

    layout: Layout
    goal: int
    seen: Float[ndarray, "step 2"]  # from step 1 on
    scored: dict[str, int]  # steps
    unit: float = 1.0  # m, on a road map


def scene_trials(settings: GoalTrials) -> Iterator[Trial]:
    """Yield `settings.paths` noisily observed paths to each goal of each scene, for each seed.

    A goal's routes take turns, the shortest first. Each is relaxed to a random end in the goal, and walked evenly.
    """
    model = settings.model
    scored = {name: max(1, round(share * model.steps)) for name, share in FRACTIONS.items()}
    for number, scene in enumerate(map(read_layout, settings.scenes)):
        cost, ways = fine_cost(scene, model), {name: routes(scene, name, model) for name in scene.goals}
        scene = with_ways(scene, model) if settings.guided else scene
        for seed in range(settings.seed, settings.seed + settings.seeds):
            layout = replace(scene)  # a prior is shared only among the trials that hold the same object
            for goal, name in enumerate(layout.goals):
                rng = np.random.default_rng([seed, number, goal])
                paths = np.array([ways[name][index % len(ways[name])] for index in range(settings.paths)])
                shift = points_in(layout.goals[name], len(paths), rng) - paths[:, -1]
                for path in cost.descend(paths + np.linspace(0, 1, paths.shape[1])[:, None] ** 8 * shift[:, None])[0]:
                    walked = evenly(path, model.steps)[1:]
                    yield Trial(layout, goal, walked + rng.normal(0.0, settings.filter.noise, walked.shape), scored)


def road_trials(logs: Shards, steps: int, guided: bool = False) -> Iterator[Trial]:
    """Yield a trial for each recorded vehicle that travels 20 m and ends where only one exit follows.

    It is observed at even distances, not times, for at most `steps` steps. `guided` layouts know the shortest ways.
    """
    spaces: dict[tuple[Any, ...], tuple[RoadSpace, ndarray]] = {}
    longest: dict[tuple[str, str], tuple[float, RoadSpace, ndarray, float]] = {}
    for scene in logs:
        key = tuple((lane.id, round(lane.length)) for lane in scene.road.lanes)
        with naming(f"{logs.folder}: scene {scene.id}"):
            space, origin = spaces.get(key) or spaces.setdefault(
                key, (RoadSpace(scene.road), scene.road.lanes[0].line[0, :2])
            )
        for agent in np.flatnonzero(is_vehicle(scene.kind) & scene.valid.any(1)).tolist():
            first, last = tenure(scene, agent)
            path = scene.position[agent, first : last + 1] + origin - scene.road.lanes[0].line[0, :2]
            name, reach = (
                (scene.tags.get("recording", scene.id), scene.track_ids[agent]),
                float(norm(path[-1] - path[0])),
            )
            if reach >= max(LEAST_METRES, longest.get(name, (0.0,))[0]):  # pieces of a recording overlap
                longest[name] = reach, space, path, float(scene.heading[agent, last])
    for _, space, path, heading in longest.values():
        if len(exits := space.reachable(np.append(path[-1], heading))) == 1:
            layout, unit = space.layout(path[0].astype(float), steps, guided)
            kept = [path[0]]
            for place in path:
                kept += [place] * bool(norm(place - kept[-1]) >= STEP * unit)
            way = np.array(kept) / unit  # without the jitter of standing still
            if count := min(int(arc_length(way)[-1] / STEP), steps):
                scored = {name: max(1, round(share * count)) for name, share in TRACK_SHARES.items()}
                yield Trial(layout, exits.pop(), interpolate(way, STEP * np.arange(1, count + 1)), scored, unit)


def _begin(method: GoalMethod, trial: Trial, settings: GoalTrials, rng: np.random.Generator) -> GoalInference:
    model, particles, pace = settings.model, settings.filter, None
    if settings.logs and (road := settings.road) is not None:
        model, pace = road.scaled(model, trial.unit), STEP if road.paced else None
        particles = replace(particles, noise=road.noise / trial.unit, annealing=road.annealing)
    elif settings.logs:
        model = replace(model, margin=settings.lane_margin)
    return goal_inference(method, PathCost(trial.layout, model), particles, rng, settings.laplace, pace)


def posteriors(method: GoalMethod, trials: list[Trial], settings: GoalTrials) -> Iterator[dict[str, Posterior]]:
    """Yield each trial's posteriors at its scored steps, by their names."""
    priors: dict[Layout, GoalInference] = {}
    for number, trial in enumerate(trials):
        rng = np.random.default_rng([settings.seed, 1, number])
        if trial.layout not in priors or not settings.shared_prior:
            priors = {trial.layout: _begin(method, trial, settings, rng)}
        # The copy shares the layout, which may hold a large map.
        inference, found = deepcopy(priors[trial.layout], {id(trial.layout): trial.layout}), {}
        if isinstance(inference, SmcImp | Laplace):
            inference.rng = rng
        for step, place in enumerate(trial.seen[: max(trial.scored.values())], 1):
            if isinstance(inference, Laplace) and step not in trial.scored.values():
                inference.record(step, place)
            else:
                found[step] = inference.observe(step, place)
        yield {name: found[step] for name, step in trial.scored.items()}


@checked
def score_goals(method: GoalMethod, settings: GoalTrials) -> dict[str, Any]:
    """Run one method of goal inference on every trial.

    Returns:
        The number of trials as `episodes`. For each scored share of a path, the means of the true goal's
        `probability_*`, of `brier_*` and of `accuracy_*`, and the Brier score's 95% interval. With `settings.each`,
        those of every trial under "each", whose `outcome` says if the likeliest goal was right at the last share.
    """
    steps, guided = settings.model.steps, settings.guided
    recorded = [trial for folder in settings.logs for trial in road_trials(Shards(folder), steps, guided)]
    if settings.logs and not recorded:
        raise InputError(f"logs: no vehicle travels {LEAST_METRES:g} m and ends in a lane that has only one exit")
    trials, scores, each = recorded or list(scene_trials(settings)), list[dict[str, float]](), list[dict[str, Any]]()
    with Progress(method, len(trials)) as progress:
        for trial, found in zip(trials, posteriors(method, trials, settings), strict=True):
            right = {name: float(one.argmax() == trial.goal) for name, one in found.items()}
            scores.append(
                {f"accuracy_{name}": value for name, value in right.items()}
                | {f"brier_{name}": brier(one, trial.goal) for name, one in found.items()}
                | {f"probability_{name}": float(one[trial.goal]) for name, one in found.items()}
            )
            outcome = "right" if [*right.values()][-1] else "wrong"
            each.append({"seed": len(each), "scenario": trial.layout.name, "outcome": outcome} | scores[-1])
            progress.advance()
    metrics = {name: [one[name] for one in scores] for name in scores[0]}
    summary = {name: fmean(values) for name, values in metrics.items()}
    intervals = {
        f"{name}_interval": mean_interval(values) for name, values in metrics.items() if name.startswith("brier")
    }
    return {"episodes": len(trials), **summary, **intervals} | ({"each": each} if settings.each else {})
