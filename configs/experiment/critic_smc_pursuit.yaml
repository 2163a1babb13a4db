# CriticSMC in the toy world whose sizes were fitted to the paper's results without a critic.
extends: critic_smc_gates

model:
  suite: pursuit
  reach: null  # a move is clipped within one deviation, so a few plain draws cover them all
  learning: {actions: 16, putative: [2, 4, 16, 16]}

sizes:
  paper:
    model: {learning: {actions: 1024, putative: [1024]}}
