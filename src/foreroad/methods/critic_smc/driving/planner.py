"""Joins CriticSMC's parts for driving: the prior, the critic's inputs, and the policies that use both."""

from dataclasses import dataclass
from typing import Annotated, Literal

import torch
from jaxtyping import Float
from torch import Tensor

from foreroad.errors import InputError, require_positive
from foreroad.features.entities import Entities, View
from foreroad.features.raster import Raster
from foreroad.methods.critic_smc.driving.policy import (
    ENTITY_COLUMNS,
    CriticSmcChooser,
    FixedTraffic,
    OnDecision,
    Prior,
    entity_rows,
    forecaster_prior,
    raster_boxes,
)
from foreroad.methods.critic_smc.driving.rollouts import Sampler
from foreroad.methods.critic_smc.network import Critic, EntityEncoder, RasterEncoder
from foreroad.methods.forecaster.network import Forecaster
from foreroad.networks.convolutions import check_layers
from foreroad.networks.memory import in_blocks
from foreroad.networks.transfers import constant
from foreroad.planning.smc import SmcSettings, SmcVariant, plan
from foreroad.policies.trajectory import TrajectoryPolicy
from foreroad.scene.frames import from_frame
from foreroad.settings import Settings
from foreroad.sizes import Size

USUAL_ACTION = (2.0, 0.2)  # m/s² and rad/s
CHANNELS = ("lanes", "others a step ago", "the ego a step ago", "others", "the ego")


@dataclass(frozen=True)
class CriticSettings(Settings):
    """Sets what the driving critic sees, and its size.

    Args:
        sees: `entities` for the 8 nearest agents and the route, or `raster` for the last two bird's-eye views.
        width: The size of its codes of a state and of an action.
        raster: The pixels and extent of those views.
        convolutions: The channels, kernel and stride of each layer that encodes them.
        hidden: The size of the dense hidden layers that encode a state. By default, twice `width`.
    """

    sees: Literal["entities", "raster"] = "entities"
    width: Annotated[int, Size(100_000)] = 64
    raster: Raster = Raster(32, 24, ahead=26.0, behind=14.0, aside=12.0)
    convolutions: Annotated[tuple[tuple[int, int, int], ...], Size(100_000)] = ((16, 4, 2), (16, 3, 2), (16, 3, 1))
    hidden: Annotated[int | None, Size(200_000)] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "width", *["hidden"] * (self.hidden is not None))
        check_layers(self.convolutions)

    def working_floats(self) -> int:
        """Return an upper estimate of the numbers that making and encoding one state holds at once."""
        if self.sees == "entities":
            return 100 * max(2 * self.width, self.hidden or 0)
        pixels = self.raster.rows * self.raster.columns
        floats = (len(CHANNELS) + 6) * pixels
        for channels, _, stride in self.convolutions:
            pixels = -(-pixels // stride**2)
            floats += 4 * channels * pixels  # both views, before and after the activation
        return floats

    def build(self, penalty: float) -> Critic:
        """Make a new critic of this shape, whose values lie between `-penalty` and zero."""
        sizes = self.width, self.hidden or 2 * self.width
        if self.sees == "raster":
            return Critic(RasterEncoder(self.raster, self.convolutions, *sizes), self.width, USUAL_ACTION, penalty)
        return Critic(EntityEncoder(len(ENTITY_COLUMNS), *sizes), self.width, USUAL_ACTION, penalty)


@dataclass(frozen=True)
class DrivingPlanner:
    """Joins a prior to the critic that steers it.

    Args:
        critic: The soft Q function.
        settings: What it sees.
        source: The forecaster that is the prior, or a sampler of the user's own.
        view: The entity view that both read.
        horizon: Steps of `view.step` that are planned.
        tilt: Nats that are added to an action's value for each m/s² of its acceleration, to explore.
    """

    critic: Critic
    settings: CriticSettings
    source: Forecaster | Prior
    view: View
    horizon: int
    tilt: float = 0.0

    def prior(self, seen: Entities[Tensor], count: int) -> Float[Tensor, "scene putative 2"]:
        """Draw `count` accelerations in m/s² and yaw rates in rad/s for each ego."""
        if isinstance(self.source, Forecaster):
            return forecaster_prior(self.source.eval())(seen, count)
        actions, shape = self.source(seen, count), (len(seen.agents), count, 2)
        if not torch.is_tensor(actions) or actions.shape != shape or not actions.isfinite().all():
            raise InputError(f"model.prior must return a tensor of finite actions, here of the shape {shape}")
        return actions.float()

    def stored(self, seen: Entities[Tensor]) -> Tensor:
        """Return the critic's input as the replay keeps it: entity rows, or a raster's boxes before painting."""
        return raster_boxes(seen, self.view.spacing) if self.settings.sees == "raster" else entity_rows(seen)

    def state(self, seen: Entities[Tensor]) -> Tensor:
        """Return the critic's input: entity rows, or painted rasters."""
        stored = self.stored(seen)
        if self.settings.sees == "entities":
            return stored
        return torch.from_numpy(self.settings.raster.paint(stored.cpu().numpy(), len(CHANNELS))).to(stored.device)

    def judge(self, seen: Entities[Tensor], actions: Float[Tensor, "scene putative 2"]) -> Tensor:
        """Return the critic's soft Q of each action, as [scene, putative]."""
        floats = self.settings.working_floats()
        values = in_blocks(lambda some, theirs: self.critic(self.state(some), theirs), floats, seen, actions)
        return values + self.tilt * actions[..., 0] if self.tilt else values

    def _foresee(self, seen: Entities[Tensor]) -> Float[Tensor, "scene agent step 5"]:
        """Each agent's likeliest mode, or without a forecaster, its present velocity."""
        now = seen.agents[:, :, -1:]
        if not isinstance(self.source, Forecaster):
            seconds = torch.arange(1, self.horizon + 1, device=now.device)[:, None] * self.view.step
            return from_frame(
                now * constant(now, [0, 0, 0, 1, 1]) + now[..., 3:4] * seconds * constant(now, [1, 0, 0, 0, 0]), now
            )
        paths, probabilities = self.source(*seen)
        paths = paths.take_along_dim(probabilities.argmax(-1)[..., None, None, None], 2)[:, :, 0, : self.horizon]
        return torch.cat([paths, now[..., 4:].expand(-1, -1, self.horizon, -1)], dim=-1)

    def policy(
        self, method: SmcVariant, settings: SmcSettings, on_decision: OnDecision | None = None
    ) -> TrajectoryPolicy:
        """Return a driving policy for a variant of SMC. `on_decision` is as in `CriticSmcChooser`."""
        chooser = CriticSmcChooser(self.prior, self.judge, self._foresee, method, settings, self.view.step, on_decision)
        # A prior of the user's own may draw in any way, so it is given one scene at a time.
        choose = chooser if isinstance(self.source, Forecaster) else chooser.__call__
        return TrajectoryPolicy(choose, self.view, next(self.critic.parameters()).device)

    def sampler(self, method: SmcVariant, settings: SmcSettings) -> Sampler:
        """Return a function that plans one whole path in each scene of fixed traffic, and says if it collides."""

        def sample(traffic: FixedTraffic) -> tuple[Tensor, Tensor]:
            model = traffic.model(self.prior, self.judge, settings.penalty)
            found = plan(model, traffic.start, self.horizon, method, settings)
            return found.states[:, 0, 1:, -6:-4], found.infraction[:, 0]

        return sample
