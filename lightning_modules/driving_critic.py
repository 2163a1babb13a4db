"""Trains CriticSMC for driving: a critic steers a prior, by default a trained forecaster, away from collisions."""

from dataclasses import asdict
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from foreroad.errors import InputError, naming, require_positive
from foreroad.features.entities import View
from foreroad.features.example import example_entities
from foreroad.logs.replay import Rows
from foreroad.methods.critic_smc.driving.collect import collect_in_logs, collect_in_suite
from foreroad.methods.critic_smc.driving.planner import CHANNELS, USUAL_ACTION, CriticSettings, DrivingPlanner
from foreroad.methods.critic_smc.driving.plots import draw_critic
from foreroad.methods.critic_smc.driving.policy import ENTITY_COLUMNS, Prior
from foreroad.methods.critic_smc.driving.rollouts import score_rollouts
from foreroad.methods.critic_smc.losses import SoftQ
from foreroad.methods.critic_smc.network import Exported
from foreroad.methods.forecaster.network import Forecaster, ForecasterSettings
from foreroad.planning.smc import SmcSettings
from foreroad.policies.trajectory import TrajectoryPolicy
from foreroad.runs.config.schema import instantiate
from foreroad.runs.modules.forecaster_method import warm_start
from foreroad.runs.modules.method import ExportSpec, LogEvaluation, Method, OptimizerSettings
from foreroad.runs.modules.online_method import Batch, CollectionRound
from foreroad.settings import checked
from foreroad.simulation.suites.base import Suite
from foreroad.simulation.suites.registry import find_world_suite
from foreroad.sizes import Size

from .soft_critic import SoftCritic


