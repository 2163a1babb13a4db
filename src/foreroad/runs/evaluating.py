"""Scoring a run, a checkpoint or a rule-based policy."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from foreroad.console import warn
from foreroad.errors import InputError, naming, require_positive, unknown
from foreroad.evaluation.closed_loop import summarise
from foreroad.evaluation.episodes import run_episodes
from foreroad.evaluation.video import SUFFIXES, episode_frames, write_video
from foreroad.files import check_new_file, replacing
from foreroad.logs.shards import Shards
from foreroad.parallel import default_workers
from foreroad.policies.rule_based import RULE_BASED
from foreroad.runs.config import Config, merge, parse_overrides, read_yaml, resolve
from foreroad.runs.folder import RunFolder
from foreroad.runs.schema import structure
from foreroad.scene.protocols import Policy
from foreroad.simulation.suites import Split, episode_seeds, find_suite

DRIVING_KEYS = {"suite", "policy", "episodes", "seed", "split", "planner", "video_episodes"}


@dataclass(frozen=True)
class Logs:
    val: str | None = None
    train: str | None = None


@dataclass(frozen=True)
class Evaluation:
    suite: str | None = None
    policy: str | None = None
    episodes: int = 200
    seed: int = 0
    split: Split = "test"  # tune on validation
    planner: dict[str, Any] = field(default_factory=dict)  # changes to the run's planner settings
    video_episodes: int = 4
    workers: int = field(default_factory=default_workers)  # processes that share the episodes
    threads: int = 1  # torch's, in each
    data: Logs = field(default_factory=Logs)

    def __post_init__(self) -> None:
        require_positive(self, "video_episodes", "workers", "threads")


def evaluate(
    subject: str,
    overrides: Sequence[str] = (),
    video: Path | None = None,
    picture: Path | None = None,
    allow_import: bool = False,
) -> dict[str, Any]:
    given = resolve(parse_overrides(overrides))
    settings: Evaluation = structure(Evaluation, given, "")
    drives, forecasts = bool(given.keys() & DRIVING_KEYS or video), bool("data" in given or picture)
    if drives and forecasts:
        raise InputError(
            "data.* and --picture score forecasts on logs, and the other keys and --video drive; give one kind"
        )
    for path, suffixes in ((video, SUFFIXES), (picture, (".png",))):
        if path is not None:
            check_new_file(path, suffixes)
    if subject in RULE_BASED:
        if forecasts or settings.planner or settings.policy not in (None, subject):
            raise InputError(f"{subject} is a rule-based policy, and takes no data.*, planner.* or policy")
        return _drive(RULE_BASED[subject](), subject, settings.suite or "merge", settings, video)
    if not Path(subject).exists():
        hint = unknown("policy", subject, RULE_BASED)
        raise InputError(f"{subject}: no such run, and {hint} (a learned policy is `RUN policy=NAME`)")

    from foreroad.runs.checkpoints import load  # rule-based policies need no torch
    from foreroad.runs.method import torch_threads

    module, folder = load(subject, allow_import), RunFolder.holding(Path(subject))
    config = resolve(read_yaml(folder.config)) if folder else {}
    callback = config.get("callbacks", {}).get("closed_loop")
    with torch_threads(settings.threads):
        if forecasts or (not drives and folder is not None and not callback):
            return _forecast(module, settings.data, folder, config, picture)
        name = settings.policy or module.policies[0]
        return _drive(
            _policy(module, name, settings.planner),
            name,
            settings.suite or (callback or {}).get("suite", "merge"),
            settings,
            video,
        )


def _policy(module: Any, name: str, changes: Config) -> Policy:
    if not changes:
        return module.policy(name)
    if name != "p2dbm":
        raise InputError(f"planner.* applies to the policy p2dbm, not to {name}")
    return module.policy(name, structure(type(module.planner), merge(module.arguments["planner"], changes), "planner"))


def _drive(policy: Policy, name: str, suite_name: str, settings: Evaluation, video: Path | None) -> dict[str, Any]:
    suite, seeds = find_suite(suite_name), episode_seeds(settings.split, settings.seed, settings.episodes)
    summary = summarise(
        list(run_episodes(policy, suite, seeds, label=name, workers=settings.workers if settings.threads == 1 else 1))
    )
    if video is not None:
        spread = seeds[:: max(1, min(len(seeds), 10) // settings.video_episodes + (len(seeds) >= 10))][
            : settings.video_episodes
        ]
        filmed = run_episodes(policy, suite, spread, record=True, label="filming")
        write_video(episode_frames((result.scene for result in filmed if result.scene), name), video)
    return {"policy": name, "suite": suite_name, "split": settings.split, "seed": settings.seed} | summary


def _forecast(
    module: Any, logs: Logs, folder: RunFolder | None, config: Config, picture: Path | None
) -> dict[str, Any]:
    from foreroad.evaluation.open_loop import draw_forecasts, evaluate_forecasts

    def shards(key: str) -> Shards:
        path = getattr(logs, key) or (folder and (config["data"].get(key) or folder.path / "data" / key))
        with naming(f"data.{key}"):
            if not path:
                raise InputError("is required")
            return Shards(str(path))

    if not hasattr(module, "forecaster"):
        raise InputError(f"{type(module).__name__} makes no forecasts to score; drive it with suite=NAME")
    val, train = shards("val"), None
    try:
        train = shards("train")
    except InputError as error:
        if logs.train:
            raise
        warn(f"the ridge baseline is left out: {error}")
    summary = evaluate_forecasts(module.forecaster, val, train)
    if picture is not None:
        with replacing(picture) as partial:
            draw_forecasts(module.forecaster, val).save(partial)
    return summary
