# A critic that steers the forecaster of `forecaster` in our simulator, where the others react.
extends: [forecaster, method/online]

forecaster: null
pretrain: forecaster

model:
  _target_: foreroad.lightning_modules.DrivingCriticModule
  suite: ${generate.suite}
  planner: {particles: 5, actions: 128, tries: 5}
  learning:
    actions: 32
    penalty: 40.0
    discount: 0.95
    step_cost: 0.8
    free_speed: 4.0
    boldness: 1.0
    target_rate: 0.03
    putative: [8, 32]
  optimizer: {learning_rate: 2.0e-3}

data: {batch_size: 128, capacity: 200000, episodes: 50, worlds: 50, warmup_rounds: 6, collect_every: 150, workers: 0}

callbacks: {closed_loop: {policy: critic_control}}

trainer: {max_steps: 12000, val_check_interval: 12000}

sizes:
  smoke:
    model: {critic: {width: 16}, horizon: 2, planner: {particles: 2, actions: 4, tries: 2, value_actions: 4}}
    data: {batch_size: 8, capacity: 300, episodes: 2, worlds: null, warmup_rounds: 1, collect_every: 6}
    callbacks: {closed_loop: {policy: null}}
    trainer: {max_steps: 20, val_check_interval: 10}
  paper:
    model:
      view: {history: 2}  # for the last two rasters
      critic:
        sees: raster
        hidden: 64
        raster: {rows: 256, columns: 256, ahead: 50.0, behind: 50.0, aside: 50.0}
        convolutions: [[32, 8, 4], [64, 4, 2], [64, 4, 2], [64, 4, 2]]
      learning: {loss: squared, actions: 128, penalty: 1000.0, discount: 0.99, step_cost: 0.0, target_rate: 0.005, putative: [128]}
      optimizer: {learning_rate: 1.0e-3, weight_decay: 0.0, decay_steps: 1000000000}
    data: {batch_size: 256, capacity: 1500000}
    trainer: {max_steps: 300000, val_check_interval: 10000, gradient_clip_val: null}
