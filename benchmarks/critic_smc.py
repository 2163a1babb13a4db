"""Time to score 50 x 1,024 actions on one core, beside repeating the state for each action. Ends with one JSON line.

The critic is the paper's, untrained, which changes no timing. The plain one is given the state's features ready-made.
"""

import json

import numpy as np
import torch
from timing import side_by_side

from foreroad.lightning_modules import CriticSmcModule
from foreroad.methods.critic_smc.gates.policy import prior

if __name__ == "__main__":
    module = CriticSmcModule()
    critic, arena = module.critic, module.arena
    states = torch.from_numpy(np.stack([arena.start(seed) for seed in range(50)]))
    actions = prior(arena, states, 1024)

    def plain() -> torch.Tensor:
        describe, encode = critic.encode_state
        codes = (
            encode(describe(states).repeat_interleave(1024, 0)),
            critic.encode_action(actions.flatten(0, 1) / critic.unit),
        )
        return -critic.penalty * critic.head(torch.cat(codes, dim=1)).sigmoid().view(50, 1024)

    with torch.inference_mode():
        seconds, values = side_by_side({"ours": lambda: critic(states, actions), "plain": plain}, rounds=41)
    figures = {
        "ms": 1e3 * seconds["ours"],
        "plain_ms": 1e3 * seconds["plain"],
        "vs_plain": seconds["plain"] / seconds["ours"],
    }
    difference = float((values["ours"] - values["plain"]).abs().max())
    print(json.dumps({name: round(value, 2) for name, value in figures.items()} | {"difference": difference}))
