# TRAVL on the targeted scenarios.
extends: method/online

model:
  _target_: foreroad.lightning_modules.TravlModule
  suite: targeted
  reward: {collision: 100.0, end_margin: 1.0, side_margin: 0.2}
  learning: {counterfactual: 2.0, lagrangian: 4.0, candidates: 48, target_rate: 0.02, epsilon_steps: 2000}
  optimizer: {learning_rate: 2.0e-3, weight_decay: 0.01}

data: {batch_size: 32, capacity: 100000, episodes: 24, warmup_rounds: 4, collect_every: 80}

callbacks:
  closed_loop: {_target_: foreroad.callbacks.ClosedLoop, suite: "${model.suite}", episodes: 96}

checkpoint: {every_n_steps: 1500}

trainer: {max_steps: 3000, val_check_interval: 750}

sizes:
  smoke:
    model:
      network: {raster: {rows: 16, columns: 8}, stem: [[4, 2]], blocks: [[4, 2, 1]], features: 4, hidden: 8}
      lattice: {speed_changes: [-3, 2], speed_seconds: [2], offset_seconds: [3]}
      optimizer: {warmup_steps: 2}
    data: {batch_size: 8, capacity: 300, episodes: 2, warmup_rounds: 1, collect_every: 6}
    callbacks: {closed_loop: {episodes: 2, video_episodes: 0}}
    checkpoint: {every_n_steps: 10}
    trainer: {max_steps: 20, val_check_interval: 10}
  paper:
    model:
      network:
        raster: {rows: 256, columns: 64, ahead: 96.0, behind: 32.0, aside: 16.0}
        stem: [[64, 1], [64, 1], [64, 1]]
        blocks: [[256, 2, 1], [1024, 2, 1], [1024, 2, 1], [512, 1, 1]]
        features: 512
        hidden: 256
      lattice:  # 10,125 trajectories
        speed_changes: [-16, -14, -12, -10, -9, -8, -7, -6, -5, -4, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 8]
        speed_seconds: [1.5, 2.25, 3.0]
        offsets: [-7, -5.25, -4.4, -4, -3.5, -3, -2.6, -2.2, -1.75, -1.3, -0.9, -0.6, -0.3, 0, 0.3, 0.6, 0.9, 1.3, 1.75, 2.2,
          2.6, 3, 3.5, 4, 4.4, 5.25, 7]
        offset_seconds: [1.8, 2.4, 3.0, 4.0, 5.0]
      reward: {collision: 40.0, end_margin: 0.0, side_margin: 0.0}
      learning:
        counterfactual: 1.0
        form: cross_entropy
        lagrangian: 0.01
        error_unit: 1.0
        candidates: null
        target_rate: 0.005
        epsilon_steps: 200000
      optimizer: {learning_rate: 1.0e-4, weight_decay: 0.0, warmup_steps: 0, decay_steps: 1000000000, second_beta: 0.999}
    data: {batch_size: 10, capacity: 1000000, episodes: 9, collect_every: 250}
    checkpoint: {every_n_steps: 20000}
    trainer: {max_steps: 1000000, val_check_interval: 20000, gradient_clip_val: null}
