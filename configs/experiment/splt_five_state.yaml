# SPLT in the five-state MDP of the thesis's Figure 3.1.
extends: splt

generate: {suite: five_state, train_episodes: 1000}

model:
  view: {steps: 1}
  network: {width: 32, layers: 1}
  latents: {policy: 2, world: 2}
  planner: {context: 1, horizon: 1}
  value_width: null
  vae_subsampling: 1
  world_beta: 1.0e-3
  world_beta_steps: 0
  runtime: torch

data: {batch_size: 64}

checkpoint: {monitor: null}

trainer: {max_steps: 400, val_check_interval: 400}

sizes:
  smoke:
    generate: {train_episodes: 10}
    data: {batch_size: 8}
    trainer: {max_steps: 20, val_check_interval: 10}
  paper:
    model: {network: {width: 128, layers: 4}}
    trainer: {max_steps: 5000, val_check_interval: 1000}
