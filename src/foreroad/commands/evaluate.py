"""`foreroad evaluate`: scoring a run, a checkpoint or a built-in policy, by driving or on logs."""

import hashlib
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, cast

from foreroad.commands.subjects import config_of
from foreroad.console import say, warn
from foreroad.credentials import is_url
from foreroad.devices import check_device, choose_device, using
from foreroad.errors import InputError, naming, require_positive, unknown
from foreroad.evaluation.closed_loop import summarise
from foreroad.evaluation.running import Worlds, check_worlds, run_episodes, worlds_at_once
from foreroad.evaluation.shared_work import SharedWork
from foreroad.evaluation.video import SUFFIXES, episode_frames, write_video
from foreroad.features.entities import View
from foreroad.files import check_new_file, replacing
from foreroad.logs.shards import Shards
from foreroad.methods.built_in import BUILT_IN, RECORDED, built_in
from foreroad.parallel import default_workers
from foreroad.runs.config.loading import Config, merge, parse_overrides, resolve
from foreroad.runs.config.schema import plain, structure
from foreroad.runs.export.folder import is_export, is_registered
from foreroad.runs.storage.folder import RunFolder
from foreroad.runs.storage.mirror import fetched
from foreroad.runs.storage.pretrained import PRETRAINED, WEIGHTS, is_pretrained
from foreroad.scene.batching import Learned
from foreroad.scene.takeover import RouteKind
from foreroad.settings import Settings
from foreroad.sharing import ALONE, Ranks
from foreroad.simulation.suites.base import RecordedSuite, Split, Suite, WorldSuite
from foreroad.simulation.suites.registry import find_suite
from foreroad.simulation.suites.stamps import suite_stamp
from foreroad.sizes import Size

Share = Callable[[str], SharedWork]  # given the name of a suite or of logs
FEW_EPISODES = 50  # `pretrained` drives so many in torch before a trace for ONNX Runtime would have paid off
SHARED_KEYS = {"data", "workers", "threads", "device"}  # those that scoring on logs always takes


@dataclass(frozen=True)
class LogPaths(Settings):
    """The logs on which a method is scored without driving.

    Args:
        val: The folder or URL of the shards to score; by default the run's `data.val`.
        train: The shards that a forecaster's ridge baseline is fitted on; by default the run's `data.train`.
    """

    val: str | None = None
    train: str | None = None


@dataclass(frozen=True)
class Evaluation(Settings):
    """The keys of `foreroad evaluate`.

    Args:
        suite: Where to drive: a shipped name, a Gymnasium id, a folder of shards, a SUMO network or a file of scenario
            types. By default, where the run was validated.
        policy: Which of the method's policies drives; by default its first.
        episodes: How many episodes to drive. In recorded logs, none is driven twice.
        seed: Chooses the set of episodes.
        split: The split that they come from. Tune on `validation`.
        episode: Drive only the episode of this seed, as `failures` lists them.
        planner: Changes to the policy's planner settings.
        traffic: Who drives the others in recorded logs: their logs (the default), IDM along their logged paths, or a
            forecaster.
        traffic_model: The run whose forecaster does so; by default the run that is evaluated.
        each: Whether the result lists every episode too.
        video_episodes: How many episodes `--video` films.
        decisions: Whether `--video` shows what the policy considered at each decision of the first episode.
        workers: Processes that share each rank's episodes; by default one for each core, up to eight.
        threads: Torch's threads. With more than one, a single process drives.
        data: Logs to score the method on, in place of driving.
        route: What a recorded vehicle's route is made of: the path that it drove, or the map's lanes. By default, as
            the run was trained.
        device: Where networks run: `cpu`, `cuda`, `cuda:N`, or `auto` for a GPU if there is one. On a GPU, a single
            process drives.
        worlds: Episodes that a learned policy decides for at once. By default 64 on a GPU, and on the CPU one, which
            repeats to the bit.
    """

    suite: str | None = None
    policy: str | None = None
    episodes: int = 200
    seed: int = 0
    split: Split = "test"
    episode: int | None = None
    planner: dict[str, Any] = field(default_factory=dict)
    traffic: Literal["replay", "idm", "forecaster"] | None = None
    traffic_model: str | None = None
    each: bool = False
    video_episodes: int = 4
    decisions: bool = False
    workers: Annotated[int, Size(1_000)] = field(default_factory=default_workers)
    threads: Annotated[int, Size(1_000)] = 1
    data: LogPaths = field(default_factory=LogPaths)
    route: RouteKind | None = None
    device: str = "auto"
    worlds: Annotated[Worlds, Size(100_000)] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "video_episodes", "workers", "threads")
        check_device(self.device)
        check_worlds(self.worlds)


