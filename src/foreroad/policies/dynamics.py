"""The forecaster as the planner's model of the world."""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, Literal

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from foreroad.features.entities import Entities, View
from foreroad.features.example import example_entities
from foreroad.networks.embedding import Context
from foreroad.networks.forecaster import Forecaster, ForecasterSettings
from foreroad.networks.tracing import to_onnx

Runtime = Literal["torch", "onnx"]
AXES = {
    "agents": {0: "rollout", 1: "agent"},
    "traits": {0: "scene", 1: "agent"},
    "scenes": {0: "rollout"},
    "features": {0: "scene", 1: "entity"},
    "lanes": {0: "scene", 1: "lane_point"},
    "route": {0: "scene", 1: "route_point"},
    "controls": {0: "scene", 1: "control"},
    "modes": {0: "rollout", 1: "agent"},
}
BLOCK_BYTES = 6 << 20  # of neighbour features in one call on a CPU; more falls out of its caches


class _Step(nn.Module):
    """All modes' trajectories and probabilities, or the first step of the given modes."""

    def __init__(self, network: Forecaster) -> None:
        super().__init__()
        self.network = network

    def forward(
        self,
        agents: Tensor,
        traits: Tensor,
        scenes: Tensor,
        features: Tensor,
        lanes: Tensor,
        route: Tensor,
        controls: Tensor,
        modes: Tensor | None = None,
    ) -> tuple[Tensor, ...]:
        encoding = self.network.encode(agents, traits[scenes], Context(features, lanes, route, controls), scenes)
        forecast = self.network.decode(encoding, agents, modes)
        if modes is None:
            return self.network.placed(forecast.mean, agents), forecast.logits.softmax(-1)
        return (self.network.placed(forecast.mean[..., :1, :], agents)[:, :, 0, 0],)


@lru_cache(maxsize=8)
def _graph(view: View, settings: ForecasterSettings, with_modes: bool) -> Any:
    """Tracing takes seconds, so it is done once for an architecture, and weights are put in afterwards."""
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.no_grad():
        network, seen = Forecaster(view, settings).eval(), example_entities(view, 2, 7)
        scenes = torch.tensor([0, 1, 1])
        inputs = [
            seen.agents[scenes],
            seen.traits,
            scenes,
            *network.embed_context(seen),
            torch.zeros(3, 7, dtype=torch.long),
        ]
        example = dict(list(zip(AXES, inputs, strict=True))[: None if with_modes else -1])
        return to_onnx(_Step(network).eval(), example, AXES, ["states"] if with_modes else ["states", "probabilities"])


def _onnx_step(network: Forecaster, with_modes: bool) -> Callable[..., tuple[Tensor, ...]]:
    import onnx
    import onnxruntime

    model, weights = onnx.ModelProto(), _Step(network).state_dict()
    model.CopyFrom(_graph(network.view, network.settings, with_modes))
    for initializer in model.graph.initializer:
        if initializer.name in weights:
            initializer.CopyFrom(onnx.numpy_helper.from_array(weights[initializer.name].numpy(), initializer.name))
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 3
    session = onnxruntime.InferenceSession(model.SerializeToString(), options, providers=["CPUExecutionProvider"])

    def step(*inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(
            map(
                torch.from_numpy,
                session.run(None, {name: one.numpy() for name, one in zip(AXES, inputs, strict=False)}),
            )
        )

    return step


class WorldModel:
    """Makes the `Dynamics` of any batch of scenes.

    With `runtime="onnx"` on a CPU, the steps after the first run in ONNX Runtime, on the weights as they are now.
    """

    def __init__(self, network: Forecaster, runtime: Runtime = "torch") -> None:
        self.network, self.on_cpu = network, network.anchors.device.type == "cpu"
        self.eager = _Step(network)
        compiled = runtime == "onnx" and self.on_cpu
        self.step = cache(lambda with_modes: _onnx_step(network, with_modes) if compiled else self.eager)

    def __call__(self, seen: Entities[Tensor]) -> "_Dynamics":
        return _Dynamics(self, seen)


class _Dynamics:
    def __init__(self, model: WorldModel, seen: Entities[Tensor]) -> None:
        self._model, self._traits, self._context = model, seen.traits, model.network.embed_context(seen)
        settings, agents = model.network.settings, seen.agents.shape[1]
        neighbours = min(agents, settings.agent_neighbours) + settings.map_neighbours + settings.control_neighbours
        self._block = max(1, BLOCK_BYTES // (4 * agents * neighbours * settings.width)) if model.on_cpu else 1 << 30
        self._begun = False

    def _run(
        self, step: Callable[..., tuple[Tensor, ...]], agents: Tensor, scenes: Tensor, *modes: Tensor
    ) -> list[Tensor]:
        blocks = zip(*(rows.split(self._block) for rows in (agents, scenes, *modes)), strict=True)
        outputs = [step(some, self._traits, where, *self._context, *chosen) for some, where, *chosen in blocks]
        return [torch.cat(parts) for parts in zip(*outputs, strict=True)]

    def forecast(
        self, agents: Float[Tensor, "rollout agent time 5"], scenes: Int[Tensor, " rollout"]
    ) -> tuple[Float[Tensor, "rollout agent mode step 4"], Float[Tensor, "rollout agent mode"]]:
        # Most planners forecast only their first step, which does not repay tracing a second graph.
        step, self._begun = self._model.step(False) if self._begun else self._model.eager, True
        trajectories, probabilities = self._run(step, agents, scenes)
        return trajectories, probabilities

    def advance(
        self,
        agents: Float[Tensor, "rollout agent time 5"],
        scenes: Int[Tensor, " rollout"],
        modes: Int[Tensor, "rollout agent"],
    ) -> Float[Tensor, "rollout agent 4"]:
        return self._run(self._model.step(True), agents, scenes, modes)[0]
