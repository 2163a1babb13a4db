"""The sections of an experiment, checked before any work."""

import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

from pytorch_lightning import Trainer

from foreroad.console import say, warn
from foreroad.errors import InputError, naming, require_positive
from foreroad.files import UNFINISHED
from foreroad.logs.episode_shards import EpisodeShards, open_shards
from foreroad.logs.mixture import Mixture, Sources, weighted
from foreroad.logs.shards import MANIFEST
from foreroad.methods.built_in import built_in
from foreroad.methods.mb2po.sac_replay import LEARNERS
from foreroad.remote import absolute, located
from foreroad.runs.config.lightning import check_lightning
from foreroad.runs.config.loading import Config, resolve
from foreroad.runs.config.schema import plain, settled, structure
from foreroad.runs.generating import generate
from foreroad.runs.storage.checkpoints import CheckpointSettings
from foreroad.runs.storage.folder import RunFolder
from foreroad.runs.storage.pretrained import is_pretrained
from foreroad.scene.episode import Spaces
from foreroad.settings import Settings
from foreroad.simulation.suites.base import Split, TaskSuite
from foreroad.simulation.suites.registry import find_suite
from foreroad.sizes import Size
from foreroad.yaml_values import as_text, literal

SPLITS: dict[str, Split] = {"train": "train", "val": "validation"}
LONGEST_TIMEOUT = 7 * 24 * 60  # minutes


@dataclass(frozen=True)
class Generate(Settings):
    """The logs to simulate where `data.train` or `data.val` is not given.

    Args:
        suite: The suite or task to record.
        train_episodes: Episodes for `data.train`.
        val_episodes: Episodes for `data.val`.
        seed: Chooses the episodes. Different seeds share none.
        policy: The built-in policy that drives or, in a task, `sac` for the replay of a SAC agent that learns as it
            goes. `quick_sac` is one that needs far less time on a CPU.
        until_return: For those two, ends the training episodes early, once ten in a row earn this on average. Other
            policies do not improve, and record them all.
    """

    suite: str = "merge"
    train_episodes: int = 1000
    val_episodes: int = 50
    seed: int = 0
    policy: str = "data_policy"
    until_return: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "train_episodes", "val_episodes")
        require_positive(self, "seed", or_zero=True)
        suite = find_suite(self.suite)
        if self.policy not in LEARNERS or not isinstance(suite, TaskSuite):
            built_in(self.policy, suite)


@dataclass(frozen=True)
class Experiment(Settings):
    """The top-level keys of an experiment file.

    Args:
        name: Names the MLflow experiment and the run's folder; by default the file's name.
        model: The `_target_` of a `Method`, and its arguments.
        data: The `_target_` of a data module, and its arguments.
        size: Which section of `sizes` applies: `smoke` for tests, `cpu` for a laptop, or `paper`.
        seed: The seed of the initial weights and of training's random numbers. The shipped experiments give it to the
            data too.
        threads: Torch's threads in each process. By default there is one for each of several ranks, and otherwise as
            many as torch chooses.
        compile: Whether the losses go through `torch.compile`.
        tf32: Whether float32 matrix products and convolutions on a GPU may round their inputs to TF32's 10 bits, which
            lets tensor cores run them. It changes nothing on a CPU.
        timeout_minutes: How long ranks wait for the slowest of them, as in a validation, before the run fails.
        generate: The logs to simulate if none are given.
        forecaster: The run or checkpoint whose forecaster the model is warm-started from.
        pretrain: The experiment to train first for that purpose, if `forecaster` is not given.
        init_from: The run, checkpoint or URL whose weights the model starts from, with a fresh optimiser; or
            `pretrained`, the driver that ships with Foreroad. `pretrain` is then not trained.
        reinit: Parts of the model that are not taken from `init_from`, such as `[forecaster.head]`. A part is the name
            of a module or a tensor, and may hold `*`.
        freeze: Parts of the model that are not trained, named likewise.
        callbacks: Named sections, each with the `_target_` of a callback. One that is set to null is left out.
        checkpoint: When checkpoints are saved, and how the best is chosen.
        trainer: Arguments of Lightning's `Trainer`.
    """

    name: str
    model: dict[str, Any]
    data: dict[str, Any]
    size: str = "cpu"
    seed: int = 0
    threads: Annotated[int | None, Size(1_000)] = None
    compile: bool = False
    generate: Generate | None = None
    forecaster: str | None = None
    pretrain: str | None = None
    callbacks: dict[str, Any] = field(default_factory=dict)
    checkpoint: CheckpointSettings = field(default_factory=CheckpointSettings)
    trainer: dict[str, Any] = field(default_factory=dict)
    init_from: str | None = None
    reinit: str | list[str] | None = None
    freeze: str | list[str] | None = None
    tf32: bool = True
    timeout_minutes: float = 30.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.seed < 2**32:
            raise InputError(f"seed must be from 0 to {2**32 - 1}, not {self.seed}")
        if self.threads is not None:
            require_positive(self, "threads")
        if not self.name.strip():
            raise InputError("name must not be blank")


