"""Starting and resuming runs."""

import json
import logging
import os
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning import Trainer

from foreroad.console import say, warn
from foreroad.errors import InputError, naming, unknown
from foreroad.files import locked, replacing
from foreroad.runs.checkpoints import RunCheckpoints, SafeCheckpointIO, load, read_checkpoint
from foreroad.runs.config import Config, as_overrides, compose, merge, parse_overrides, read_yaml, resolve
from foreroad.runs.experiment import (
    SPLITS,
    Experiment,
    absolute_data,
    check_experiment,
    data_section,
    generate_missing,
    judged_by,
)
from foreroad.runs.folder import RunFolder
from foreroad.runs.method import Method, torch_threads
from foreroad.runs.schema import TARGET, arguments, check, differences, instantiate, plain
from foreroad.runs.tracking import RunLogger, open_store

RUNS = Path("runs")
CHILD_RUN = "FOREROAD_RUN"  # tells the ranks that Lightning starts which folder rank 0 has prepared
FIXED = ("seed", "size", "name", "generate", "forecaster", "pretrain")  # a run cannot change these


def train(experiment: str, overrides: Sequence[str] = (), out: Path | None = None) -> RunFolder | None:
    """Returns the run's folder, except on ranks above 0."""
    if CHILD_RUN in os.environ:
        _join()
        return None
    config = absolute_data({"name": Path(experiment).stem} | compose(experiment, overrides))
    folder = RunFolder(out or _unused(str(config["name"])))
    session = _Session(config, folder)
    with naming(folder.path):
        if folder.record.exists():
            raise InputError(
                f"already holds a run; continue it with `foreroad resume {folder.path}`, or choose another --out"
            )
        if folder.path.exists() and any(folder.path.iterdir()):
            raise InputError("is not empty, and is never overwritten; choose another --out")
    open_store(folder.home)
    with naming(folder.path):
        folder.path.mkdir(parents=True, exist_ok=True)
    with locked(folder.path / ".lock"):
        _write_config(folder, config)
        folder.update(experiment=session.experiment.name, status="created", changes=[])
        session.fit()
    return folder


def resume(run: Path, overrides: Sequence[str] = ()) -> RunFolder | None:
    if CHILD_RUN in os.environ:
        _join()
        return None
    folder = RunFolder(run)
    record = folder.read()
    with locked(folder.path / ".lock"):
        before = read_yaml(folder.config)
        config = absolute_data(merge(before, parse_overrides(overrides)))
        session, changes = _Session(config, folder), differences(resolve(before), resolve(config))
        if not folder.last.exists() and (
            "step" in record
            or any(row["step"] >= session.experiment.checkpoint.every_n_steps for row in folder.logged())
        ):
            raise InputError(f"{folder.last}: is missing, and starting again would overwrite what the run has learned")
        checkpoint = read_checkpoint(folder.last) if folder.last.exists() else None
        _refuse_another_run(session.module, checkpoint, changes)
        step = checkpoint["global_step"] if checkpoint else 0
        if step >= session.trainer.max_steps and (record["status"] == "finished" or step > session.trainer.max_steps):
            say(f"{run} is finished at step {step}; give a larger trainer.max_steps to train on")
            return folder
        say(
            f"resuming {run} from step {step}"
            + "".join(f"; {key}: {old} -> {new}" for key, (old, new) in changes.items())
        )
        if changes:
            _write_config(folder, config)
            folder.update(changes=[*record["changes"], {"step": step, "changed": changes}])
        session.fit()
    return folder


def train_or_continue(experiment: str, overrides: Sequence[str], out: Path) -> None:
    """For a run that is a part of something larger, and may have been begun or finished before."""
    if not RunFolder(out).record.exists():
        train(experiment, overrides, out)
    elif RunFolder(out).read()["status"] != "finished":
        resume(out)


def check_run(experiment: str, keys: Config) -> Method:
    """Refuse bad keys of a run whose data and forecaster may not exist yet. Returns its untrained module."""
    checked = check_experiment({"name": experiment} | compose(experiment, as_overrides(keys)), files=False)
    check(checked.data, "data")
    return instantiate(checked.model, "model")


def _join() -> None:
    folder = RunFolder(Path(os.environ[CHILD_RUN]))
    _Session(read_yaml(folder.config), folder).fit()


def _unused(name: str) -> Path:
    number = 1
    while (RUNS / f"{name}-{number}").exists():
        number += 1
    return RUNS / f"{name}-{number}"


def _write_config(folder: RunFolder, config: Config) -> None:
    with replacing(folder.config) as partial:
        partial.write_text(yaml.safe_dump(config, sort_keys=False), encoding="utf-8")


def _refuse_another_run(module: Method, checkpoint: dict[str, Any] | None, changes: dict[str, tuple[Any, Any]]) -> None:
    fixed = [*FIXED, f"model.{TARGET}", *(f"model.{name}" for name in module.architecture)]
    if checkpoint is not None:
        # A setting that the checkpoint lacks is newer than it, and its default keeps the old behaviour.
        saved = differences(checkpoint["foreroad"]["model"], module.description(), "model.")
        changes = {key: pair for key, pair in changes.items() if not key.startswith("model.")}
        changes |= {key: pair for key, pair in saved.items() if pair[0] is not None}
    for key, (old, new) in changes.items():
        if any(key == name or key.startswith(f"{name}.") for name in fixed):
            raise InputError(f"{key} cannot change from {old} to {new} in a resumed run; start a new one")


