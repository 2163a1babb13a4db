"""Collects the driving critic's experience, among replayed logs or in a suite whose traffic reacts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from foreroad.evaluation.running import run_episodes, worlds_at_once
from foreroad.features.batches import tensors
from foreroad.features.entities import Entities
from foreroad.logs.mixture import Mixture
from foreroad.logs.replay import Rows, joined
from foreroad.methods.critic_smc.driving.planner import DrivingPlanner
from foreroad.methods.critic_smc.driving.policy import FixedTraffic, moved
from foreroad.methods.critic_smc.driving.rollouts import disturbed_starts
from foreroad.methods.critic_smc.losses import SoftQ
from foreroad.planning.smc import moves, smc
from foreroad.scene.protocols import CRASHES, Outcome
from foreroad.simulation.suites.base import Suite


def collect_in_logs(
    planner: DrivingPlanner, learning: SoftQ, logs: Mixture, count: int, rng: np.random.Generator
) -> Rows:
    """Run CriticSMC among replayed traffic from about `count` starts in `logs`, and return its transitions.

    Each particle gives rows up to its first collision, with the prior's `next_actions` at each next state.
    """
    if (starts := disturbed_starts(logs, planner.view, count, rng)) is None:
        return {}
    windows, device = tensors(starts), next(planner.critic.parameters()).device
    seen = Entities(*(rows.to(device) for rows in windows.seen))
    traffic = FixedTraffic(seen, windows.future.to(device), planner.view.step)
    settings = learning.collection_settings(rng)
    model = traffic.model(planner.prior, planner.judge, settings.penalty)
    made = moves(smc(model, traffic.start, planner.horizon, "critic_smc", settings))
    steps = []
    for step, (state, action, next_state) in enumerate(
        zip(*(one.chunk(planner.horizon, 1) for one in made), strict=True)
    ):
        then, collided = traffic.view(next_state, step + 1), next_state[..., -1].flatten() > 0
        rows = {"state": planner.stored(traffic.view(state, step)), "action": action.flatten(0, 1)}
        rows |= {"next_state": planner.stored(then), "next_actions": planner.prior(then, learning.actions)}
        rows |= {"infraction": collided, "terminal": collided} | learning.slowness(then.agents[:, 0, -1, 3])
        steps.append({name: one[state[..., -1].flatten() == 0].cpu().numpy() for name, one in rows.items()})
    return joined(steps)


def collect_in_suite(
    planner: DrivingPlanner,
    learning: SoftQ,
    suite: Suite,
    seeds: Sequence[int],
    rng: np.random.Generator,
    worlds: int | None = None,
) -> Rows:
    """Drive the episodes of `seeds` with `critic_control`, and return their transitions.

    Traffic that reacts is not forked for each particle, so there is only one. Leaving the road is an infraction too.
    `worlds` episodes are decided at once, as in `run_episodes`.
    """
    made: dict[int, list[Rows]] = {}
    outcomes: dict[int, Outcome | None] = {}
    episodes, played = [], list(map(suite.among, seeds))

    def note(seen: Entities[Tensor], actions: Tensor, deciding: Sequence[int] | None) -> None:
        columns = {"state": planner.stored(seen), "action": actions, "drawn": planner.prior(seen, learning.actions)}
        columns |= learning.slowness(moved(seen.agents[:, 0, -1], actions, planner.view.step)[:, 3])
        arrays = {name: one.cpu().numpy() for name, one in columns.items()}
        for row, seed in enumerate(deciding or group):
            made.setdefault(seed, []).append({name: one[row : row + 1] for name, one in arrays.items()})

    tilt = rng.uniform(0.0, learning.boldness) if learning.boldness else 0.0
    policy = replace(planner, tilt=tilt).policy("critic_control", learning.collection_settings(rng), note)
    distinct = list(dict.fromkeys(played))
    for group in [distinct] if worlds_at_once(policy, suite, worlds) > 1 else [[seed] for seed in distinct]:
        outcomes |= {result.seed: result.outcome for result in run_episodes(policy, suite, group, worlds=worlds)}
    for seed in (seed for seed in played if seed in made):
        rows = joined(made[seed])
        last = np.arange(len(made[seed])) == len(made[seed]) - 1
        crashed = last & (outcomes[seed] in CRASHES)
        rows["next_state"], rows["next_actions"] = np.roll(rows["state"], -1, 0), np.roll(rows.pop("drawn"), -1, 0)
        # No state follows an episode that is cut short.
        known = ~last | crashed | (outcomes[seed] == Outcome.SUCCESS)
        episodes.append({name: one[known] for name, one in (rows | {"infraction": crashed, "terminal": last}).items()})
    return joined(episodes)
