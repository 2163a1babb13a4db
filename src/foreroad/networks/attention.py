"""The pre-norm Transformer block, with attention over each agent's own neighbours, or along a sequence."""

import math
from collections.abc import Callable
from typing import Literal

import torch
from einops import rearrange
from jaxtyping import Float
from torch import Tensor, nn

Activation = Literal["relu", "gelu"]
Memory = tuple[Float[Tensor, "row head part token"], Float[Tensor, "row head token part"]]  # keys and values


def mlp(inputs: int, hidden: int, outputs: int, activation: Activation = "relu") -> nn.Sequential:
    bend = nn.GELU() if activation == "gelu" else nn.ReLU()
    return nn.Sequential(nn.Linear(inputs, hidden), bend, nn.Linear(hidden, outputs))


class NeighbourAttention(nn.Module):
    """Attention from an agent's queries to its neighbours `m_ij = u_j + p_ij`.

    As `m_ij` differs for every pair, keys and values cannot be shared between agents, and are never formed:
    `q · (Wk m) = (Wkᵀ q) · m` and `Σ a (Wv m) = Wv Σ a m` move both projections onto the far fewer queries.
    """

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.query, self.out = nn.Linear(width, width), nn.Linear(width, width)
        self.key, self.value = nn.Linear(width, width, bias=False), nn.Linear(width, width, bias=False)

    def forward(
        self,
        tokens: Float[Tensor, "agent query width"],
        neighbours: Float[Tensor, "agent neighbour width"],
        bias: Float[Tensor, "agent 1 neighbour"],
    ) -> Float[Tensor, "agent query width"]:
        count, width = tokens.shape[1:]
        key = rearrange(self.key.weight, "(head part) width -> head part width", head=self.heads)
        key = key / math.sqrt(width // self.heads)
        value = rearrange(self.value.weight, "(head part) width -> head width part", head=self.heads)
        query = _by_head(self.query(tokens.flatten(0, 1)).view(-1, self.heads, width // self.heads), key)
        weights = torch.baddbmm(bias, query.view(-1, count * self.heads, width), neighbours.mT).softmax(-1)
        mixed = _by_head((weights @ neighbours).view(-1, self.heads, width), value)
        return self.out(mixed.view(-1, width)).view(-1, count, width)


def _by_head(
    rows: Float[Tensor, "token head inputs"], matrices: Float[Tensor, "head inputs outputs"]
) -> Float[Tensor, "token head outputs"]:
    """The copy is explicit because a reshape's would export with a guard against a single token."""
    return torch.bmm(rows.transpose(0, 1), matrices).transpose(0, 1).clone(memory_format=torch.contiguous_format)


class SelfAttention(nn.Module):
    """Tokens of all rows share the first axis, on which a runtime adds a layer's bias inside its matrix product."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.query, self.key, self.value, self.out = (nn.Linear(width, width) for _ in range(4))

    def forward(
        self,
        tokens: Float[Tensor, "row*new width"],
        new: int,
        asking: Float[Tensor, "row width"] | None = None,
        bias: Float[Tensor, "row 1 query token"] | None = None,
        past: Memory | None = None,
    ) -> tuple[Float[Tensor, "row*query width"], Memory]:
        """All of each row's `new` tokens ask, unless one is given. They see each other and the `past`."""
        width = tokens.shape[-1]

        def by_head(rows: Tensor, count: int) -> Tensor:
            return rows.view(-1, count, self.heads, width // self.heads).transpose(1, 2)

        query = by_head(self.query(tokens), new) if asking is None else by_head(self.query(asking), 1)
        key, value = by_head(self.key(tokens), new).mT, by_head(self.value(tokens), new)
        if past is not None:
            key, value = torch.cat([past[0], key], dim=3), torch.cat([past[1], value], dim=2)
        if bias is None:
            mixed = nn.functional.scaled_dot_product_attention(query, key.mT, value)
        else:
            mixed = (query @ key / math.sqrt(width // self.heads) + bias).softmax(-1) @ value
        return self.out(mixed.transpose(1, 2).clone(memory_format=torch.contiguous_format).view(-1, width)), (
            key,
            value,
        )


class Block(nn.Module):
    """Attention to neighbours, then among a row's own tokens, each if wanted, and then a feed-forward layer."""

    def __init__(
        self,
        width: int,
        heads: int,
        expansion: int,
        dropout: float,
        activation: Activation,
        self_attention: bool = False,
        neighbours: bool = True,
    ) -> None:
        super().__init__()
        if neighbours:
            self.norm, self.attention = nn.LayerNorm(width), NeighbourAttention(width, heads)
        self.self_norm = nn.LayerNorm(width) if self_attention else None
        self.self_attention = SelfAttention(width, heads) if self_attention else None
        self.feed_forward = nn.Sequential(nn.LayerNorm(width), mlp(width, expansion * width, width, activation))
        self.dropout = nn.Dropout(dropout) if dropout else nn.Identity()

    def forward(
        self,
        tokens: Float[Tensor, "agent query width"],
        neighbours: Float[Tensor, "agent neighbour width"],
        bias: Float[Tensor, "agent 1 neighbour"],
        keep: Tensor | None = None,
    ) -> Float[Tensor, "agent kept width"]:
        """`keep` names one token for each agent; the others are then dropped as soon as nothing depends on them."""
        count, width = tokens.shape[1:]
        rows = (tokens + self.dropout(self.attention(self.norm(tokens), neighbours, bias))).flatten(0, 1)
        if keep is None:
            return self.among(rows, count)[0].view(-1, count, width)
        kept = keep + count * torch.arange(keep.shape[0], device=keep.device)
        return self.among(rows, count, lambda some: some.index_select(0, kept))[0][:, None]

    def among(
        self,
        rows: Float[Tensor, "row*new width"],
        new: int,
        one_each: Callable[[Tensor], Tensor] | None = None,
        bias: Float[Tensor, "row 1 query token"] | None = None,
        past: Memory | None = None,
    ) -> tuple[Float[Tensor, "row*kept width"], Memory | None]:
        """All that follows the neighbours. `one_each` picks the one token of each row that is wanted."""
        kept, memory = rows if one_each is None else one_each(rows), None
        if self.self_attention is not None and self.self_norm is not None:
            normed = self.self_norm(rows)
            mixed, memory = self.self_attention(normed, new, one_each and one_each(normed), bias, past)
            kept = kept + self.dropout(mixed)
        return kept + self.dropout(self.feed_forward(kept)), memory
