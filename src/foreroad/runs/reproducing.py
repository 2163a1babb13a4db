"""A table: logs, the runs trained on them, and rows that evaluate those runs."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any, Literal, get_args

from foreroad.console import say
from foreroad.credentials import is_url
from foreroad.errors import InputError, naming, require_positive, unknown
from foreroad.evaluation.closed_loop import mean_interval, paired_difference
from foreroad.evaluation.goal_trials import GoalTrials, score_goals
from foreroad.files import check_format, locked, read_json, write_json
from foreroad.logs.episode_shards import EpisodeShards, open_shards
from foreroad.parallel import Job, default_workers, run_jobs
from foreroad.planning.paths.goals import GoalMethod
from foreroad.remote import absolute
from foreroad.runs.config import Config, as_overrides, compose, merge, parse_overrides, resolve
from foreroad.runs.evaluating import BUILT_IN, Evaluation, evaluate, planner_of
from foreroad.runs.experiment import SPLITS, Generate, generate_once
from foreroad.runs.folder import RunFolder
from foreroad.runs.results import log_result
from foreroad.runs.schema import accepted, differences, plain, structure
from foreroad.runs.tracking import RunLogger
from foreroad.runs.training import RUNS, check_run, train_or_continue
from foreroad.simulation.suites import SUITES, find_suite
from foreroad.simulation.tasks.task import find_task

FORMAT, VERSION = "foreroad-table", 1


@dataclass(frozen=True)
class Logs:
    train: str | None = None
    val: str | None = None
    generate: Generate | None = None  # for what is not given; its seed is added to the table's


@dataclass(frozen=True)
class Run:
    experiment: str
    logs: str | None = None  # none for a method that gathers its own experience
    forecaster: str | None = None  # another of the table's runs
    set: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Tune:
    """Choose one key of `evaluate` by its success on validation episodes. A tie goes to the later value."""

    key: str
    values: list[Any]
    episodes: int = 100

    def __post_init__(self) -> None:
        require_positive(self, "episodes")
        if not self.values:
            raise InputError("values must list at least one")


@dataclass(frozen=True)
class Row:
    subject: str  # one of the table's runs, a built-in policy, or logs of episodes for their own returns
    set: dict[str, Any] = field(default_factory=dict)
    traffic_model: str | None = None  # one of the table's runs
    tune: Tune | None = None


@dataclass(frozen=True)
class Paired:
    """Each row's differences from another, episode by episode."""

    baseline: str
    figures: list[str]


@dataclass(frozen=True)
class Table:
    rows: dict[str, Any]  # here and in `runs`, one set to null is left out
    runs: dict[str, Any] = field(default_factory=dict)
    logs: dict[str, Any] = field(default_factory=dict)
    train: dict[str, Any] = field(default_factory=dict)  # keys for every run
    evaluate: dict[str, Any] = field(default_factory=dict)  # keys for every row
    scores: Literal["driving", "goals"] = "driving"  # `goals` has methods of goal inference as its subjects
    paired: Paired | None = None
    size: str = "cpu"
    seed: int = 0
    eval_seed: int = 0
    workers: int = field(default_factory=default_workers)

    def __post_init__(self) -> None:
        require_positive(self, "workers")
        require_positive(self, "seed", "eval_seed", or_zero=True)


def reproduce(name: str, overrides: Sequence[str] = (), out: Path | None = None) -> dict[str, Any]:
    table: Table = structure(Table, resolve(compose(name, overrides, "table")), "")
    plan = _Plan(table, out or RUNS / f"{Path(name).stem}-{table.size}-seed{table.seed}")
    with naming(plan.folder):
        plan.claim()
    with locked(plan.folder / ".lock"):
        run_jobs(plan.jobs(), table.workers)
        rows = {name: read_json(plan.result(name)) for name in plan.rows}
        plan.pair(rows)
        plan.log(rows)
        result = {"rows": rows, "seed": table.seed, "eval_seed": table.eval_seed, "folder": str(plan.folder)}
        write_json(plan.folder / "results.json", result)
    return result


def _section(kind: type, values: dict[str, Any], key: str) -> dict[str, Any]:
    return {name: structure(kind, one, f"{key}.{name}") for name, one in values.items() if one is not None}


