"""The keys of a table: logs, the runs trained on them, and rows that evaluate those runs."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from foreroad.aliases import takes_old_arguments
from foreroad.devices import check_device
from foreroad.errors import InputError, require_positive
from foreroad.parallel import default_workers
from foreroad.runs.config.experiment import Generate
from foreroad.settings import Settings
from foreroad.sizes import Size


@dataclass(frozen=True)
class Logs(Settings):
    """An entry of a table's `logs`: one data set in up to three parts.

    Args:
        train: The folder or URL of the training shards.
        val: That of the validation shards.
        generate: How to simulate the parts that are not given. Its seed is added to the table's.
        test: That of the test shards, which rows drive in if these logs are among their sites.
    """

    train: str | None = None
    val: str | None = None
    generate: Generate | None = None
    test: str | None = None


@dataclass(frozen=True)
class Run(Settings):
    """An entry of a table's `runs`: one training run.

    Args:
        experiment: A shipped name or the path of a YAML file.
        logs: One of the table's logs; a list to mix evenly, or a mapping to mix by weight, validating on the first; or
            nothing for a method that collects its own experience.
        forecaster: Another of the table's runs, to warm-start from.
        set: Keys of the experiment to change, on top of the table's `train`.
    """

    experiment: str
    logs: str | list[str] | dict[str, float] | None = None
    forecaster: str | None = None
    set: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Tune(Settings):
    """Chooses one key of `evaluate` for a row, by its success rate on validation episodes.

    Args:
        key: The dotted key, such as `planner.samples`.
        values: The values to try. A tie goes to the later one.
        episodes: Validation episodes for each value.
    """

    key: str
    values: list[Any]
    episodes: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "episodes")
        if not self.values:
            raise InputError("values must list at least one")


@dataclass(frozen=True)
class Row(Settings):
    """An entry of a table's `rows`: one evaluation.

    Args:
        subject: One of the table's runs, a built-in policy, or logs of episodes, for their own returns.
        set: Keys of `foreroad evaluate`, on top of the table's `evaluate`. `planner: null` drops the table's
            planner settings, for a policy that has none.
        traffic_model: The one of the table's runs that drives the others under `traffic=forecaster`.
        tune: A key to choose on validation episodes first.
        sites: The logs to drive in, in place of the table's `sites`.
        baseline: The row or rows to pair it with, in place of `paired.baseline`.
    """

    subject: str
    set: dict[str, Any] = field(default_factory=dict)
    traffic_model: str | None = None
    tune: Tune | None = None
    sites: list[str] | None = None
    baseline: str | list[str] | None = None


@takes_old_arguments
@dataclass(frozen=True)
class Paired(Settings):
    """Asks for each row's differences from another row, episode by episode, with their 95% intervals.

    Args:
        baseline: The row that is subtracted.
        metrics: The measures of an episode to compare, such as `return` or `nuplan_score`.
    """

    baseline: str
    metrics: list[str]


@dataclass(frozen=True)
class Plot(Settings):
    """Asks for `plot.png`, in which each row is a point: the means of two measures, with their 95% intervals.

    Args:
        x: The measure of an episode on the horizontal axis, such as `speed`.
        y: That on the vertical axis, such as `near_miss_rate`.
        rows: The rows to draw. By default, all.
    """

    x: str
    y: str
    rows: list[str] | None = None


@dataclass(frozen=True)
class Table(Settings):
    """The top-level keys of a table file. An entry of `rows`, `runs` or `logs` that is set to null is left out.

    Args:
        rows: The evaluations by name, each with the keys of `Row`.
        runs: The training runs by name, each with the keys of `Run`.
        logs: The data sets by name, each with the keys of `Logs`.
        train: Keys of the experiment for every run.
        evaluate: Keys of `foreroad evaluate` for every row.
        scores: With `goals`, the rows' subjects are methods of goal inference, and their keys those of `GoalTrials`.
        paired: The paired differences to report.
        size: The size of the table and of its runs: `smoke`, `cpu` or `paper`.
        seed: The seed of the simulated logs and of training.
        eval_seed: Chooses the test episodes.
        workers: Parts that run at once; by default one for each core, up to eight.
        root: A folder with `NAME/train`, `NAME/val` and `NAME/test` for the logs that give no folders of their own.
        sites: The logs that each row drives in. They are reported apart and pooled.
        part: Which part of each site is driven. Tune on `val`.
        device: Where runs train and learned policies decide: `auto`, `cpu`, `cuda` or `cuda:N`. Parts that run at once
            get a GPU each, so no more of those run than there are GPUs.
        plot: Two measures to plot against each other.
    """

    rows: dict[str, Any]
    runs: dict[str, Any] = field(default_factory=dict)
    logs: dict[str, Any] = field(default_factory=dict)
    train: dict[str, Any] = field(default_factory=dict)
    evaluate: dict[str, Any] = field(default_factory=dict)
    scores: Literal["driving", "goals"] = "driving"
    paired: Paired | None = None
    size: str = "cpu"
    seed: int = 0
    eval_seed: int = 0
    workers: Annotated[int, Size(1_000)] = field(default_factory=default_workers)
    root: str | None = None
    sites: list[str] = field(default_factory=list)
    part: Literal["test", "val"] = "test"
    device: str = "auto"
    plot: Plot | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "workers")
        require_positive(self, "seed", "eval_seed", or_zero=True)
        check_device(self.device)
