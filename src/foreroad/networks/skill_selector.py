"""HOLOS's policy: a new decoder that chooses among a frozen forecaster's ego modes (Villaflor thesis, 5.5)."""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor, nn

from foreroad.errors import require_positive
from foreroad.features.entities import Entities
from foreroad.networks.attention import Block, mlp
from foreroad.networks.forecaster import Forecaster


@dataclass(frozen=True)
class SelectorSettings:
    """The decoder has the forecaster's width and heads."""

    layers: int = 2
    expansion: int = 4

    def __post_init__(self) -> None:
        require_positive(self, "layers", "expansion")


class SkillSelector(nn.Module):
    def __init__(self, forecaster: Forecaster, settings: SelectorSettings) -> None:
        super().__init__()
        self.forecaster, self.settings = forecaster.requires_grad_(False).eval(), settings
        base = forecaster.settings
        block = (base.width, base.heads, settings.expansion, base.dropout, base.activation)
        self.anchors = nn.Parameter(torch.randn(base.modes, base.width))
        self.decoder = nn.ModuleList(Block(*block, self_attention=True) for _ in range(settings.layers))
        self.head = nn.Sequential(nn.LayerNorm(base.width), mlp(base.width, base.width, 1))

    def train(self, mode: bool = True) -> "SkillSelector":
        super().train(mode)
        self.forecaster.eval()  # its dropout would change the skills that were labelled
        return self

    def select(
        self, seen: Entities[Tensor]
    ) -> tuple[Float[Tensor, "scene 1 mode step 4"], Float[Tensor, "scene mode"]]:
        """The ego's skills in its own frame, and their logits."""
        ego = self.forecaster.encode_scenes(seen).first(1, seen.agents.shape[0])
        tokens = ego.agents + self.anchors
        for block in self.decoder:
            tokens = block(tokens, ego.neighbours, ego.bias)
        return self.forecaster.decode(ego, seen.agents[:, :1]).mean, self.head(tokens)[..., 0].float()

    def forward(
        self, agents: Tensor, traits: Tensor, lanes: Tensor, route: Tensor, lights: Tensor, stop_signs: Tensor
    ) -> tuple[Float[Tensor, "scene mode step 4"], Float[Tensor, "scene mode"]]:
        """The ego's skills in the frame of the input, and the probability of choosing each."""
        skills, logits = self.select(Entities(agents, traits, lanes, route, lights, stop_signs))
        return self.forecaster.placed(skills, agents[:, :1])[:, 0], logits.softmax(-1)
