# SPLT in the five-state MDP of the thesis's Figure 3.1.
extends: splt

generate: {suite: five_state, train_episodes: 1000}

model:
  view: {steps: 1}
  network: {width: 32, layers: 1}
  latents: {policy: 2, world: 2}
  planner: {context: 1, horizon: 1}
  runtime: torch

checkpoint: {monitor: null}

trainer: {max_steps: 400, val_check_interval: 400}

sizes:
  smoke:
    generate: {train_episodes: 10}
    trainer: {max_steps: 20, val_check_interval: 10}
  paper:
    trainer: {max_steps: 5000, val_check_interval: 1000}
