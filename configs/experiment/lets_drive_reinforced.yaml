# LeTS-Drive's closed-loop reinforcement learner: the policy network learns by discrete SAC.
extends: lets_drive

model: {learner: reinforced, behaviours: [greedy, sampling, on_policy], target_rate: 0.02}

sizes:
  paper:
    model: {target_rate: 0.005}
