"""The forecaster as the planner's model of the world."""

from jaxtyping import Float, Int
from torch import Tensor

from foreroad.features.entities import Entities
from foreroad.networks.forecaster import Forecast, Forecaster


class ForecasterDynamics:
    """Implements `Dynamics` for one batch of scenes, whose map is embedded once."""

    def __init__(self, network: Forecaster, seen: Entities[Tensor]) -> None:
        self._network, self._traits, self._context = network, seen.traits, network.embed_context(seen)

    def _predict(self, agents: Tensor, scenes: Tensor, modes: Tensor | None) -> Forecast:
        return self._network.decode(
            self._network.encode(agents, self._traits[scenes], self._context, scenes), agents, modes
        )

    def forecast(
        self, agents: Float[Tensor, "rollout agent time 5"], scenes: Int[Tensor, " rollout"]
    ) -> tuple[Float[Tensor, "rollout agent mode step 4"], Float[Tensor, "rollout agent mode"]]:
        forecast = self._predict(agents, scenes, None)
        return self._network.placed(forecast.mean, agents), forecast.logits.softmax(-1)

    def advance(
        self,
        agents: Float[Tensor, "rollout agent time 5"],
        scenes: Int[Tensor, " rollout"],
        modes: Int[Tensor, "rollout agent"],
    ) -> Float[Tensor, "rollout agent 4"]:
        return self._network.placed(self._predict(agents, scenes, modes).mean[..., :1, :], agents)[:, :, 0, 0]
