"""Defines CriticSMC's soft Q function (Lioutas et al., A.3 and A.4), and its state encoders."""

import torch
from einops import rearrange
from jaxtyping import Float
from torch import Tensor, nn

from foreroad.features.raster import Raster
from foreroad.networks.attention import mlp
from foreroad.networks.convolutions import Layers, trunk
from foreroad.networks.memory import in_blocks


class Critic(nn.Module):
    """Estimates the soft Q of many actions in a state, with a head on the joined codes of the two.

    A value is a log-probability, and no worse than one infraction, so it is squashed between `-penalty` and zero.

    Args:
        encode_state: Maps states to codes of size `width`.
        width: The size of the codes, and of the hidden layers.
        unit: The size of a usual action on each axis, by which actions are divided.
        penalty: The cost of an infraction.
        bound: If the world clips each axis of an action to this size, the critic does too.
    """

    unit: Float[Tensor, " action"]
    penalty: Float[Tensor, ""]
    block = 2048  # actions in one pass on a CPU; more fall out of its caches

    def __init__(
        self, encode_state: nn.Module, width: int, unit: tuple[float, ...], penalty: float, bound: float | None = None
    ) -> None:
        super().__init__()
        self.encode_state, self.width, self.bound = encode_state, width, bound
        self._build(len(unit))
        self.register_buffer("unit", torch.tensor(unit))
        self.register_buffer("penalty", torch.tensor(float(penalty)))

    def _build(self, actions: int) -> None:
        self.encode_action, self.head = mlp(actions, self.width, self.width), mlp(2 * self.width, self.width, 1)

    def _halves(self, state: Float[Tensor, "row *state"]) -> tuple[Float[Tensor, "row 1 width"], Tensor]:
        """The head's first layer is split: the state's half is applied once, and the action's joins its encoder."""
        first, last = self.head[0], self.encode_action[2]
        of_state, of_action = first.get_parameter("weight").split(self.width, dim=1)
        bias = first.get_parameter("bias") + of_action @ last.get_parameter("bias")
        joined = of_action @ last.get_parameter("weight")
        return nn.functional.linear(self.encode_state(state), of_state, bias)[:, None], joined.T

    def _score(self, base: Float[Tensor, "row 1 width"], joined: Tensor, actions: Tensor) -> Tensor:
        hidden = self.encode_action[0](actions / self.unit).relu_()
        return self.head[2]((hidden @ joined).add_(base).relu_())[..., 0].float()

    def forward(
        self, state: Float[Tensor, "row *state"], actions: Float[Tensor, "row putative action"]
    ) -> Float[Tensor, "row putative"]:
        """Return the soft Q of each putative action, between `-penalty` and zero."""
        return -self.penalty * self.logits(state, actions).sigmoid()

    def logits(
        self, state: Float[Tensor, "row *state"], actions: Float[Tensor, "row putative action"]
    ) -> Float[Tensor, "row putative"]:
        """Return the values before squashing: the sigmoid of each is its share of `-penalty`."""
        base, joined = self._halves(state)
        actions = actions if self.bound is None else actions.clamp(-self.bound, self.bound)
        if torch.is_grad_enabled() or torch.compiler.is_compiling():
            return self._score(base, joined, actions)
        floats = actions.shape[1] * (2 * self.width + 8)
        cached = max(1, self.block // actions.shape[1]) if actions.device.type == "cpu" else None
        return in_blocks(lambda some, theirs: self._score(some, joined, theirs), floats, base, actions, at_most=cached)


class ProductCritic(Critic):
    """Rates an action by the dot product of its code with the state's, in place of a head on the two.

    Each state so has its own slope over the actions, which a head must learn to switch between. Scoring is cheaper too.
    """

    block = 8192

    def _build(self, actions: int) -> None:
        self.encode_action = nn.Sequential(nn.Linear(actions, self.width - 1), nn.Tanh())

    def _halves(self, state: Float[Tensor, "row *state"]) -> tuple[Float[Tensor, "row 1 width"], Tensor]:
        return self.encode_state(state)[:, None], self.unit

    def _score(self, base: Float[Tensor, "row 1 width"], joined: Tensor, actions: Tensor) -> Tensor:
        weight, bias = (2 * self.encode_action[0].get_parameter(name) for name in ("weight", "bias"))
        # tanh(x) is 2 sigmoid(2x) - 1. With the actions along the last axis, that is five times faster on a CPU.
        codes = torch.baddbmm(bias[:, None], (weight / self.unit).expand(base.shape[0], -1, -1), actions.mT).sigmoid_()
        slopes = base[..., 1:] / self.width**0.5
        return torch.baddbmm(base[..., :1] - slopes.sum(-1, keepdim=True), 2 * slopes, codes)[:, 0].float()


class BlendedCritic(nn.Module):
    """Adds `caution` times the values of a `cautious` critic to those of a `survival` one."""

    def __init__(self, survival: Critic, cautious: Critic, caution: float) -> None:
        super().__init__()
        self.survival, self.cautious, self.caution = survival, cautious, caution

    def forward(
        self, state: Float[Tensor, "row *state"], actions: Float[Tensor, "row putative action"]
    ) -> Float[Tensor, "row putative"]:
        """Return the sum for each putative action."""
        return self.survival(state, actions) + self.caution * self.cautious(state, actions)


class Exported(nn.Module):
    """Wraps a critic for export, which needs its outputs as a tuple."""

    def __init__(self, critic: Critic) -> None:
        super().__init__()
        self.critic = critic

    def forward(self, state: Tensor, actions: Tensor) -> tuple[Tensor]:
        """Return the critic's values [row, putative], in a tuple."""
        return (self.critic(state, actions),)


def vector_encoder(inputs: int, width: int, layers: int, hidden: int, layer_norm: bool = False) -> nn.Sequential:
    """Make a perceptron from `inputs` to a code of size `width`, with `layers` hidden layers of size `hidden`."""
    modules = nn.Sequential()
    for _ in range(layers):
        modules.extend([nn.Linear(inputs, hidden), *[nn.LayerNorm(hidden)] * layer_norm, nn.ReLU()])
        inputs = hidden
    return modules.append(nn.Linear(inputs, width))


class EntityEncoder(nn.Module):
    """Encodes rows that describe the ego's neighbours and its route, and max-pools over them."""

    def __init__(self, columns: int, width: int, hidden: int) -> None:
        super().__init__()
        self.each, self.pooled = vector_encoder(columns, width, 2, hidden), mlp(width, hidden, width)

    def forward(self, rows: Float[Tensor, "row entity column"]) -> Float[Tensor, "row width"]:
        """Return each state's code. The last column of `rows` is 1 where an entity is there."""
        return self.pooled((self.each(rows).relu() * rows[..., -1:]).amax(1))


class RasterEncoder(nn.Module):
    """Encodes the last two bird's-eye views, each alone, and joins their codes."""

    def __init__(self, raster: Raster, layers: Layers, width: int, hidden: int) -> None:
        super().__init__()
        self.trunk, features = trunk(3, raster, layers)
        self.joined = mlp(2 * features, hidden, width)

    def forward(self, images: Float[Tensor, "row 5 height width"]) -> Float[Tensor, "row width"]:
        """Return each state's code. The channels are the lanes, and then the others and the ego at each time."""
        views = torch.cat([images[:, :3], images[:, :1], images[:, 3:]], dim=1)
        codes = self.trunk(rearrange(views, "row (time channel) h w -> (row time) channel h w", time=2))
        return self.joined(rearrange(codes, "(row time) code -> row (time code)", time=2))