def evaluate(
    subject: str,
    overrides: Sequence[str] = (),
    video: Path | None = None,
    picture: Path | None = None,
    allow_import: bool = False,
    ranks: Ranks = ALONE,
) -> dict[str, Any]:
    """Score a run, a checkpoint or a built-in policy.

    It drives, unless `data.*` is given, or the method is one that scores logs and either `picture` is given or it sees
    no route.

    Args:
        subject: A run's folder or URL, a checkpoint, `pretrained`, the name of a built-in policy, or an export, as its
            folder or as `models:/NAME@ALIAS`.
        overrides: Keys of `Evaluation`, as words of the form `key=value`.
        video: A new `.mp4`, `.webm` or `.gif` file for a video of some episodes.
        picture: A new `.png` file for the method's own picture.
        allow_import: Whether a checkpoint may import a class from outside Foreroad.
        ranks: The processes that make this call together. Those above 0 exit once they have done their part.

    Returns:
        The metrics of `summarise` after driving, and otherwise those of the method's `evaluate_logs`.
    """
    given = resolve(parse_overrides(overrides))
    settings: Evaluation = structure(Evaluation, given, "")
    known = BUILT_IN.get(subject)
    if settings.decisions and (video is None or (known and not known.film)):
        filmed = " or ".join(name for name, one in BUILT_IN.items() if one.film)
        raise InputError(f"decisions=true films a planner's decisions, and needs a run or {filmed}, and --video FILE")
    for path, suffixes in ((video, SUFFIXES), (picture, (".png",))):
        if path is not None and ranks.leads:
            check_new_file(path, suffixes)
    if known and (
        "data" in given or picture or (settings.planner and not known.planner) or settings.policy not in (None, subject)
    ):
        raise InputError(f"{subject} is a built-in policy, and takes no data.*, planner.* or policy")
    _check_exists(subject)
    subject = str(WEIGHTS) if is_pretrained(subject) else subject

    has_network = not known or settings.traffic_model
    device = choose_device(settings.device) if has_network or settings.device != "auto" else "cpu"
    settings = replace(settings, device=device if has_network else "cpu")

    with ExitStack() as stack:
        module = traffic = None
        if is_url(subject) or is_registered(subject):
            subject = str(stack.enter_context(fetched(subject)))
        if not (known or settings.traffic_model) and is_export(Path(subject)):  # it runs on the CPU, with workers
            settings = replace(settings, device="cpu")
            device = "cpu" if given.get("device", "auto") == "auto" else device  # or `load` warns that it is unused
        if has_network:  # the others need no torch, which is slow to import
            from foreroad.runs.modules.method import torch_threads
            from foreroad.runs.storage.checkpoints import load

            stack.enter_context(torch_threads(settings.threads))
            stack.enter_context(using(device))
            module = None if known else load(subject, allow_import, device)
            with naming("traffic_model"):
                traffic = load(settings.traffic_model, allow_import, device) if settings.traffic_model else module
        share = partial(_shared_work, ranks, given, [one for one in (module, traffic) if one is not None])
        if module is None:
            known, replays = BUILT_IN[subject], subject == RECORDED
            suite = _suite(settings.suite or known.home, settings, traffic, {}, replays)
            driver = built_in("autopilot" if replays else subject, suite, _changed(known.planner, settings.planner))
            return _drive(driver, subject, suite, settings, video, known.film, share)
        if Path(subject) == WEIGHTS and settings.episodes <= FEW_EPISODES:
            cast(Any, module).runtime = "torch"
        folder = RunFolder.holding(Path(subject))
        config = config_of(Path(subject))
        name = module.policy_name(settings.policy)
        sees_no_route = isinstance(module.view, View) and not module.view.route_points
        asks_to_drive = video or given.keys() - SHARED_KEYS - {"route"}
        if "data" in given or (module.log_keys and (picture or (sees_no_route and folder and not asks_to_drive))):
            if not module.log_keys:
                kind = f"the export of the policy {name}" if is_export(Path(subject)) else type(module).__name__
                raise InputError(f"{kind} makes no forecasts to score; run it with suite=NAME")
            if video or given.keys() - SHARED_KEYS - set(module.log_keys):
                raise InputError(
                    f"data.* and --picture score logs, with only {', '.join(module.log_keys)}; "
                    "the other keys and --video drive; give one kind"
                )
            return _score_logs(module, name, settings, folder, config, picture if ranks.leads else None, share)
        if sees_no_route:
            raise InputError(
                f"{subject}: model.view.route_points is 0, so it sees no route to drive; score it with data.val=DIR"
            )
        if not (settings.suite or module.home or config or module.log_keys):
            raise InputError("suite is required for a checkpoint outside its run, or an export made without --policy")
        suite = _suite(settings.suite or module.home or home_suite(config), settings, traffic, config)
        module.check_suite(suite)
        planner = planner_of(module, name, settings.planner)
        policy = module.policy(name) if planner is None else module.policy(name, planner)
        if picture is not None and ranks.leads:
            with replacing(picture) as drawn:
                module.draw(policy, suite, _seeds(suite, settings)[0], drawn)
        return _drive(policy, name, suite, settings, video, module.film, share)


