"""Collects the critic's experience in the toy world, by running CriticSMC with that critic."""

from collections.abc import Sequence

import numpy as np
from torch import nn

from foreroad.logs.replay import Rows
from foreroad.methods.critic_smc.gates.policy import gates_model, has_ended, has_failed, stratified
from foreroad.planning.smc import SmcSettings, moves, smc
from foreroad.simulation.tasks.gates import Arena


def collect_transitions(
    arena: Arena, critic: nn.Module, seeds: Sequence[int], settings: SmcSettings, reach: float | None
) -> Rows:
    """Return every particle's transitions in the episodes of `seeds`, up to each particle's end.

    With `reach`, the putative actions are those of `stratified_prior`.
    """
    model, start = gates_model(arena, np.stack(list(map(arena.start, seeds))), critic, settings.penalty)
    if reach is not None:
        model = stratified(arena, model, start, settings.actions, reach)
    state, action, next_state = moves(smc(model, start, arena.steps, "critic_smc", settings))
    rows = {"state": state, "action": action, "next_state": next_state}
    rows |= {"infraction": has_failed(next_state), "terminal": has_ended(next_state)}
    return {name: column[~has_ended(state)].cpu().numpy() for name, column in rows.items()}
