"""MLflow: one run for the whole life of a run folder."""

import json
import logging
import os
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric, Param
from mlflow.exceptions import MlflowException
from pytorch_lightning.loggers import Logger
from pytorch_lightning.utilities import rank_zero_only

from foreroad import __version__
from foreroad.console import warn
from foreroad.errors import InputError
from foreroad.runs.config import read_yaml, resolve
from foreroad.runs.folder import RunFolder
from foreroad.runs.schema import flatten
from foreroad.runs.store import STORE, tracking_uri

PARAMS_PER_CALL, PARAM_LENGTH = 100, 6000  # MLflow's limits


def metric_name(name: str) -> str:
    """MLflow refuses most punctuation in names."""
    parts = (re.sub(r"[^\w\-. ]+", "_", part).strip(" .") for part in name.split("/"))
    return "/".join(part or "_" for part in parts)[:250]


def open_store(runs: Path) -> MlflowClient:
    logging.getLogger("mlflow").setLevel(logging.WARNING)
    try:
        return MlflowClient(tracking_uri(runs), tracking_uri(runs))
    except Exception as error:  # MLflow passes on whatever its database driver raises
        source = "MLFLOW_TRACKING_URI" if os.environ.get("MLFLOW_TRACKING_URI") else runs / STORE
        raise InputError(f"{source}: cannot open the MLflow store ({str(error).splitlines()[0]})") from None


class RunLogger(Logger):
    """Logs to MLflow, and to `metrics.jsonl` in the run folder. Only rank 0 opens the store."""

    def __init__(self, folder: RunFolder) -> None:
        super().__init__()
        self.folder = folder
        self._logged: dict[str, int] = {}

    @property
    def name(self) -> str:
        return "foreroad"

    @property
    def version(self) -> str:
        return ""

    @property
    def save_dir(self) -> str:
        return str(self.folder.path)

    @contextmanager
    def running(self, config: dict[str, Any]) -> Iterator[None]:
        """Open or reopen the MLflow run, and mark it and the folder with how the block ended."""
        if self.folder.metrics.exists():  # drop a line that a kill cut short
            os.truncate(self.folder.metrics, self.folder.metrics.read_bytes().rfind(b"\n") + 1)
        self.attach(config)
        self._mark("running", "RUNNING")
        try:
            yield
        except (KeyboardInterrupt, SystemExit):
            self._mark("interrupted", "KILLED")
            raise
        except BaseException:
            self._mark("failed", "FAILED")
            raise

    def attach(self, config: dict[str, Any]) -> None:
        record, runs = self.folder.read(), self.folder.home
        self.client, self.run_id = open_store(runs), record.get("mlflow_run_id", "")
        try:
            if self.run_id and self.client.get_run(self.run_id).info.lifecycle_stage == "active":
                self._logged = {metric.key: metric.step for metric in self._history()}
                return
        except MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
        if self.run_id:
            warn(f"the MLflow store does not have run {self.run_id}; starting one there with the metrics so far")
        self._create(runs, record["experiment"], config)

    def _create(self, runs: Path, name: str, config: dict[str, Any]) -> None:
        experiment = self.client.get_experiment_by_name(name)
        if experiment is not None and experiment.lifecycle_stage != "active":
            raise InputError(f"the MLflow experiment '{name}' was deleted; restore it, or set name= to another")
        # A database would otherwise put artifacts under the working directory.
        artifacts = (runs / "mlartifacts").as_uri() if tracking_uri(runs).startswith("sqlite:") else None
        experiment_id = experiment.experiment_id if experiment else self.client.create_experiment(name, artifacts)
        tags = {"foreroad.version": __version__}
        self.run_id = self.client.create_run(
            experiment_id, run_name=self.folder.path.absolute().name, tags=tags
        ).info.run_id
        params = [Param(metric_name(key), str(value)[:PARAM_LENGTH]) for key, value in flatten(config).items()]
        for start in range(0, len(params), PARAMS_PER_CALL):
            self.client.log_batch(self.run_id, params=params[start : start + PARAMS_PER_CALL])
        self._send(self._history())
        self.log_file(self.folder.config)
        self.folder.update(mlflow_run_id=self.run_id)

    def _history(self) -> list[Metric]:
        rows = self.folder.logged()
        return [Metric(key, value, row["time"], row["step"]) for row in rows for key, value in row["metrics"].items()]

    def _send(self, points: list[Metric]) -> None:
        if points:
            self.client.log_batch(self.run_id, metrics=points)
            self._logged |= {point.key: point.step for point in points}

    def _mark(self, status: str, mlflow_status: str) -> None:
        self.folder.update(status=status)
        if mlflow_status == "RUNNING":
            self.client.update_run(self.run_id, status=mlflow_status)
        else:
            self.client.set_terminated(self.run_id, mlflow_status)

    def finish(self, complete: bool) -> None:
        self._mark(*(("finished", "FINISHED") if complete else ("stopped", "KILLED")))

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        """Steps that a resumed run repeats are not logged again."""
        step, now = step or 0, int(time.time() * 1000)
        named = {metric_name(key): float(value) for key, value in metrics.items() if key != "epoch"}
        fresh = {key: value for key, value in named.items() if step > self._logged.get(key, -1)}
        if fresh:
            with self.folder.metrics.open("a") as file:
                file.write(json.dumps({"step": step, "time": now, "metrics": fresh}) + "\n")
            self._send([Metric(key, value, now, step) for key, value in fresh.items()])

    def log_test(self, prefix: str, scores: dict[str, Any]) -> None:
        """Add an evaluation's figures to a finished run."""
        self.attach(resolve(read_yaml(self.folder.config)))
        figures = {f"{prefix}/{name}": value for name, value in scores.items() if isinstance(value, float)}
        self.log_metrics(figures, self.folder.read().get("step", 0))

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """The whole config is logged once, when the run is created."""

    @rank_zero_only
    def log_file(self, path: Path, folder: str | None = None) -> None:
        self.client.log_artifact(self.run_id, str(path), folder)

    @rank_zero_only
    def tag(self, key: str, value: str) -> None:
        self.client.set_tag(self.run_id, key, value)
