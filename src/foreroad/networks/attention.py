"""The pre-norm Transformer block, with attention over each agent's own neighbours."""

import math
from typing import Literal

import torch
from einops import rearrange
from jaxtyping import Float
from torch import Tensor, nn

Activation = Literal["relu", "gelu"]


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
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.query, self.key, self.value, self.out = (nn.Linear(width, width) for _ in range(4))

    def forward(
        self, queries: Float[Tensor, "agent query width"], tokens: Float[Tensor, "agent token width"]
    ) -> Float[Tensor, "agent query width"]:
        query, key, value = (
            rearrange(
                layer(rows.flatten(0, 1)),
                "(agent row) (head part) -> agent head row part",
                row=rows.shape[1],
                head=self.heads,
            )
            for layer, rows in ((self.query, queries), (self.key, tokens), (self.value, tokens))
        )
        mixed = nn.functional.scaled_dot_product_attention(query, key, value)
        return self.out(
            mixed.transpose(1, 2).clone(memory_format=torch.contiguous_format).view(-1, queries.shape[2])
        ).view_as(queries)


class Block(nn.Module):
    """Attention to neighbours, then optionally among the agent's own tokens, then a feed-forward layer."""

    def __init__(
        self,
        width: int,
        heads: int,
        expansion: int,
        dropout: float,
        activation: Activation,
        self_attention: bool = False,
    ) -> None:
        super().__init__()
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

        def kept(rows: Tensor) -> Tensor:
            return rows if keep is None else rows.gather(1, keep[:, None, None].expand(-1, 1, rows.shape[-1]))

        tokens = tokens + self.dropout(self.attention(self.norm(tokens), neighbours, bias))
        if self.self_attention is None or self.self_norm is None:
            tokens = kept(tokens)
        else:
            normed = self.self_norm(tokens)
            tokens = kept(tokens) + self.dropout(self.self_attention(kept(normed), normed))
        # On two axes, a runtime adds a layer's bias inside its matrix product.
        return tokens + self.dropout(self.feed_forward(tokens.flatten(0, 1))).view_as(tokens)