class _Session:
    """Everything is built, and so checked, before anything is written."""

    def __init__(self, config: Config, folder: RunFolder) -> None:
        _quieten_lightning()
        self.config, self.folder = config, folder
        self.experiment: Experiment = check_experiment(config)
        torch.manual_seed(self.experiment.seed)
        self.module = instantiate(self.experiment.model, "model")
        if not isinstance(self.module, Method):
            raise InputError(
                f"model.{TARGET}: {type(self.module).__name__} does not extend foreroad.lightning_modules.Method"
            )
        if self.experiment.forecaster is not None and not folder.last.exists():
            self._build_on(Path(self.experiment.forecaster))
        self.data = instantiate(data_section(self.experiment, folder), "data")
        self.logger, self.checkpoints = RunLogger(folder), RunCheckpoints(folder, self.experiment.checkpoint)
        sections = {name: section for name, section in self.experiment.callbacks.items() if section is not None}
        callbacks = [instantiate(section, f"callbacks.{name}") for name, section in sections.items()]
        for name, callback in zip(sections, callbacks, strict=True):
            with naming(f"callbacks.{name}"):
                getattr(callback, "check", lambda module: None)(self.module)
        self._check_fit(callbacks)
        try:
            self.trainer = Trainer(
                **arguments(Trainer, self.experiment.trainer, "trainer", build=True),
                callbacks=[*callbacks, self.checkpoints],
                logger=self.logger,
                plugins=[SafeCheckpointIO()],
                default_root_dir=folder.path,
            )
        except (MisconfigurationException, ValueError, TypeError) as error:
            raise InputError(f"trainer: {error}") from None

    def _check_fit(self, callbacks: list[Any]) -> None:
        """That the sections agree with each other."""
        views = [plain(getattr(part, "view", None)) for part in (self.module, self.data)]
        for key, (ours, theirs) in differences(*views).items() if all(views) else ():
            raise InputError(
                f"data.view.{key} is {theirs}, and model.view.{key} is {ours}; set the model's, which the data follows"
            )
        monitor = self.experiment.checkpoint.monitor or ""
        known = [name for part in (self.module, *callbacks) for name in getattr(part, "scores", ())]
        ours = monitor.startswith("closed_loop/") or (monitor.startswith("val/") and self.module.scores)
        if ours and monitor.count("/") == 1 and monitor not in known:
            raise InputError(f"checkpoint.monitor: {unknown('metric', monitor, known)}")

    def _build_on(self, run: Path) -> None:
        with naming("forecaster"):
            base = load(run)
            with naming(run):
                self.module.build_on(base)
        theirs, ours = RunFolder.holding(run), self.experiment.generate
        if theirs and ours and self.experiment.data.get("train") is None and run.parent != self.folder.path:
            config = resolve(read_yaml(theirs.config))
            source = config.get("data", {}).get("train") or (config.get("generate") or {}).get("suite")
            if source != ours.suite:
                warn(f"{run} was trained on {source}, and this run simulates {ours.suite}; see data.train")

    def _pretrain(self, experiment: str, leads: bool) -> None:
        out, data = self.folder.path / "forecaster", data_section(self.experiment, self.folder)
        if leads:
            say(f"forecaster is not given: training {experiment} into {out}")
            shared: Config = {
                "size": self.experiment.size,
                "seed": self.experiment.seed,
                "data": {key: data[key] for key in SPLITS},
            }
            model = {key: self.module.arguments[key] for key in ("view", "network")}
            driving = self.experiment.callbacks.get("closed_loop")
            shared["callbacks"] = {"closed_loop": driving and {"suite": driving.get("suite", "merge")}}
            shared["generate"] = plain(self.experiment.generate)
            train_or_continue(experiment, as_overrides(shared | {"model": model}), out)
        self._build_on(out)

    def fit(self) -> None:
        trainer, folder, leads = self.trainer, self.folder, CHILD_RUN not in os.environ
        with ExitStack() as stack:
            stack.enter_context(torch_threads(self.experiment.threads))
            if leads:
                stack.enter_context(self.logger.running(resolve(self.config)))
                for number, change in enumerate(folder.read()["changes"], 1):
                    self.logger.tag(f"foreroad.change.{number}", json.dumps(change))
                generate_missing(self.experiment, folder)
            if self.experiment.pretrain and self.experiment.forecaster is None and not folder.last.exists():
                self._pretrain(self.experiment.pretrain, leads)
            if leads:
                os.environ[CHILD_RUN] = str(folder.path.absolute())
                stack.callback(os.environ.pop, CHILD_RUN)
                parameters = sum(parameter.numel() for parameter in self.module.parameters() if parameter.requires_grad)
                say(f"training {parameters:,} parameters to step {trainer.max_steps} in {folder.path}")
            self.checkpoints.judged_by = judged_by(self.experiment, folder)
            torch.manual_seed(self.experiment.seed)
            trainer.fit(self.module, datamodule=self.data, ckpt_path=folder.last if folder.last.exists() else None)
            if leads:
                folder.update(
                    step=trainer.global_step,
                    best={"monitor": self.experiment.checkpoint.monitor, "value": self.checkpoints.best},
                )
                self.logger.finish(complete=trainer.global_step >= trainer.max_steps)


def _quieten_lightning() -> None:
    """Its banners, and its advice about loaders and epochs, do not apply to an exactly resumable endless stream."""
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for message in (
        ".*does not have many workers",
        ".*resuming from a checkpoint that ended before the epoch ended",
        ".*isinstance\\(treespec, LeafSpec\\)",
        ".*module\\(s\\) in eval mode at the start of training",
    ):
        warnings.filterwarnings("ignore", message)