def check_experiment(config: Config, files: bool = True) -> Experiment:
    """Resolve a composed config and check its sections. With `files=False`, its data need not exist yet."""
    experiment: Experiment = structure(Experiment, _settled(resolve(config)), "")
    if not 0 < experiment.timeout_minutes <= LONGEST_TIMEOUT:
        raise InputError(
            f"timeout_minutes must be above 0 and at most {LONGEST_TIMEOUT}, not {experiment.timeout_minutes}"
        )
    check_lightning({"trainer": experiment.trainer, "callbacks": experiment.callbacks, "data": experiment.data})
    for key in SPLITS.keys() & experiment.data.keys():
        if experiment.data[key] is not None and files:
            with naming(f"data.{key}"):
                if key == "val" and isinstance(experiment.data[key], list):
                    raise InputError("must be one data set; only data.train mixes several")
                Mixture(experiment.data[key])
        elif experiment.data[key] is None and experiment.generate is None:
            raise InputError(f"data.{key} is required: give data.{key}=DIR, a folder that `foreroad convert` wrote")
    if experiment.model.get("spaces", "") is None:
        return replace(experiment, model=experiment.model | {"spaces": plain(_spaces(experiment, files))})
    return experiment


def _settled(config: Config) -> Config:
    trainer = {"trainer": settled(config["trainer"], Trainer)} if "trainer" in config else {}
    return settled(config | trainer, Experiment)


def _spaces(experiment: Experiment, files: bool) -> Spaces:
    """Those of the training data, or of the task that it will come from."""
    sources = experiment.data.get("train")
    with naming("data.train"):
        if sources is not None and (files or _is_written(sources)):
            return Spaces.covering([part.spaces for part in Mixture(sources, EpisodeShards).parts])
    suite = find_suite(experiment.generate.suite) if experiment.generate else None
    if not isinstance(suite, TaskSuite):
        raise InputError("generate.suite must be a task of state vectors, such as braking or a Gymnasium id")
    return suite.task.spaces


def _is_written(sources: Sources) -> bool:
    folders = [located(path) for path, _ in weighted(sources)]
    return all((folder / MANIFEST).exists() and not (folder / UNFINISHED).exists() for folder in folders)


def data_section(experiment: Experiment, folder: RunFolder) -> dict[str, Any]:
    """`data`, with the run's own generated logs where none were given."""
    own = {key: str(folder.path / "data" / key) for key in SPLITS if experiment.data.get(key, "") is None}
    return experiment.data | own


def fingerprints(experiment: Experiment, folder: RunFolder) -> dict[str, str]:
    """The fingerprints of a run's training and validation data, which are recorded at each start."""
    data = data_section(experiment, folder)
    return {key: Mixture(data[key]).fingerprint for key in SPLITS if key in data}


def warn_of_other_validation(folder: RunFolder, data: dict[str, str]) -> None:
    """Warn if the validation data, among the `fingerprints` in `data`, is not that of the run's latest start."""
    before = next((start.get("data", {}).get("val") for start in folder.starts()[-1:]), None)
    if before is not None and before != data.get("val", before):
        warn("data.val does not hold the data that this run was validated on so far, so earlier scores do not compare")


def judged_by(experiment: Experiment, folder: RunFolder) -> str:
    """What the monitored score depends on, besides the model."""
    monitor, val = experiment.checkpoint.monitor or "", data_section(experiment, folder).get("val")
    driving = experiment.callbacks.get("closed_loop") if monitor.startswith("closed_loop/") else None
    return json.dumps(
        [monitor, experiment.checkpoint.mode, driving or (val and open_shards(str(val)).fingerprint)], sort_keys=True
    )


def generate_once(settings: Generate, key: str, out: Path, seed: int = 0) -> None:
    """Simulate one data set into `out`, unless it is already there and whole.

    Args:
        settings: What to simulate.
        key: "train", "val" or "test". The last has as many episodes as "val".
        out: The folder for the shards.
        seed: Added to `settings.seed`.
    """
    if not (out / MANIFEST).exists() or (out / UNFINISHED).exists():
        episodes = settings.train_episodes if key == "train" else settings.val_episodes
        until = settings.until_return if key == "train" and settings.policy in LEARNERS else None
        count = f"{episodes}" if until is None else f"up to {episodes}"
        say(f"data.{key} is not given: simulating {count} episodes of {settings.suite} into {out}")
        generate(
            settings.suite,
            episodes,
            out,
            settings.seed + seed,
            SPLITS.get(key, "test"),
            settings.policy,
            until_return=until,
        )


def generate_missing(experiment: Experiment, folder: RunFolder) -> None:
    """Simulate, into the run's folder, whichever of `data.train` and `data.val` is null."""
    for key in SPLITS:
        if experiment.generate is not None and experiment.data.get(key, "") is None:
            generate_once(experiment.generate, key, folder.path / "data" / key)


def absolute_data(config: Config) -> Config:
    """A config as a run stores it, so that it resumes from any working directory.

    The paths of the data and of other runs are absolute, and every path and name is the text that was typed.
    """
    runs = [key for key in ("forecaster", "init_from") if key in config and not is_pretrained(config[key])]
    config = config | {key: _absolute(config[key]) for key in runs}
    if isinstance(data := config.get("data"), dict):
        config["data"] = data | {key: _absolute(data[key]) for key in SPLITS if key in data}
    return _settled(config)


def _absolute(source: Any) -> Any:
    if isinstance(source, list):
        return [_absolute(one) for one in source]
    if isinstance(source, dict) and "path" in source:
        return source | {"path": _absolute(source["path"])}
    if isinstance(source, int | float):
        source = as_text(source)
    if not isinstance(source, str) or "${" in source.replace("\\${", ""):  # an interpolation may be absolute itself
        return source
    return literal(absolute(resolve({"path": source})["path"] if "${" in source else source))


def trained_on(config: Config) -> str:
    """The suite or the logs that a run learned from."""
    model, data, generated = (config.get(key) or {} for key in ("model", "data", "generate"))
    return str(model.get("suite") or data.get("train") or generated.get("suite") or "its own world")
