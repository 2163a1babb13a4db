# What every experiment on state-action episodes starts from.
extends: trainer/default

generate: {suite: braking, train_episodes: 2500, val_episodes: 50}

model:
  spaces: null  # taken from the data

data:
  _target_: foreroad.datamodules.EpisodeDataModule
  train: null
  val: null
  view: ${model.view}
  seed: ${seed}
  batch_size: 256
  workers: 0

callbacks:
  closed_loop: {_target_: foreroad.callbacks.ClosedLoop, suite: "${generate.suite}", episodes: 100}

checkpoint: {monitor: closed_loop/return, mode: max}

sizes:
  smoke:
    generate: {train_episodes: 10, val_episodes: 3}
    data: {batch_size: 8}
    callbacks: {closed_loop: {episodes: 2}}
