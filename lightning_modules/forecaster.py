"""The forecaster, and the two policies that drive with it."""

from torch import Tensor

from foreroad.errors import InputError, require_positive
from foreroad.evaluation.metrics import NAMES, ForecastMetrics
from foreroad.evaluation.open_loop import score
from foreroad.features.entities import View
from foreroad.features.windows import Windows
from foreroad.networks.forecaster import Forecaster, ForecasterSettings
from foreroad.networks.losses import route_keeping, winner_takes_all
from foreroad.planning.p2dbm import PlannerSettings, check_horizon
from foreroad.policies.dynamics import WorldModel
from foreroad.policies.learned import TrajectoryPolicy, best_imagined_mode, most_likely_mode
from foreroad.policies.onnx_runtime import Runtime
from foreroad.runs.entity_graph import entity_graph
from foreroad.runs.method import Graph, Method, OptimizerSettings


class ForecasterModule(Method):
    policies = ("p2dbm", "imitation")
    planned = ("p2dbm",)
    scores = tuple(f"val/{name}" for name in NAMES)
    architecture = ("view", "network")

    def __init__(
        self,
        view: View = View(),
        network: ForecasterSettings = ForecasterSettings(),
        planner: PlannerSettings = PlannerSettings(),
        optimizer: OptimizerSettings = OptimizerSettings(),
        ego_share: float = 0.5,
        trained_agents: int | None = None,
        runtime: Runtime = "onnx",
        route_keeping: float = 0.0,
    ) -> None:
        """The loss covers the `trained_agents` nearest to the ego, by default all; `ego_share` of it is the ego's.

        `runtime` runs imagined steps on a CPU: ONNX Runtime is faster, after seconds of tracing.
        `route_keeping` weighs a loss that holds every ego mode to the route, and not only the winner.
        """
        super().__init__(
            optimizer,
            view=view,
            network=network,
            planner=planner,
            ego_share=ego_share,
            trained_agents=trained_agents,
            runtime=runtime,
            route_keeping=route_keeping,
        )
        if not 0 <= ego_share <= 1:
            raise InputError(f"ego_share must be from 0 to 1, not {ego_share}")
        if planner.rollout == "replay":
            raise InputError("planner.rollout=replay needs the others' logged future, which a driving policy never has")
        check_horizon(planner, view.horizon)
        self.view, self.planner, self.ego_share = view, planner, ego_share
        self.trained_agents, self.runtime, self.route_keeping = trained_agents, runtime, route_keeping
        require_positive(self, "route_keeping", or_zero=True)
        if trained_agents is not None:
            require_positive(self, "trained_agents")
        self.forecaster = Forecaster(view, network)
        self.metrics = ForecastMetrics()

    def forward(self, *seen: Tensor) -> tuple[Tensor, Tensor]:
        return self.forecaster(*seen)

    def losses(self, batch: Windows[Tensor]) -> dict[str, Tensor]:
        first = self.trained_agents
        forecast = self.forecaster.forecast(batch.seen, first)
        regression, classification = winner_takes_all(
            forecast, batch.seen.agents[:, :first], batch.future[:, :first], self.ego_share
        )
        logs = {"loss": regression + classification, "regression": regression, "classification": classification}
        if self.route_keeping:
            logs["route"] = route_keeping(forecast.mean[:, 0], batch.seen.route)
            logs["loss"] = logs["loss"] + self.route_keeping * logs["route"]
        return logs

    def validation_step(self, batch: Windows[Tensor], batch_idx: int) -> None:
        trajectories, probabilities = self.forecaster(*batch.seen)
        score(self.metrics, trajectories, probabilities, batch, self.view)

    def on_validation_epoch_end(self) -> None:
        self.log_dict({f"val/{name}": value for name, value in self.metrics.compute().items()})
        self.metrics.reset()

    def policy(self, name: str | None = None, planner: PlannerSettings | None = None) -> TrajectoryPolicy:
        """`p2dbm`, with the module's planner settings unless others are given, or `imitation`."""
        name = self.policy_name(name)
        if name == "imitation":
            return TrajectoryPolicy(most_likely_mode(self.forecaster), self.view, self.device)
        return TrajectoryPolicy(
            best_imagined_mode(WorldModel(self.forecaster, planner or self.planner, self.runtime)),
            self.view,
            self.device,
        )

    def graph(self) -> Graph:
        outputs = {
            "trajectories": "[batch, agent, mode, step, 4]: x, y, heading and speed in the frame of the inputs",
            "probabilities": "[batch, agent, mode]",
        }
        return entity_graph(self.forecaster, self.view, outputs, {0: "batch", 1: "agent"})
