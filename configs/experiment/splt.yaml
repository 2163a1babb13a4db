# SPLT behind a leader that may brake.
extends: method/episodes

model:
  _target_: foreroad.lightning_modules.SpltModule
  view: {steps: 9, discount: 0.99}
  network: {width: 48, heads: 4, layers: 2, expansion: 2, activation: relu, dropout: 0.0, embedding_norm: true}
  latents: {policy: 3, world: 2}
  planner: {context: 3, horizon: 5, value: decoder}
  value_width: 64  # only so that planner.value=state can be compared; it shares no weights with the VAEs
  vae_subsampling: 1
  sum_errors: true
  world_beta: 0.02
  world_beta_steps: 2000
  optimizer: {learning_rate: 3.0e-3}

data: {batch_size: 256, windows_per_episode: 1}

trainer: {max_steps: 4000, val_check_interval: 4000}

sizes:
  smoke:
    model:
      view: {steps: 6}
      network: {width: 16, heads: 2, layers: 1}
      planner: {context: 2, horizon: 5}
      value_width: 8
      vae_subsampling: 2
      world_beta_steps: 15
      runtime: torch
      optimizer: {warmup_steps: 2}
    data: {batch_size: 8}
    trainer: {max_steps: 20, val_check_interval: 10}
  paper:
    model:
      network: {width: 128, heads: 8, layers: 4, expansion: 4, activation: gelu, dropout: 0.1}
      planner: {context: 5}
      value_width: null
      world_beta: 1.0e-3
      world_beta_steps: 0
      optimizer: {learning_rate: 1.0e-4, weight_decay: 0.1, warmup_steps: 0, decay_steps: 1000000000, second_beta: 0.95}
    trainer: {max_steps: 19500, val_check_interval: 2000}
