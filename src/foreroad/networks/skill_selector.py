"""HOLOS's policy: a new decoder that chooses among a frozen forecaster's ego modes (Villaflor thesis, 5.5)."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from foreroad.errors import require_positive
from foreroad.features.entities import Entities
from foreroad.networks.attention import Block, mlp
from foreroad.networks.forecaster import Encoding, Forecaster
from foreroad.scene.frames import to_frame, without_padding

ENCOUNTER_GAIN = 4.0  # so that a new embedding is not drowned by the frozen one


@dataclass(frozen=True)
class SelectorSettings:
    """The decoder has the forecaster's width and heads."""

    layers: int = 1
    expansion: int = 4
    encounters: bool = True  # show each skill's query where that skill would take the ego among the others

    def __post_init__(self) -> None:
        require_positive(self, "layers", "expansion")


class Frozen(NamedTuple):
    """All that the selector takes from the forecaster."""

    ego: Encoding
    skills: Float[Tensor, "scene 1 mode step 4"]  # in the ego's own frame
    encounters: Float[Tensor, "scene mode agent feature"]  # the last feature is 1 for a present other


def encounters(
    skills: Float[Tensor, "scene 1 mode step 4"], seen: Entities[Tensor], step: float
) -> Float[Tensor, "scene mode agent feature"]:
    """Each other agent, held at its velocity, as seen from each state of each skill."""
    now = without_padding(seen.agents[:, :, -1])
    x, y, heading, speed, present = to_frame(now, now[:, :1]).unbind(-1)
    travelled = speed[..., None] * step * torch.arange(1, skills.shape[3] + 1, device=skills.device)
    cos, sin, heading = heading.cos()[..., None], heading.sin()[..., None], heading[..., None].expand_as(travelled)
    paths = torch.stack([x[..., None] + travelled * cos, y[..., None] + travelled * sin, heading], dim=-1)
    ahead, left, turned = to_frame(paths[:, None], skills[:, 0, :, None]).unbind(-1)
    is_other = present * (torch.arange(now.shape[1], device=now.device) > 0)
    size = torch.where(present[..., None] > 0.5, seen.traits[..., :2], 0.0)
    own = torch.cat(
        [
            (x / 6).tanh()[..., None],
            (y / 4).tanh()[..., None],
            cos,
            sin,
            speed[..., None] / 5,
            size / 4,
            is_other[..., None],
        ],
        dim=-1,
    )
    near = [(ahead / 6).tanh(), (left / 4).tanh(), (-(ahead / 6).square() - (left / 3).square()).exp(), turned.sin()]
    return torch.cat([*near, own[:, None].expand(-1, skills.shape[2], -1, -1)], dim=-1)


class SkillSelector(nn.Module):
    def __init__(self, forecaster: Forecaster, settings: SelectorSettings) -> None:
        super().__init__()
        self.forecaster, self.settings = forecaster.requires_grad_(False).eval(), settings
        base, horizon = forecaster.settings, forecaster.view.horizon
        block = (base.width, base.heads, settings.expansion, base.dropout, base.activation)
        self.anchors = nn.Parameter(torch.randn(base.modes, base.width))
        if settings.encounters:
            self.embed_skill = mlp(horizon, base.width, base.width)
            self.embed_encounter = nn.Sequential(mlp(4 * horizon + 8, 2 * base.width, base.width), nn.ReLU())
        self.decoder = nn.ModuleList(Block(*block, self_attention=True) for _ in range(settings.layers))
        self.head = nn.Sequential(nn.LayerNorm(base.width), mlp(base.width, base.width, 1))

    def train(self, mode: bool = True) -> "SkillSelector":
        super().train(mode)
        self.forecaster.eval()  # its dropout would change the skills that were labelled
        return self

    def frozen(self, seen: Entities[Tensor]) -> Frozen:
        ego = self.forecaster.encode_scenes(seen).first(1, seen.agents.shape[0])
        skills = self.forecaster.decode(ego, seen.agents[:, :1]).mean
        return Frozen(ego, skills, encounters(skills, seen, self.forecaster.view.step))

    def logits(self, frozen: Frozen) -> Float[Tensor, "scene mode"]:
        tokens = frozen.ego.agents + self.anchors
        if self.settings.encounters:
            closest = (self.embed_encounter(frozen.encounters) * frozen.encounters[..., -1:]).amax(2)
            tokens = tokens + ENCOUNTER_GAIN * closest + self.embed_skill(frozen.skills[:, 0, ..., 3] / 5)
        for block in self.decoder:
            tokens = block(tokens, frozen.ego.neighbours, frozen.ego.bias)
        return self.head(tokens)[..., 0].float()

    def forward(
        self, agents: Tensor, traits: Tensor, lanes: Tensor, route: Tensor, lights: Tensor, stop_signs: Tensor
    ) -> tuple[Float[Tensor, "scene mode step 4"], Float[Tensor, "scene mode"]]:
        """The ego's skills in the frame of the input, and the probability of choosing each."""
        frozen = self.frozen(Entities(agents, traits, lanes, route, lights, stop_signs))
        return self.forecaster.placed(frozen.skills, agents[:, :1])[:, 0], self.logits(frozen).softmax(-1)
