# Turns a forecaster experiment into HOLOS on that forecaster: `extends: [my_forecaster.yaml, method/holos]`.
forecaster: null  # a trained run; without one, the experiment named in `pretrain` is trained first
pretrain: forecaster

model:
  _target_: foreroad.lightning_modules.HolosModule
  selector: {layers: 2}
  optimizer: {learning_rate: 3.0e-3}
  cloning: 0.0

data:
  _target_: foreroad.datamodules.LabelledDataModule
  states: 12800

callbacks:
  closed_loop: {episodes: 100}

checkpoint: {monitor: closed_loop/success_rate, mode: max}

trainer: {max_steps: 2000, val_check_interval: 1000}

sizes:
  smoke:
    data: {states: 32, label_workers: 1}
    callbacks: {closed_loop: {episodes: 2}}
    trainer: {max_steps: 20, val_check_interval: 10}
  paper:
    model:
      planner: {redraw: true}
      selector: {layers: 4}
      optimizer: {learning_rate: 2.0e-4}
    data: {states: 100000}
    trainer: {max_steps: 20000, val_check_interval: 2000}
