"""Seeding torch, and drawing from categorical distributions without leaving the device."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor


def _seed_of(place: tuple[int, ...]) -> int:
    return int(np.random.SeedSequence(place).generate_state(1)[0])


def seed_torch(*place: int) -> None:
    """Only the generators in use: `torch.manual_seed` records a stack trace for each kind of device that is not."""
    torch.default_generator.manual_seed(_seed_of(place))
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed(_seed_of(place))
    elif torch.backends.mps.is_available():
        torch.mps.manual_seed(_seed_of(place))


@contextmanager
def seeded_torch(*place: int) -> Iterator[None]:
    """Random numbers that depend on `place` alone, and leave those outside the block as they were."""
    with torch.random.fork_rng([torch.cuda.current_device()] if torch.cuda.is_initialized() else []):
        seed_torch(*place)
        yield


def perturbed(logits: Float[Tensor, "... value"]) -> Float[Tensor, "... value"]:
    """With Gumbel noise, so that the largest is a draw from their softmax."""
    return logits - torch.rand_like(logits).clamp(min=1e-20).log().neg().log()
