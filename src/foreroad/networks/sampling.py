"""Drawing from categorical distributions without leaving the device."""

import torch
from jaxtyping import Float
from torch import Tensor


def perturbed(logits: Float[Tensor, "... value"]) -> Float[Tensor, "... value"]:
    """With Gumbel noise, so that the largest is a draw from their softmax."""
    return logits - torch.rand_like(logits).clamp(min=1e-20).log().neg().log()