def _check_exists(subject: str) -> None:
    named = [*BUILT_IN, PRETRAINED]
    if subject not in named and not (is_url(subject) or is_registered(subject) or Path(subject).exists()):
        raise InputError(
            f"{subject}: no such run, and {unknown('policy', subject, named)} (a learned one is `RUN policy=NAME`)"
        )


def check_subject(subject: str, policy: str | None, suite: Suite, allow_import: bool) -> None:
    """Raise `InputError` if a run's `policy`, or a built-in policy, cannot drive in `suite`. Nothing is driven."""
    _check_exists(subject)
    if subject in BUILT_IN:
        if policy is not None:
            raise InputError("is a built-in policy, and has no others")
        built_in("autopilot" if subject == RECORDED and isinstance(suite, RecordedSuite) else subject, suite)
        return
    from foreroad.runs.storage.checkpoints import load

    module = load(subject, allow_import)
    module.policy_name(policy)
    module.check_suite(suite)


def home_suite(config: Config) -> str:
    """Where a run drove or would have: its callback's suite, the one that it learned in, or its validation logs."""
    sections = (config.get("callbacks", {}).get("closed_loop"), config.get("model"), config.get("generate"))
    named = [section["suite"] for section in sections if section and section.get("suite")]
    return str(next(iter(named), config.get("data", {}).get("val") or "merge"))


def trained_route(config: Config) -> RouteKind:
    """The kind of route that the run with this config was trained with."""
    return config.get("data", {}).get("route", "recorded")


def _suite(name: str, settings: Evaluation, traffic: Any, config: Config, ego_replays: bool = False) -> Suite:
    """`traffic` is the module whose forecaster drives the others, if the settings ask for that."""
    others: Literal["idm", "replay"] = "idm" if settings.traffic == "idm" else "replay"
    suite = find_suite(name, others, ego_replays, settings.route, trained_route(config))
    if settings.traffic_model and settings.traffic != "forecaster":
        raise InputError("traffic_model applies only with traffic=forecaster")
    if not isinstance(suite, RecordedSuite):
        if settings.traffic or ego_replays:
            raise InputError(f"traffic= and the policy '{RECORDED}' apply to recorded logs (suite=DIR), not to {name}")
        return suite
    if settings.split != "test":
        raise InputError(f"split: recorded logs have no splits; to tune, give other logs than {name}")
    if settings.traffic != "forecaster":
        return suite
    from foreroad.methods.forecaster.traffic import ForecastSuite

    with naming("traffic=forecaster needs traffic_model=RUN, a run that has a forecaster"):
        if traffic is None:
            raise InputError("none is given")
        with naming(settings.traffic_model or "the subject"):
            return ForecastSuite(**vars(suite), network=traffic.world_model())


def planner_of(module: Any, name: str, changes: Config) -> Any:
    """The settings of the module's policy `name` with `changes` applied, or None if there are no changes."""
    if changes and name not in module.planned:
        others = "".join(f", but to {one}" for one in module.planned)
        raise InputError(f"planner.* does not apply to the policy {name}{others}")
    return _changed(module.planner_settings(name), changes) if changes else None


def _changed(planner: Any, changes: Config) -> Any:
    return structure(type(planner), merge(plain(planner), changes), "planner") if changes else None


