# CriticSMC in the toy world `gates`, with one critic that has the paper's head and objective.
extends: method/online

model:
  _target_: foreroad.lightning_modules.CriticSmcModule
  suite: gates
  width: 64
  layers: 3
  reach: 3.4  # about as far as the best of 1,024 draws goes
  learning: {actions: 32, target_rate: 0.05, particles: 1, putative: [4, 48, 48]}
  optimizer: {learning_rate: 2.0e-3, weight_decay: 0.0}

data: {batch_size: 512, capacity: 400000, episodes: 128, collect_every: 100}

callbacks:
  closed_loop: {_target_: foreroad.callbacks.ClosedLoop, suite: "${model.suite}", policy: critic_control, episodes: 200}

trainer: {max_steps: 40000, val_check_interval: 10000}

sizes:
  smoke:
    model: {width: 16, planner: {particles: 3, actions: 16, tries: 20, value_actions: 8}, optimizer: {warmup_steps: 2}}
    data: {batch_size: 8, capacity: 300, episodes: 2, collect_every: 6}
    callbacks: {closed_loop: {policy: null, episodes: 2}}
    trainer: {max_steps: 20, val_check_interval: 10}
  paper:
    model:
      layers: 1
      hidden: 64
      reach: null
      learning: {loss: squared, actions: 1024, target_rate: 0.005, particles: 10, putative: [1024]}
      optimizer: {learning_rate: 1.0e-3, warmup_steps: 0, decay_steps: 1000000000, second_beta: 0.999}
    data: {batch_size: 256, capacity: 1000000, episodes: 8}
    trainer: {max_steps: 300000, gradient_clip_val: null}