class DrivingCriticModule(SoftCritic):
    """Trains a critic that steers a frozen driving prior away from collisions (Lioutas et al., Section 4.2).

    Its policies are those of `SoftCritic`. The loss is `foreroad.methods.critic_smc.losses.soft_q_losses`.

    Args:
        view: The entity view that the prior and the critic read. It must be that of the forecaster that is built on.
        network: The architecture of that forecaster.
        critic: What the critic sees, and its size.
        prior: A section such as `{_target_: my.Sampler}` that builds a prior of your own, in place of the forecaster;
            set `pretrain=null` with it. The object is called with `Entities` and a count, and returns [scene, count, 2]
            accelerations in m/s² and yaw rates in rad/s.
        suite: The suite to learn in, where the others react. Without one, it learns among the replayed traffic of
            `data.train`.
        horizon: Steps of `view.step` in a rollout, at most `view.horizon`.
        learning: The critic's objective, and the CriticSMC that fills the replay.
        planner: The particles and putative actions with which the policies plan.
        optimizer: AdamW and its learning-rate schedule.
    """

    adopted: Tensor
    architecture = (
        *SoftCritic.architecture,
        "view",
        "network",
        "critic",
        "prior",
        "learning.actions",
        "learning.free_speed",
    )
    log_keys = ("policy", "planner", "seed", "route")

    @checked
    def __init__(
        self,
        view: View = View(history=3),
        network: ForecasterSettings = ForecasterSettings(),
        critic: CriticSettings = CriticSettings(),
        prior: dict[str, Any] | None = None,
        suite: str | None = None,
        horizon: Annotated[int, Size(1_000)] = 6,
        learning: SoftQ = SoftQ(),
        planner: SmcSettings = SmcSettings(particles=5, actions=128, tries=5),
        optimizer: OptimizerSettings = OptimizerSettings(1e-3),
    ) -> None:
        if critic.sees == "raster" and view.history < 2:
            raise InputError("view.history must be 2 or more for a critic that sees the last two rasters")
        if not 0 < horizon <= view.horizon:
            raise InputError(f"horizon must be from 1 to view.horizon, {view.horizon}, not {horizon}")
        own = {"view": view, "network": network, "critic": critic, "prior": prior, "suite": suite, "horizon": horizon}
        super().__init__(critic.build(learning.penalty), learning, planner, optimizer, **own)
        self.view, self.settings, self.suite, self.horizon = view, critic, suite, horizon
        self._suite: Suite | None = None
        self._own: Prior | None = None if prior is None else instantiate(prior, "prior")
        if prior is None:
            self.forecaster = Forecaster(view, network).requires_grad_(False)
        self.driver = DrivingPlanner(
            self.critic, critic, self.forecaster if self._own is None else self._own, view, horizon
        )
        self.register_buffer("adopted", torch.tensor(prior is not None))

    def build_on(self, base: Method) -> None:
        """Copy the weights of a trained forecaster into the frozen prior."""
        if self._own is not None:
            raise InputError("is not used, since model.prior is given; set forecaster=null pretrain=null")
        warm_start(self.forecaster, base)
        self.adopted.fill_(True)

    def setup(self, stage: str) -> None:
        """Look up `suite`, if one is named."""
        if self.suite is not None:
            with naming("model.suite"):
                self._suite = find_world_suite(self.suite)

    def expand(self, rows: Rows) -> Rows:
        """Paint the rows' stored boxes as rasters, if the critic sees rasters."""
        if self.settings.sees == "entities":
            return rows
        return rows | {name: self.settings.raster.paint(rows[name], len(CHANNELS)) for name in ("state", "next_state")}

    def _next_actions(self, batch: Batch) -> tuple[Tensor, None]:
        return batch["next_actions"], None

    def collect(self, collection: CollectionRound) -> Rows:
        """Return one round's transitions, from `suite` or else from the logs, in half precision.

        The prior is frozen and may be slow, so its actions at each next state are stored with the row.
        """
        if not self.adopted:
            raise InputError("the critic needs a prior: set forecaster=RUN or model.prior, or call build_on")
        if self._suite is not None:
            rows = collect_in_suite(
                self.driver, self.learning, self._suite, collection.seeds, collection.rng, collection.worlds
            )
        elif collection.logs is not None:
            rows = collect_in_logs(self.driver, self.learning, collection.logs, len(collection.seeds), collection.rng)
        else:
            raise InputError("data.train is required, unless model.suite names where to learn")
        return {name: one.astype(np.float16) if one.dtype == np.float32 else one for name, one in rows.items()}

    def policy(self, name: str | None = None, planner: SmcSettings | None = None) -> TrajectoryPolicy:
        """Return the driving policy `name`, with `planner` in place of the module's settings if given."""
        return self.driver.policy(self._method(name, planner), planner or self.planner)

    def evaluate_logs(self, request: LogEvaluation) -> dict[str, Any]:
        """Score sampled rollouts among the replayed traffic of the logs, and draw the critic if asked to."""
        require_positive(request, "seed", or_zero=True)
        logs, settings = request.val, request.planner or self.planner
        if request.picture is not None:
            draw_critic(
                self.driver.prior,
                self.driver.judge,
                logs,
                self.view,
                self.horizon,
                settings,
                request.picture,
                request.route,
                self.device,
            )
        sampler = self.driver.sampler(self._method(request.policy), settings)
        scores = score_rollouts(
            sampler, logs, self.view, self.horizon, request.seed, request.shared, request.route, self.device
        )
        return {"policy": request.policy, "seed": request.seed, "route": request.route} | scores

    def world_model(self) -> Forecaster:
        """Return the forecaster that is the prior. With a prior of your own there is none."""
        return self.forecaster if self._own is None else super().world_model()

    def export_spec(self) -> ExportSpec:
        """Describe the critic for export: from a state and putative actions to their soft Q values."""
        actions = torch.linspace(-1, 1, 28).view(2, 7, 2) * torch.tensor(USUAL_ACTION)
        example = {"state": self.driver.state(example_entities(self.view, 2, 8)), "actions": actions}
        meaning = {
            "actions": "[batch, putative, 2]: acceleration in m/s² and yaw rate in rad/s, held for view.step",
            "values": "[batch, putative]: soft Q; draw an action of the prior by their softmax",
        }
        if self.settings.sees == "raster":
            meaning["state"] = "[batch, channel, row, column]: the share of each pixel that is covered"
            layout = {"raster": asdict(self.settings.raster), "channels": CHANNELS}
        else:
            meaning["state"] = "[batch, entity, column]: near_x is x/(3+|x|/2), near_y is y/(1+|y|/2); the ego's frame"
            layout = {"columns": ENTITY_COLUMNS}
        axes = {0: "batch", 1: "putative"}
        inputs = {"state": {0: "batch"}, "actions": axes}
        description = {"meaning": meaning, "view": asdict(self.view), **layout}
        return ExportSpec(Exported(self.critic), example, inputs, {"values": axes}, description)
