"""The reward of imagined states (Villaflor thesis, 4.4.3)."""

from dataclasses import dataclass

from jaxtyping import Bool, Float
from torch import Tensor

from foreroad.errors import require_positive
from foreroad.scene.frames import beside_route, to_frame, without_padding


@dataclass(frozen=True)
class Reward:
    collision: float = 20.0
    lane: float = 0.1
    speed: float = 1.0
    light: float = 0.0
    off_route: float = 0.0  # for each metre by which the ego's side is outside its route's lane
    # Boxes are compared only once a model step, so the ego's is grown by these metres.
    end_margin: float = 0.5
    side_margin: float = 0.25

    def __post_init__(self) -> None:
        require_positive(
            self, "collision", "lane", "speed", "light", "off_route", "end_margin", "side_margin", or_zero=True
        )


def boxes_overlap(
    pose: Float[Tensor, "... pose"],
    size: Float[Tensor, "... 2"],
    other: Float[Tensor, "... pose"],
    other_size: Float[Tensor, "... 2"],
) -> Bool[Tensor, "..."]:
    """The separating-axis test."""
    x, y, heading = to_frame(other[..., :3], pose).unbind(-1)
    cos, sin = heading.cos(), heading.sin()
    (length, width), (other_length, other_width) = size.unbind(-1), other_size.unbind(-1)
    along, across = cos.abs(), sin.abs()
    return (
        (2 * x.abs() < length + other_length * along + other_width * across)
        & (2 * y.abs() < width + other_length * across + other_width * along)
        & (2 * (x * cos + y * sin).abs() < other_length + length * along + width * across)
        & (2 * (y * cos - x * sin).abs() < other_width + length * across + width * along)
    )


def collides(
    states: Float[Tensor, "... agent 5"], traits: Float[Tensor, "... agent 4"], reward: Reward
) -> Bool[Tensor, "..."]:
    grown = traits[..., :1, :2] + 2 * traits.new_tensor([reward.end_margin, reward.side_margin])
    touching = boxes_overlap(states[..., :1, :], grown, states[..., 1:, :], traits[..., 1:, :2])
    return (touching & (states[..., 1:, 4] > 0.5)).any(-1)


def driving_reward(
    ego: Float[Tensor, "scene state 5"],
    traits: Float[Tensor, "scene 4"],
    route: Float[Tensor, "scene point 6"],
    lights: Float[Tensor, "scene light 9"],
    reward: Reward,
) -> Float[Tensor, "scene state"]:
    """All terms but the collision. Without a route there are no lane terms."""
    route, lights, limit = without_padding(route), without_padding(lights), traits[:, 2:3]
    left, nearest = beside_route(ego, route)
    offset, half_width = left.abs(), route[..., 3].gather(1, nearest).clamp(min=1.0) / 2
    outside = (offset + traits[:, 1:2] / 2 - half_width).clamp(min=0.0)
    lane = (reward.lane * (1 - offset / half_width) - reward.off_route * outside) * route[:, :1, 5]
    speed = 1 - (ego[..., 3] - limit).abs() / limit
    ahead, left, heading = to_frame(ego[:, :, None, :3], lights[:, None]).unbind(-1)
    length, width, red = (lights[:, None, :, column] for column in (3, 4, 7))
    held = ((2 * ahead.abs() < length) & (2 * left.abs() < width) & (heading.cos() > 0.5) & (red > 0.5)).any(-1)
    return lane + reward.speed * speed - reward.light * held * ego[..., 3] / limit