def _seeds(suite: Suite, settings: Evaluation) -> Sequence[int]:
    seeds = suite.seeds(settings.split, settings.seed, settings.episodes)
    if settings.episode is not None and (settings.episode < 0 or suite.among(settings.episode) != settings.episode):
        raise InputError(f"episode: {suite.name} has no episode {settings.episode}")
    return seeds if settings.episode is None else [settings.episode]


def _shared_work(ranks: Ranks, given: Config, modules: list[Any], source: str) -> SharedWork:
    """For an evaluation of `modules` with the `given` keys, in the suite or on the logs called `source`."""

    def depends_on() -> list[Any]:
        weights = hashlib.sha256()
        for tensor in (tensor for module in modules for tensor in module.state_dict().values()):
            weights.update(tensor.cpu().numpy().tobytes())
        keys = {key: value for key, value in given.items() if key != "workers"}
        return [keys, source, suite_stamp(source), weights.hexdigest(), [module.description() for module in modules]]

    return SharedWork(ranks, depends_on, list(map(type, modules)))


def _workers(policy: Any, settings: Evaluation) -> int:
    """A forked process cannot use its parent's GPU, and would hang in torch's thread pool."""
    stays_on_cpu = isinstance(policy, Learned) and policy.on_cpu and settings.traffic != "forecaster"
    return settings.workers if settings.threads == 1 and (settings.device == "cpu" or stays_on_cpu) else 1


def _drive(
    policy: Any, name: str, suite: Suite, settings: Evaluation, video: Path | None, film: Any, share: Share
) -> dict[str, Any]:
    if video is not None and not isinstance(suite, WorldSuite):
        raise InputError(f"--video films scenes, and {suite.name} is a task of state vectors")
    seeds = _seeds(suite, settings)
    workers, worlds = _workers(policy, settings), worlds_at_once(policy, suite, settings.worlds)
    device = "cpu" if isinstance(policy, Learned) and policy.on_cpu else settings.device
    if settings.device != "cpu" or worlds > 1:
        say(f"driving on {device}, {worlds} {'episodes' if worlds > 1 else 'episode'} at once")
    if isinstance(policy, Learned) and worlds < (settings.worlds or 1):
        warn(f"worlds={settings.worlds} has no effect: {name} decides for one episode at a time in {suite.name}")
    results = share(suite.name).episodes(policy, suite, seeds, name, workers=workers, worlds=worlds)
    summary = summarise(results) | ({"each": [one.described() for one in results]} if settings.each else {})
    if video is not None and settings.decisions:
        say(f"filming the decisions of episode {seeds[0]}")
        frames, rate = film(policy, suite, seeds[0])
        write_video(frames, video, rate)
    elif video is not None:
        # Every third episode shows more kinds of scenario than the first few would.
        spread = seeds[::3] if len(seeds) >= 3 * settings.video_episodes - 2 else seeds
        filmed = run_episodes(
            policy, suite, spread[: settings.video_episodes], record=True, label="filming", batch=1, worlds=1
        )
        write_video(episode_frames((result.scene for result in filmed if result.scene), name), video)
    described = {"policy": name, "suite": suite.name, "split": settings.split, "seed": settings.seed}
    return described | ({"route": suite.route} if isinstance(suite, RecordedSuite) else {}) | summary


def _score_logs(
    module: Any,
    name: str,
    settings: Evaluation,
    folder: RunFolder | None,
    config: Config,
    picture: Path | None,
    share: Share,
) -> dict[str, Any]:
    from foreroad.runs.modules.method import LogEvaluation

    def logs(key: str, given: str | None) -> Shards:
        path = given or (folder and (config.get("data", {}).get(key) or folder.path / "data" / key))
        with naming(f"data.{key}"):
            if not path:
                raise InputError("is required")
            if isinstance(path, list):
                raise InputError("mixes several data sets; give one of them")
            return Shards(str(path))

    def train() -> Shards | None:
        try:
            return logs("train", settings.data.train)
        except InputError as error:
            if settings.data.train:
                raise
            warn(f"the ridge baseline is left out, as it has no logs to be fitted on ({error})")
            return None

    val, route = logs("val", settings.data.val), settings.route or trained_route(config)
    planner = planner_of(module, name, settings.planner)
    if settings.device != "cpu":
        say(f"scoring on {settings.device}")
    with replacing(picture) if picture else nullcontext() as drawn:
        return module.evaluate_logs(
            LogEvaluation(val, train, name, planner, settings.seed, route, drawn, share(str(val.folder)))
        )
