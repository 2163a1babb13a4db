"""Declares the sizes of MB2PO's networks, and the schedule of its three stages."""

from dataclasses import dataclass
from typing import Annotated

from foreroad.errors import InputError, require_positive, require_share
from foreroad.settings import Settings
from foreroad.sizes import Size


@dataclass(frozen=True)
class Mb2poNetworks(Settings):
    """Sets the sizes of MB2PO's networks.

    Args:
        hidden: The hidden layers of the policy and of each critic.
        components: Gaussians in the policy's mixture.
        members: Networks in the dynamics ensemble.
        model_hidden: The hidden layers of each member.
    """

    hidden: Annotated[tuple[int, ...], Size(100_000)] = (256, 256)
    components: Annotated[int, Size(1_000)] = 5
    members: Annotated[int, Size(1_000)] = 5
    model_hidden: Annotated[tuple[int, ...], Size(100_000)] = (200, 200, 200, 200)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "components", "members")
        for name in ("hidden", "model_hidden"):
            if min(getattr(self, name), default=1) < 1:
                raise InputError(f"{name} must list sizes above zero")


@dataclass(frozen=True)
class FineTuning(Settings):
    """Sets MB2PO's three stages, and the rollouts that the last one learns from.

    Args:
        awac_steps: Training steps in which AWAC first learns from the logged data alone.
        model_steps: Steps in which the ensemble then learns. The rest of `trainer.max_steps` fine-tunes.
        iteration_steps: Steps between two collections of rollouts, each by the latest policy iterate.
        rollouts: Rollouts in a collection, each from a logged state.
        horizon: Steps in a rollout.
        iterates: How many of the latest collections are kept and drawn from.
        penalty: The thesis's lambda: an imagined reward loses this times the ensemble's largest standard deviation.
        real_share: The thesis's omega: the share of a batch that is logged, and not imagined.
        model_rate: If given, the ensemble's own learning rate, which falls to zero along a cosine over its steps.
        model_beta: Weighs each term of the ensemble's likelihood by its variance to this power (Seitzer et al., 2022).
            At zero, the ensemble may call what is hard to fit noise, such as a foot's contact, and never learn it.
    """

    awac_steps: int = 500_000
    model_steps: int = 100_000
    iteration_steps: int = 1000
    rollouts: Annotated[int, Size(100_000_000)] = 200_000
    horizon: Annotated[int, Size(1_000)] = 5
    iterates: Annotated[int, Size(100_000)] = 100
    penalty: float = 1.0
    real_share: float = 0.5
    model_rate: float | None = None
    model_beta: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "model_steps", "iteration_steps", "rollouts", "horizon", "iterates")
        require_positive(self, "awac_steps", "penalty", or_zero=True)
        require_positive(self, *["model_rate"] * (self.model_rate is not None))
        require_share(self, "real_share", "model_beta")