class _Plan:
    """Checks every part before any is begun."""

    def __init__(self, table: Table, folder: Path) -> None:
        self.table, self.folder = table, folder
        self.logs: dict[str, Logs] = _section(Logs, table.logs, "logs")
        self.runs: dict[str, Run] = _section(Run, table.runs, "runs")
        self.rows: dict[str, Row] = _section(Row, table.rows, "rows")
        self.given: dict[str, str] = {}  # the fingerprint of each data set that the table does not generate
        modules = {}
        for name, logs in self.logs.items():
            for key in SPLITS:
                with naming(f"logs.{name}.{key}"):
                    if getattr(logs, key) is not None:
                        self.given[f"{name}.{key}"] = open_shards(getattr(logs, key)).fingerprint
                    elif logs.generate is None:
                        raise InputError("is required: a folder that `foreroad convert` wrote")
        with naming("paired.baseline"):
            _known("row", table.paired.baseline if table.paired else None, table.rows)
        for name, run in self.runs.items():
            with naming(f"runs.{name}"):
                _known("logs", run.logs, self.logs)
                _known("run", run.forecaster, self.runs)
                modules[name] = check_run(run.experiment, self._training(name))
        for name, row in self.rows.items():
            with naming(f"rows.{name}"):
                if table.scores == "goals":
                    _known("subject", row.subject, get_args(GoalMethod))
                    structure(GoalTrials, self._evaluation(name), "")
                    continue
                _known("subject", row.subject, [*self.runs, *self.logs, *BUILT_IN])
                _known("run", row.traffic_model, self.runs)
                settings = structure(Evaluation, self._evaluation(name), "")
                suite = settings.suite or "merge"
                if suite not in (*SUITES, *self.logs) and not (is_url(suite) or Path(suite).is_dir()):
                    find_suite(suite)
                if module := modules.get(row.subject):
                    planner_of(module, module.policy_name(settings.policy), settings.planner)

    def claim(self) -> None:
        """Finished parts are reused only if they were made with the same settings."""
        path = self.folder / "table.json"
        runs = {
            name: merge(self.table.train, run.set) | {"of": plain(run) | {"set": None}}
            for name, run in self.runs.items()
        }
        made: Config = {"size": self.table.size, "seed": self.table.seed, "logs": plain(self.logs), "runs": runs}
        for key, fingerprint in self.given.items():
            made["logs"][key.rpartition(".")[0]][key.rpartition(".")[2]] = f"the shards {fingerprint[:12]}"
        if path.exists():
            earlier = read_json(path)
            check_format(earlier, FORMAT, VERSION, path)
            # A setting that is newer than the folder had its default then.
            earlier["made"]["logs"] = plain(_section(Logs, earlier["made"]["logs"], "logs"))
            for section in ("logs", "runs"):
                made[section] = earlier["made"][section] | made[section]
            for key, (old, new) in differences(earlier["made"], made).items():
                section, name, *_ = [*key.split("."), ""]
                if not name or name in earlier["made"][section]:
                    raise InputError(f"was made with {key}={old}, not {new}; choose another --out")
        elif self.folder.exists() and any(self.folder.iterdir()):
            raise InputError("is not empty, and is never overwritten; choose another --out")
        (self.folder / "rows").mkdir(parents=True, exist_ok=True)
        write_json(path, {"format": FORMAT, "version": VERSION, "made": made})

    def _shards(self, logs: str, key: str) -> str:
        return absolute(getattr(self.logs[logs], key) or str(self.folder / "logs" / logs / key))

    def _training(self, name: str) -> Config:
        run = self.runs[name]
        # Parts run side by side, one to a core.
        own: Config = {"size": self.table.size, "seed": self.table.seed}
        if run.logs is not None:
            own["data"] = {key: self._shards(run.logs, key) for key in SPLITS}
        alone: Config = {} if self.table.workers == 1 else {"threads": 1, "data": {"workers": 0}}
        if run.forecaster is not None:
            own["forecaster"] = str(self.folder / run.forecaster)
            if alone:
                alone["data"] |= accepted(compose(run.experiment, [])["data"]["_target_"], {"label_workers": 1})
        if run.logs and (source := self.logs[run.logs].generate) is not None and find_task(source.suite):
            own["generate"] = plain(source)  # tells the run its spaces before the logs exist
        return merge(merge(merge(alone, own), self.table.train), run.set)

    def _evaluation(self, name: str) -> Config:
        each = {"each": True} if self.table.paired else {}
        return merge({"seed": self.table.eval_seed} | each | self.table.evaluate, self.rows[name].set)

    def result(self, name: str) -> Path:
        row = self.rows[name]
        key = json.dumps([row.subject, row.traffic_model, plain(row.tune), self._evaluation(name)], sort_keys=True)
        return (
            self.folder
            / "rows"
            / f"{''.join(c if c.isalnum() else '_' for c in name)}-{hashlib.sha256(key.encode()).hexdigest()[:8]}.json"
        )

    def jobs(self) -> dict[str, Job]:
        """Only what unfinished rows need. Earlier jobs start first, so training comes before evaluation."""
        jobs = {}
        rows = {name: row for name, row in self.rows.items() if not self.result(name).exists()}
        wanted = {run for row in rows.values() for run in (row.subject, row.traffic_model) if run in self.runs}
        wanted |= {self.runs[run].forecaster or run for run in wanted}
        named = {self.runs[run].logs for run in wanted} | {row.subject for row in rows.values()}
        for keys in map(self._evaluation, rows):
            named |= {keys.get("suite"), keys.get("data", {}).get("val")}
        for name in (name for name in self.logs if name in named):
            jobs[f"logs {name}"] = Job(partial(self._generate, name, self.logs[name]))
        for name, run in self.runs.items():
            if name in wanted:
                needs = [f"logs {run.logs}", f"train {run.forecaster}"]
                work = partial(
                    train_or_continue, run.experiment, as_overrides(self._training(name)), self.folder / name
                )
                jobs[f"train {name}"] = Job(work, needs)
        for name, row in rows.items():
            needs = [f"train {run}" for run in (row.subject, row.traffic_model) if run in self.runs]
            jobs[f"row {name}"] = Job(partial(self._evaluate, name), needs + [f"logs {logs}" for logs in self.logs])
        if len(rows) < len(self.rows):
            say(f"already finished: {', '.join(name for name in self.rows if name not in rows)}")
        return jobs if rows else {}

    def _generate(self, name: str, logs: Logs) -> None:
        for key in SPLITS:
            if logs.generate is not None and getattr(logs, key) is None:
                generate_once(logs.generate, key, Path(self._shards(name, key)), self.table.seed)

    def _evaluate(self, name: str) -> None:
        row, keys = self.rows[name], self._evaluation(name)
        if self.table.scores == "goals":
            return write_json(self.result(name), score_goals(row.subject, structure(GoalTrials, keys, "")))  # type: ignore[arg-type]
        if row.subject in self.logs and row.subject not in (*self.runs, *BUILT_IN):
            returns = [float(one.rewards.sum()) for one in EpisodeShards(self._shards(row.subject, "train"))]
            figures = {"episodes": len(returns), "return": fmean(returns), "return_interval": mean_interval(returns)}
            return write_json(self.result(name), figures | {"best_return": max(returns)})
        subject = str(self.folder / row.subject) if row.subject in self.runs else row.subject
        if self.table.workers > 1:
            keys["workers"] = 1
        if row.traffic_model is not None:
            keys["traffic_model"] = str(self.folder / row.traffic_model)
        if keys.get("suite") in self.logs and keys["suite"] not in SUITES:
            keys["suite"] = self._shards(keys["suite"], "val")
        if keys.get("data", {}).get("val") in self.logs:
            keys["data"] = keys["data"] | {"val": self._shards(keys["data"]["val"], "val")}
        extra = {}
        if row.tune is not None:
            options = [
                merge(keys, parse_overrides([f"{row.tune.key}={json.dumps(value)}"])) for value in row.tune.values
            ]
            trial = {"split": "validation", "seed": 0, "episodes": row.tune.episodes}
            rates = [evaluate(subject, as_overrides(option | trial))["success_rate"] for option in options]
            best = max(range(len(rates)), key=lambda index: (rates[index], index))
            keys, extra = options[best], {"tuned": {row.tune.key: row.tune.values[best]}, "validation_success": rates}
        write_json(self.result(name), evaluate(subject, as_overrides(keys)) | extra)

    def pair(self, rows: dict[str, dict[str, Any]]) -> None:
        episodes = {name: row.pop("each") for name, row in rows.items() if "each" in row}
        if (paired := self.table.paired) is None or paired.baseline not in episodes:
            return
        for name in episodes.keys() - {paired.baseline}:
            for figure in paired.figures:
                _known("paired figure", figure, episodes[name][0].keys() - {"seed", "scenario", "outcome"})
                found = paired_difference(episodes[name], episodes[paired.baseline], figure)
                rows[name] |= {
                    f"{figure}_difference": found["difference"],
                    f"{figure}_difference_interval": found["interval"],
                }

    def log(self, rows: dict[str, dict[str, Any]]) -> None:
        """Each row's scores go to the MLflow run of its subject."""
        if not self.runs:
            log_result(self.folder, self.table.scores, self.folder.name, plain(self.table), rows)
        suffix = f"/seed {self.table.eval_seed}" if self.table.eval_seed else ""
        for run in self.runs:
            if own := {f"test/{name}{suffix}": row for name, row in rows.items() if self.rows[name].subject == run}:
                RunLogger(RunFolder(self.folder / run)).log_tests(own)


def _known(what: str, name: str | None, names: Any) -> None:
    if name is not None and name not in names:
        raise unknown(what, name, names)
