# CriticSMC in the toy world whose sizes were fitted to the paper's results without a critic.
extends: critic_smc

model: {suite: pursuit}
