"""Draws particle paths in the toy world, as in Figure 2 of Lioutas et al."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from foreroad.methods.critic_smc.gates.policy import gates_model
from foreroad.networks.sampling import seeded_torch
from foreroad.planning.smc import SmcSettings, SmcVariant, smc, trace
from foreroad.simulation.tasks import gates

ROLLOUTS, SHOWN = 10, 10  # and paths of each
PANELS: tuple[tuple[str, SmcVariant, int, int], ...] = (
    ("SMC, 10 particles", "smc", 10, 1),
    ("SMC, 10,000 particles", "smc", 10_000, 1),
    ("CriticSMC, 10 particles", "critic_smc", 10, 1024),
)


@torch.inference_mode()
def draw_particles(arena: gates.Arena, critic: nn.Module, penalty: float, seed: int, path: Path) -> None:
    """Save a picture of the paths of SMC, with few and with many particles, and of CriticSMC, from one start."""
    from matplotlib.figure import Figure

    figure, start = Figure((13.5, 5.0), layout="constrained"), arena.start(seed)
    model, starts = gates_model(arena, np.tile(start, (ROLLOUTS, 1)), critic, penalty)
    for axes, (title, method, count, actions) in zip(figure.subplots(1, len(PANELS)), PANELS, strict=True):
        with seeded_torch(seed):
            particles = smc(model, starts, arena.steps, method, SmcSettings(count, actions, penalty=penalty))
        last = torch.arange(0, count, count // SHOWN, device=starts.device).expand(ROLLOUTS, -1)
        paths = trace(particles, last, penalty)
        for states, failed in zip(paths.states.flatten(0, 1).cpu().numpy(), paths.infraction.flatten(), strict=True):
            axes.plot(*states[:, gates.EGO].T, color="C3" if failed else "black", linewidth=0.6, alpha=0.6)
            for index, pursuer in enumerate(gates.pursuers(states).swapaxes(0, 1)):
                axes.plot(*pursuer.T, color=f"C{index + 4}", linewidth=0.5, linestyle="--", alpha=0.4)
        _draw_world(axes, arena, start)
        axes.set_title(f"{title}: {paths.infraction.float().mean():.0%} infractions")
    figure.suptitle(f"{arena.name}, episode {seed}: {ROLLOUTS} rollouts. Red paths fail; pursuers are dashed")
    figure.savefig(path, dpi=90, format="png")


def _draw_world(axes: Any, arena: gates.Arena, start: Any) -> None:
    from matplotlib.patches import Circle, Rectangle

    axes.add_patch(Rectangle((0, 0.5 - gates.HALF_WALL), 1, 2 * gates.HALF_WALL, color="dimgrey"))
    for centre, width in zip(start[gates.GATE_X], start[gates.GATE_WIDTH], strict=True):
        axes.add_patch(Rectangle((centre - width / 2, 0.48), width, 0.04, color="white"))
    axes.add_patch(Circle(start[gates.GOAL], gates.GOAL_RADIUS, color="C2", alpha=0.6))
    axes.add_patch(Circle(start[gates.EGO], gates.RADIUS, color="black"))
    for index, pursuer in enumerate(gates.pursuers(start)):
        axes.add_patch(Circle(pursuer, arena.pursuer_radius, color=f"C{index + 4}", alpha=0.3))
    axes.set(xlim=(0, 1), ylim=(0, 1), aspect="equal", xticks=[], yticks=[])
