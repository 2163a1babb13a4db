# CriticSMC in the toy world `gates`, with a cost for each step, a product head, and a second critic for survival.
extends: critic_smc

model:
  width: 32
  hidden: 128
  layer_norm: true
  head: product
  learning: {discount: 0.97, step_cost: 4.0}
  survival: {caution: 0.02}
  optimizer: {learning_rate: 4.0e-3}

data: {priority_exponent: 0.0, episodes: 256}

trainer: {max_steps: 30000}

sizes:
  smoke:
    model: {width: 16, hidden: 32}
    data: {episodes: 2}
    trainer: {max_steps: 20}
  paper:  # the same as critic_smc
    model:
      width: 64
      hidden: 64
      layer_norm: false
      head: joined
      learning: {discount: 0.99, step_cost: 0.0}
      survival: null
      optimizer: {learning_rate: 1.0e-3}
    data: {priority_exponent: 0.6, episodes: 8}
    trainer: {max_steps: 300000}
