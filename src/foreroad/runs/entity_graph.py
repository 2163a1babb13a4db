"""The export interface of networks that read the entity view."""

from dataclasses import asdict

import numpy as np
import torch
from torch import Tensor, nn

from foreroad.features.entities import COLUMNS, Entities, View
from foreroad.runs.method import Graph
from foreroad.scene.scene import Kind

AXES = dict(zip(COLUMNS, ("agent", "agent", "lane_point", "route_point", "light", "stop_sign"), strict=True))
CONVENTIONS = (
    "Metres, seconds and radians counter-clockwise, in any one frame near the ego. The ego is agent 0, the last time is "
    "the present, and route points are in driving order. Pad with rows of zeros, and give every axis at least one row."
)


class _Named(nn.Module):
    """Gives the inputs their names in the exported signature."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(
        self, agents: Tensor, traits: Tensor, lanes: Tensor, route: Tensor, lights: Tensor, stop_signs: Tensor
    ) -> tuple[Tensor, ...]:
        return self.network(agents, traits, lanes, route, lights, stop_signs)


def example_entities(view: View, batch: int, agents: int, seed: int = 0) -> Entities[Tensor]:
    """Made-up traffic on a straight two-lane road."""
    rng = np.random.default_rng(seed)

    def rows(name: str, x: np.ndarray, y: np.ndarray | float, *rest: np.ndarray | float) -> Tensor:
        columns = np.broadcast_arrays(x, y + rng.normal(0, 0.1, x.shape), rng.normal(0, 0.02, x.shape), *rest, 1.0)
        assert len(columns) == len(COLUMNS[name])
        return torch.tensor(np.stack(columns, axis=-1), dtype=torch.float32)

    order, speed = np.arange(agents)[:, None], rng.uniform(5, 9, (batch, agents, 1))
    x = order * 7.0 * (-1) ** (order // 2) + speed * view.step * np.arange(1 - view.history, 1)
    along = np.arange(23) * view.spacing + rng.uniform(-1, 0, (batch, 1))
    return Entities(
        agents=rows("agents", x, order % 2 * 3.5, speed),
        traits=torch.tensor([4.6, 1.9, 10.0, float(Kind.CAR)]).repeat(batch, agents, 1),
        lanes=rows("lanes", along - 40, np.arange(23) % 2 * 3.5, 3.5, 0, 0, 0, 0),
        route=rows("route", along[:, :13], 0.0, 3.5, 10.0),
        lights=rows("lights", along[:, 10:13], 0.0, 12.0, 3.5, 1, 0, 0),
        stop_signs=rows("stop_signs", along[:, 15:20], 3.5, 12.0, 3.5),
    )


def entity_graph(network: nn.Module, view: View, outputs: dict[str, str], output_axes: dict[int, str]) -> Graph:
    """`outputs` names and describes what the network returns."""
    description = {
        "conventions": CONVENTIONS,
        "columns": COLUMNS,
        "kinds": {kind.name.lower(): int(kind) for kind in Kind},
        "view": asdict(view),
        "meaning": outputs,
    }
    input_axes = {name: {0: "batch", 1: axis} for name, axis in AXES.items()}
    example = example_entities(view, batch=2, agents=8)._asdict()
    return Graph(_Named(network), example, input_axes, dict.fromkeys(outputs, output_axes), description)
