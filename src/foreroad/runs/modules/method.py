"""The base class of every method's LightningModule, and the records that its interface uses."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import einops
import torch
from PIL import Image
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from foreroad.aliases import add_old_methods
from foreroad.errors import InputError, require_positive, unknown
from foreroad.evaluation import decisions
from foreroad.evaluation.shared_work import UNSHARED, SharedWork
from foreroad.features.windows import Windows
from foreroad.logs.shards import Shards
from foreroad.methods.forecaster.network import Forecaster
from foreroad.networks.sampling import seed_step
from foreroad.networks.tracing import free_axis
from foreroad.policies.trajectory import TrajectoryPolicy
from foreroad.runs.config.schema import TARGET, plain
from foreroad.runs.modules.optimizer import BatchedAdamW, clip_norm
from foreroad.scene.episode import Agent, Spaces
from foreroad.scene.protocols import Policy
from foreroad.scene.takeover import RouteKind
from foreroad.settings import Settings, checked
from foreroad.simulation.suites.base import Suite

CHECKPOINT_FORMAT, CHECKPOINT_VERSION = "foreroad-checkpoint", 1


def warm_cosine(step: int, warmup: int, total: int) -> float:
    """Return the share of the learning rate at a step: it rises over `warmup` steps, and falls to zero at `total`."""
    return min(1.0, (step + 1) / (warmup + 1)) * (1 + math.cos(math.pi * min(1.0, step / total))) / 2


@dataclass(frozen=True)
class OptimizerSettings(Settings):
    """AdamW with a first beta of 0.9, warmed up linearly and lowered to zero along a cosine.

    Args:
        learning_rate: The rate at its peak.
        weight_decay: Applies to weight matrices only, and not to biases, norms or convolutions.
        warmup_steps: Steps over which the rate rises from nearly zero.
        decay_steps: The step at which the rate reaches zero; by default `trainer.max_steps`. A huge value keeps the
            rate constant.
        second_beta: The decay rate of the mean of the squared gradients. Adam's usual one is 0.999.
    """

    learning_rate: float = 3e-3
    weight_decay: float = 0.01
    warmup_steps: int = 100
    decay_steps: int | None = None
    second_beta: float = 0.98

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "learning_rate")
        require_positive(self, "weight_decay", "warmup_steps", or_zero=True)
        if self.decay_steps is not None:
            require_positive(self, "decay_steps")
        if not 0 <= self.second_beta < 1:
            raise InputError(f"second_beta must be from 0 to below 1, not {self.second_beta}")


@contextmanager
def torch_threads(count: int | None) -> Iterator[None]:
    """Within this block, torch uses `count` threads. None leaves the number as it is."""
    before = torch.get_num_threads()
    torch.set_num_threads(count or before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def is_logged(trainer: Any, steps_done: int) -> bool:
    """Whether training metrics are logged once this many steps are done."""
    return steps_done % max(1, trainer.log_every_n_steps) == 0


class ExportSpec(NamedTuple):
    """What `foreroad export` traces and describes.

    Args:
        network: The module to trace. It takes the example's tensors in order, and returns a tuple of tensors.
        example: Inputs by name.
        input_axes: For each input, a name for each axis whose size is free. Axes with the same name have the same size.
        output_axes: The same for each output. Its keys name the outputs, in order.
        description: Entries for `model.json`, such as the meaning and units of each input and output.
        to_onnx: Builds the ONNX `ModelProto`, for a network that is not simply traced. It then has no other format.
    """

    network: nn.Module
    example: dict[str, Tensor]
    input_axes: dict[str, dict[int, str]]
    output_axes: dict[str, dict[int, str]]
    description: dict[str, Any]
    to_onnx: Callable[[], Any] | None = None


@checked
class LogEvaluation(NamedTuple):
    """What `Method.evaluate_logs` is asked for.

    Args:
        val: The logs to score.
        train: Opens the logs that a baseline may be fitted on. It warns and returns None if the run's are gone.
        policy: The name of the policy to score.
        planner: Its settings, if the user changed them.
        seed: The seed of any sampling.
        route: What a recorded vehicle's route is made of.
        picture: Where to draw a PNG picture, if one is wanted.
        shared: Under torchrun or srun, its `map` divides work among the ranks. Without it, each repeats all the work.
    """

    val: Shards
    train: Callable[[], Shards | None]
    policy: str
    planner: Any
    seed: int
    route: RouteKind
    picture: Path | None
    shared: SharedWork = UNSHARED


class Method(LightningModule, ABC):
    """The base class of a method, which gives it training, resuming, tracking, evaluation and export.

    A subclass writes `losses`, `validation_step`, `policy` and `export_spec`. It passes all of its constructor's
    arguments up by name, so that a checkpoint can rebuild it. The other methods here are optional hooks.

    Args:
        optimizer: The optimiser and its schedule.
        **arguments: The subclass's other arguments, as plain values or frozen dataclasses.

    Attributes:
        policies: The names that `policy` takes, the default first.
        planned: Those of them whose settings `planner.*` can change at evaluation; see `planner_settings`.
        home: The one suite that it can drive, if there is only one.
        trains_in_parts: Whether some steps leave some weights without a gradient, which DDP must be told.
        scores: The metrics that validation logs, so that a misspelt `checkpoint.monitor` is refused before training.
        architecture: The arguments that a resumed run may not change.
        not_inherited: The parts of its state that `init_from` leaves alone, since they follow from the new run's
            settings or progress. They may hold `*`.
        log_keys: The keys of `foreroad evaluate`, beyond `data.*`, that `evaluate_logs` heeds. Empty if the method
            cannot be scored on logs.
        spaces: The observation and action spaces of its policies, or None if they drive from scenes.
        view: What it sees of the data, if anything. The data module's `view` must be the same.
    """

    policies: ClassVar[tuple[str, ...]] = ("policy",)
    planned: ClassVar[tuple[str, ...]] = ()
    home: str | None = None
    trains_in_parts: ClassVar[bool] = False
    scores: ClassVar[tuple[str, ...]] = ()
    architecture: ClassVar[tuple[str, ...]] = ()
    not_inherited: ClassVar[tuple[str, ...]] = ()
    log_keys: ClassVar[tuple[str, ...]] = ()
    spaces: Spaces | None = None
    view: Any = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        add_old_methods(cls)

    def __init__(self, optimizer: OptimizerSettings, **arguments: Any) -> None:
        super().__init__()
        self.optimizer_settings = optimizer
        self.arguments: dict[str, Any] = plain({"optimizer": optimizer, **arguments})
        self._compiled: Callable[[Any], dict[str, Tensor]] | None = None
        self._scheduled: dict[str, Tensor] = {}

    @abstractmethod
    def losses(self, batch: Any) -> dict[str, Tensor]:
        """Compute a training batch's scalar `loss`, which is minimised, and any other metrics to log as `train/*`."""

    @abstractmethod
    def policy(self, name: str | None = None, planner: Any = None) -> Policy | Agent:
        """Make a driver that shares this module's weights.

        Args:
            name: One of `policies`, by default the first.
            planner: Settings in place of the module's own. It is passed only for a policy in `planned`.

        Returns:
            A `Policy` for suites of worlds or, if the module has `spaces`, an `Agent` for tasks.
        """

    @abstractmethod
    def export_spec(self) -> ExportSpec:
        """The network that `foreroad export` writes, with example inputs and a description."""

    def policy_export_spec(self, name: str, planner: Any = None) -> ExportSpec:
        """The whole of a policy as one graph with the output `action`, for `foreroad export --policy`.

        By default it is `export_spec`, for the first policy, if that has such an output.

        Args:
            name: One of `policies`.
            planner: Settings in place of the module's own. It is passed only for a policy in `planned`.
        """
        spec = self.export_spec()
        if name != self.policies[0] or "action" not in spec.output_axes:
            raise InputError(f"{name} cannot be exported as one graph; without --policy, its network can")
        if planner is not None:
            raise InputError(f"{name} is exported only with the run's own planner settings")
        return spec

    def check_suite(self, suite: Suite) -> None:
        """Raise `InputError` unless its policies can act in `suite`."""
        suite.check_spaces(self.spaces)

    def policy_name(self, name: str | None, planner: Any = None) -> str:
        """Check the arguments of `policy`, and return `name`, or for None the default policy's."""
        if planner is not None and not self.planned:
            raise InputError(f"{type(self).__name__} has no policy that takes planner settings")
        if name not in (None, *self.policies):
            raise unknown("policy", name, self.policies)
        name = name or self.policies[0]
        if planner is not None and name not in self.planned:
            raise InputError(f"planner settings do not apply to the policy {name}, but to {', '.join(self.planned)}")
        own = None if planner is None else self.planner_settings(name)
        if isinstance(own, Settings) and not isinstance(planner, type(own)):
            raise InputError(f"the policy {name} takes {type(own).__name__}, not {type(planner).__name__}")
        return name

    def planner_settings(self, policy: str) -> Any:
        """The settings with which one of the `planned` policies plans, unless it is given others."""
        return self.planner

    def evaluate_logs(self, request: LogEvaluation) -> dict[str, Any]:
        """Score the method on recorded logs without driving, for `foreroad evaluate RUN data.val=DIR`."""
        raise InputError(f"{type(self).__name__} makes no forecasts to score; run it with suite=NAME")

    def world_model(self) -> Forecaster:
        """The forecaster that this method holds, for another method to build on or to drive the traffic."""
        raise InputError(f"is a {type(self).__name__}, which has no forecaster")

    def build_on(self, base: "Method") -> None:
        """Warm-start from the trained module that the experiment's key `forecaster` names, before training begins."""
        raise InputError(f"{type(self).__name__} is not built on a forecaster")

    def draw(self, policy: Any, suite: Suite, seed: int, path: Path) -> None:
        """Draw the episode of `seed` under `policy` as a PNG file at `path`, for `foreroad evaluate --picture`."""
        raise InputError(f"{type(self).__name__} draws no picture of an episode")

    def film(self, policy: Any, suite: Suite, seed: int) -> tuple[Iterator[Image.Image], float]:
        """Film the decisions of `policy` in the episode of `seed`, for `foreroad evaluate decisions=true --video`.

        Returns:
            The frames, and how many of them make a second.
        """
        if not isinstance(policy, TrajectoryPolicy):
            raise InputError(f"{type(self).__name__} has no decisions to film")
        return decisions.decision_frames(policy, suite, seed), decisions.FPS

    def description(self) -> dict[str, Any]:
        """The config section that builds this module. Checkpoints store it."""
        module = type(self).__module__
        home = "foreroad.lightning_modules" if module.startswith("foreroad.lightning_modules.") else module
        return {TARGET: f"{home}.{type(self).__qualname__}", **self.arguments}

    def compile_losses(self) -> None:
        """Train through `torch.compile`. Checkpoints, policies and exports are the same as without."""
        # einops notes each type of tensor when it first meets it, and in a graph that would force a second one.
        for example in (torch.zeros(1), nn.Parameter(torch.zeros(1))):
            einops.rearrange(example, "one -> one")
        self._compiled = torch.compile(self.losses)

    def schedules(self) -> dict[str, float]:
        """The numbers in `losses` that depend on `global_step`, by name. `losses` reads them with `scheduled`."""
        return {}

    def scheduled(self, name: str) -> float | Tensor:
        """The present value of one of `schedules`. It is a scalar tensor under `compile=true`.

        `torch.compile` would take a Python number for a constant, and compile again whenever it changed.
        """
        return self._scheduled[name] if torch.compiler.is_compiling() else self.schedules()[name]

    def _training_metrics(self, batch: Any) -> dict[str, Tensor]:
        if self._compiled is None:
            return self.losses(batch)
        self._scheduled = {
            name: torch.full((), float(value), device=self.device) for name, value in self.schedules().items()
        }
        for part in (batch, *batch) if isinstance(batch, tuple) else ():
            if isinstance(part, Windows):  # a batch has as many entities as its fullest window
                for rows in (*part.seen, part.future):
                    free_axis(rows, 1)
        return self._compiled(batch)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        values = self._training_metrics(batch)
        if is_logged(self.trainer, self.global_step + 1):  # `self.log` is slow, so only kept steps call it
            rate = self.trainer.optimizers[0].param_groups[0]["lr"]
            self.log_dict(
                {f"train/{name}": value for name, value in {**values, "learning_rate": rate}.items()}, batch_size=1
            )
        return values["loss"]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["foreroad"] = {
            "format": CHECKPOINT_FORMAT,
            "version": CHECKPOINT_VERSION,
            "model": self.description(),
        }

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        # Lightning saves no random state. Seeding from the step makes dropout repeat after a resume.
        seed_step(self._seed, self.global_step, batch_idx % self.trainer.accumulate_grad_batches, self.global_rank)

    def on_fit_start(self) -> None:
        self._seed = torch.initial_seed()

    def _decays(self, name: str, parameter: Tensor) -> bool:
        return parameter.ndim == 2

    def configure_optimizers(self) -> Any:
        settings = self.optimizer_settings
        learned = [(self._decays(name, one), one) for name, one in self.named_parameters() if one.requires_grad]
        groups = [
            {"params": [one for decays, one in learned if decays], "weight_decay": settings.weight_decay},
            {"params": [one for decays, one in learned if not decays], "weight_decay": 0.0},
        ]
        optimizer = BatchedAdamW(groups, settings.learning_rate, (0.9, settings.second_beta), self.device)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, self._schedule())
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        if gradient_clip_val and gradient_clip_algorithm in (None, "norm") and isinstance(optimizer, BatchedAdamW):
            clip_norm(optimizer, gradient_clip_val)
        else:
            super().configure_gradient_clipping(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def _schedule(self) -> Callable[[int], float]:
        warmup, total = (
            self.optimizer_settings.warmup_steps,
            self.optimizer_settings.decay_steps or self.trainer.max_steps,
        )
        if total < 1:
            raise InputError("trainer.max_steps must be set above zero: the data stream has no epochs")
        return lambda step: warm_cosine(step, warmup, total)

    def on_train_start(self) -> None:
        # A checkpoint holds the rate that its own settings gave, and a resumed run may have others.
        for optimizer, config in zip(self.trainer.optimizers, self.trainer.lr_scheduler_configs, strict=False):
            config.scheduler.base_lrs = [self.optimizer_settings.learning_rate] * len(optimizer.param_groups)
            for group in optimizer.param_groups:
                group["lr"] = self.optimizer_settings.learning_rate * self._schedule()(self.global_step)
                if isinstance(optimizer, BatchedAdamW):
                    group["betas"] = (group["betas"][0], self.optimizer_settings.second_beta)
            optimizer.param_groups[0]["weight_decay"] = self.optimizer_settings.weight_decay
