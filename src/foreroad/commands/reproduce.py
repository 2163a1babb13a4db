"""Carrying out a table: checking its parts, then generating, training and evaluating what is not finished."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any, get_args

from foreroad.aliases import current_keys
from foreroad.commands.evaluate import Evaluation, evaluate, planner_of
from foreroad.commands.table import Logs, Row, Run, Table
from foreroad.commands.table_results import add_differences, draw_rows, write_episodes
from foreroad.console import say, warn
from foreroad.credentials import is_url
from foreroad.devices import choose_device, trainer_keys
from foreroad.errors import InputError, naming, unknown
from foreroad.evaluation.closed_loop import mean_interval
from foreroad.evaluation.pooling import pool
from foreroad.files import check_format, locked, read_json, write_json
from foreroad.logs.episode_shards import EpisodeShards, open_shards
from foreroad.methods.built_in import BUILT_IN
from foreroad.methods.goal_inference.goals import GoalMethod
from foreroad.methods.goal_inference.trials import GoalTrials, score_goals
from foreroad.parallel import Job, run_jobs
from foreroad.remote import absolute
from foreroad.runs.config.experiment import SPLITS, Experiment, generate_once
from foreroad.runs.config.loading import Config, as_overrides, compose, merge, parse_overrides, resolve
from foreroad.runs.config.schema import accepted, differences, plain, settled, structure
from foreroad.runs.storage.folder import RunFolder
from foreroad.runs.storage.pretrained import PRETRAINED
from foreroad.runs.tracking.logger import RunLogger
from foreroad.runs.tracking.results import log_result
from foreroad.runs.training import RUNS, check_run, train_or_continue
from foreroad.sharing import digest
from foreroad.simulation.suites.registry import SUITES, find_suite
from foreroad.simulation.tasks.task import find_task
from foreroad.yaml_values import as_word, literal

FORMAT, VERSION = "foreroad-table", 1


def reproduce(name: str, overrides: Sequence[str] = (), out: Path | None = None) -> dict[str, Any]:
    """Generate, train and evaluate whatever a table still lacks.

    Args:
        name: A shipped table or the path of a YAML file.
        overrides: Keys of `Table`, as words of the form `key=value`.
        out: The folder for its logs, runs and results; by default `runs/TABLE-SIZE-seedN`.

    Returns:
        Each row's metrics under "rows", with the seeds and the folder. The same is written to `results.json`.
    """
    table: Table = structure(Table, resolve(compose(name, overrides, "table")), "")
    choose_device(table.device)
    plan = _Plan(table, out or RUNS / f"{Path(name).stem}-{table.size}-seed{table.seed}")
    with naming(plan.folder):
        plan.claim()
    with locked(plan.folder / ".lock"):
        run_jobs(plan.jobs(), table.workers, table.device)
        rows = {name: plan.finished(name) for name in plan.rows}
        episodes = {name: row.pop("each") for name, row in rows.items() if "each" in row}
        if episodes:
            write_episodes(plan.folder / "episodes.csv", episodes)
        if table.paired:
            add_differences(rows, episodes, {name: plan.baselines(name) for name in rows}, table.paired.metrics)
        plan.log(rows)
        result = {"rows": rows, "seed": table.seed, "eval_seed": table.eval_seed, "folder": str(plan.folder)}
        write_json(plan.folder / "results.json", result)
        if table.plot:
            draw_rows(plan.folder / "plot.png", episodes, table.plot)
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
        with naming("sites"):
            self._present(table.sites)
        self.sites: dict[str, list[str]] = {}  # of each row
        for name, row in list(self.rows.items()):
            named = table.sites if row.sites is None else row.sites
            with naming(f"rows.{name}.sites"):
                self.sites[name] = self._present(named)
            if named and not self.sites[name]:  # all its sites are left out
                del self.rows[name]
        self.given: dict[tuple[str, str], str] = {}  # the fingerprint of each data set that is not generated
        for name in self.logs:
            self._find_logs(name)
        with naming("paired.baseline"):
            _known("row", table.paired.baseline if table.paired else None, table.rows)
        for name in (table.plot.rows if table.plot else None) or ():
            with naming("plot.rows"):
                _known("row", name, table.rows)
        modules = {}
        for name, run in self.runs.items():
            with naming(f"runs.{name}"):
                _known("run", run.forecaster, self.runs)
                modules[name] = check_run(run.experiment, self._training(name))
        for name, row in self.rows.items():
            with naming(f"rows.{name}"):
                self._check_sites(name)
                self._check_row(name, modules.get(row.subject))

    def _present(self, names: Iterable[str]) -> list[str]:
        """Those of the named logs that are not left out."""
        names = list(names)
        for name in names:
            _known("logs", name, self.table.logs)
            if names.count(name) > 1:
                raise InputError(f"lists {name} twice")
        return [name for name in names if name in self.logs]

    def _parts(self, logs: str) -> list[str]:
        tested = self.table.part == "test" and any(logs in sites for sites in self.sites.values())
        return [*SPLITS, *["test"] * tested]

    def _find_logs(self, name: str) -> None:
        for part in self._parts(name):
            with naming(f"logs.{name}.{part}"):
                folder = getattr(self.logs[name], part)
                if folder is None and self.table.root is not None:
                    folder = f"{self.table.root.rstrip('/')}/{name}/{part}"
                    found: Config = {part: folder}
                    self.logs[name] = replace(self.logs[name], **found)
                if folder is not None:
                    self.given[name, part] = open_shards(folder).fingerprint
                elif self.logs[name].generate is None:
                    hint = f"; or give root=DIR, which holds {name}/{part}" * bool(self.table.sites)
                    raise InputError(f"is required: a folder that `foreroad convert` wrote{hint}")

    def _check_sites(self, name: str) -> None:
        row, sites = self.rows[name], self.sites[name]
        if sites and (row.tune or self._evaluation(name).keys() & {"suite", "data"}):
            raise InputError("drives in its sites, so it takes no suite, data or tune; give it sites=[] for those")
        if sites and row.subject not in (*self.runs, *BUILT_IN, PRETRAINED):
            raise unknown("subject", row.subject, [*self.runs, *BUILT_IN, PRETRAINED])
        if row.baseline and self.table.paired is None:
            warn(f"rows.{name}.baseline is not used: the table has no paired.metrics, to say what is compared")
        for baseline in self.baselines(name):
            _known("baseline", baseline, self.table.rows)
            theirs = self.sites[baseline] if baseline in self.rows else sites
            if (sites or theirs) and not set(sites) & set(theirs):
                raise InputError(f"shares no site with its baseline {baseline}; name another, or baseline=[] for none")

    def _check_row(self, name: str, module: Any) -> None:
        row = self.rows[name]
        if self.table.scores == "goals":
            _known("subject", row.subject, get_args(GoalMethod))
            structure(GoalTrials, self._evaluation(name), "")
            return
        _known("subject", row.subject, [*self.runs, *self.logs, *BUILT_IN, PRETRAINED])
        _known("run", row.traffic_model, self.runs)
        settings = structure(Evaluation, self._evaluation(name), "")
        if settings.device not in ("auto", "cpu"):
            raise InputError(f"device={settings.device}: GPUs are dealt to the rows, by the table's own key `device`")
        suite = settings.suite or (module and module.home) or "merge"
        if suite not in self.logs and not (is_url(suite) or Path(suite).is_dir()):
            found = find_suite(suite)
            if module and module.home:
                module.check_suite(found)
        if module:
            planner_of(module, module.policy_name(settings.policy), settings.planner)

    def baselines(self, name: str) -> list[str]:
        """The rows that a row is paired with."""
        named = self.rows[name].baseline
        if named is None:
            named = self.table.paired.baseline if self.table.paired else []
        return [one for one in ([named] if isinstance(named, str) else named) if one != name]

    def claim(self) -> None:
        """Finished parts are reused only if they were made with the same settings."""
        path = self.folder / "table.json"
        runs = {
            name: settled(merge(self.table.train, run.set), Experiment)
            | {"of": plain(run) | {"set": None} | self._mixed(name)}
            for name, run in self.runs.items()
        }
        made: Config = {"size": self.table.size, "seed": self.table.seed, "logs": plain(self.logs), "runs": runs}
        for (name, part), fingerprint in self.given.items():
            made["logs"][name][part] = f"the shards {fingerprint[:12]}"
        for logs in made["logs"].values():
            logs["test"] = None  # no run depends on it, and the names of a row's results do
        if path.exists():
            earlier = current_keys(read_json(path))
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

    def _weights(self, run: str) -> dict[str, float]:
        """The logs that a run trains on, each with its weight."""
        logs = self.runs[run].logs
        if logs is None or isinstance(logs, str):
            _known("logs", logs, self.logs)
            return {} if logs is None else {logs: 1.0}
        weights = {name: logs[name] if isinstance(logs, dict) else 1.0 for name in self._present(logs)}
        if not weights or not all(0 < weight < math.inf for weight in weights.values()):
            raise InputError("logs must name at least one that is not left out, and any weights must be above zero")
        return weights

    def _mixed(self, run: str) -> Config:
        """A mixture as it is trained on: in order, and without the logs that are left out."""
        if not isinstance(self.runs[run].logs, list | dict):
            return {}
        return {"logs": " + ".join(f"{weight} {name}" for name, weight in self._weights(run).items())}

    def _training(self, name: str, device: str = "cpu") -> Config:
        run = self.runs[name]
        own: Config = {"size": self.table.size, "seed": self.table.seed}
        weights = self._weights(name)
        if first := next(iter(weights), None):
            own["data"] = {key: literal(self._shards(first, key)) for key in SPLITS}
        if len(weights) > 1:
            own["data"]["train"] = [
                {"path": literal(self._shards(one, "train")), "weight": weights[one]} for one in weights
            ]
        # Parts run side by side, one to a core. One that has a GPU keeps the workers that feed it.
        alone: Config = {} if self.table.workers == 1 else {"threads": 1}
        if alone and device == "cpu":
            alone["data"] = {"workers": 0}
        if run.forecaster is not None:
            own["forecaster"] = literal(str(self.folder / run.forecaster))
            if "data" in alone:
                alone["data"] |= accepted(compose(run.experiment, [])["data"]["_target_"], {"label_workers": 1})
        if first and (source := self.logs[first].generate) is not None and find_task(source.suite):
            own["generate"] = plain(source)  # tells the run its spaces before the logs exist
        return merge(merge(merge(alone, own), self.table.train), run.set)

    def _evaluation(self, name: str) -> Config:
        each = {"each": True} if self.table.paired or self.table.plot else {}
        keys = merge({"seed": self.table.eval_seed} | each | self.table.evaluate, self.rows[name].set)
        if keys.get("planner", {}) is None:
            del keys["planner"]
        return settled(keys, GoalTrials if self.table.scores == "goals" else Evaluation)

    def result(self, name: str, site: str | None = None) -> Path:
        """Named after all that it depends on, so that other settings never find it."""
        row, part = self.rows[name], self.table.part
        settings = [row.subject, row.traffic_model, plain(row.tune), self._evaluation(name)]
        if site is not None:
            name, settings = f"{name}/{site}", [*settings, site, part, self.given.get((site, part))]
        key = digest(settings, sort_keys=True)
        return self.folder / "rows" / f"{''.join(c if c.isalnum() else '_' for c in name)}-{key[:8]}.json"

    def finished(self, name: str) -> dict[str, Any]:
        """A row's metrics, pooled over its sites if it has any."""
        if not self.sites[name]:
            return read_json(self.result(name))
        return pool({site: read_json(self.result(name, site)) for site in self.sites[name]})

    def jobs(self) -> dict[str, Job]:
        """Only what unfinished rows need. Earlier jobs start first, so training comes before evaluation."""
        jobs = {}
        places: dict[str, Sequence[str | None]] = {name: self.sites[name] or (None,) for name in self.rows}
        cells = [(name, site) for name in places for site in places[name] if not self.result(name, site).exists()]
        rows = {name: self.rows[name] for name, _ in cells}
        wanted = {run for row in rows.values() for run in (row.subject, row.traffic_model) if run in self.runs}
        wanted |= {self.runs[run].forecaster or run for run in wanted}
        named = {site for _, site in cells} | {row.subject for row in rows.values()}
        named |= {logs for run in wanted for logs in self._weights(run)}
        for keys in map(self._evaluation, rows):
            named |= {keys.get("suite"), keys.get("data", {}).get("val")}
        for name in (name for name in self.logs if name in named):
            jobs[f"logs {name}"] = Job(partial(self._generate, name, self.logs[name]))
        for name, run in self.runs.items():
            if name in wanted:
                needs = [*(f"logs {logs}" for logs in self._weights(name)), f"train {run.forecaster}"]
                jobs[f"train {name}"] = Job(partial(self._train, name), needs, on_device=True)
        for name, site in cells:
            needs = [f"train {run}" for run in (rows[name].subject, rows[name].traffic_model) if run in self.runs]
            needs += [f"logs {logs}" for logs in self.logs]
            job = Job(partial(self._evaluate, name, site), needs, on_device=self._needs_device(name))
            jobs[f"row {name}" + f" in {site}" * bool(site)] = job
        if len(rows) < len(self.rows):
            say(f"already finished: {', '.join(name for name in self.rows if name not in rows)}")
        return jobs if rows else {}

    def _generate(self, name: str, logs: Logs) -> None:
        for part in self._parts(name):
            if logs.generate is not None and getattr(logs, part) is None:
                generate_once(logs.generate, part, Path(self._shards(name, part)), self.table.seed)

    def _train(self, name: str, device: str) -> None:
        # A Trainer finds the first GPU, or the lack of any, by itself, and a run may have settings for several.
        is_found = self.table.device == "auto" or device == "cuda:0"
        keys = merge({} if is_found else {"trainer": trainer_keys(device)}, self._training(name, device))
        experiment, words = self.runs[name].experiment, as_overrides(keys)
        # A run that was begun on another device goes on where it is dealt now.
        trainer = compose(experiment, words).get("trainer", {})
        placed = {"trainer": {key: trainer.get(key, "auto") for key in ("accelerator", "devices")}}
        train_or_continue(experiment, words, self.folder / name, as_overrides(placed))

    def _needs_device(self, name: str) -> bool:
        row, keys = self.rows[name], self._evaluation(name)
        learned = row.subject in (*self.runs, PRETRAINED) or row.traffic_model or keys.get("traffic_model")
        return bool(learned) and keys.get("device") != "cpu"

    def _evaluate(self, name: str, site: str | None, device: str = "cpu") -> None:
        row, keys = self.rows[name], self._evaluation(name)
        if self.table.scores == "goals":
            return write_json(self.result(name), score_goals(row.subject, structure(GoalTrials, keys, "")))  # type: ignore[arg-type]
        if row.subject in self.logs and row.subject not in (*self.runs, *BUILT_IN):
            returns = [float(one.rewards.sum()) for one in EpisodeShards(self._shards(row.subject, "train"))]
            metrics = {"episodes": len(returns), "return": fmean(returns), "return_interval": mean_interval(returns)}
            return write_json(self.result(name), metrics | {"best_return": max(returns)})
        subject = str(self.folder / row.subject) if row.subject in self.runs else row.subject
        keys["device"] = device
        if self.table.workers > 1:
            keys["workers"] = 1
        if row.traffic_model is not None:
            keys["traffic_model"] = literal(str(self.folder / row.traffic_model))
        if keys.get("suite") in self.logs and keys["suite"] not in SUITES:
            keys["suite"] = literal(self._shards(keys["suite"], "val"))
        if keys.get("data", {}).get("val") in self.logs:
            keys["data"] = keys["data"] | {"val": literal(self._shards(keys["data"]["val"], "val"))}
        if site is not None:
            keys |= {"suite": literal(self._shards(site, self.table.part)), "each": True}
        extra = {}
        if row.tune is not None:
            options = [merge(keys, parse_overrides([f"{row.tune.key}={as_word(value)}"])) for value in row.tune.values]
            trial = {"split": "validation", "seed": 0, "episodes": row.tune.episodes}
            rates = [evaluate(subject, as_overrides(option | trial))["success_rate"] for option in options]
            best = max(range(len(rates)), key=lambda index: (rates[index], index))
            keys, extra = (
                options[best],
                {"tuned": {row.tune.key: plain(row.tune.values[best])}, "validation_success": rates},
            )
        write_json(self.result(name, site), evaluate(subject, as_overrides(keys)) | extra)

    def log(self, rows: dict[str, dict[str, Any]]) -> None:
        """Each row's scores go to the MLflow run of its subject."""
        if not self.runs:
            log_result(self.folder, self.table.scores, self.folder.name, plain(self.table), rows)
        suffix = f"/seed {self.table.eval_seed}" if self.table.eval_seed else ""
        for run in self.runs:
            own: dict[str, dict[str, Any]] = {}
            for name in (name for name in rows if self.rows[name].subject == run):
                prefix = f"{self.table.part if self.sites[name] else 'test'}/{name}{suffix}"
                own |= {prefix: rows[name]} | {
                    f"{prefix}/{site}": rows[name]["sites"][site] for site in self.sites[name]
                }
            if own:
                RunLogger(RunFolder(self.folder / run)).log_tests(own)


def _known(what: str, name: str | None, names: Any) -> None:
    if name is not None and name not in names:
        raise unknown(what, name, names)
