# The experiment of cloning.py. It takes the logs, the data stream and the closed-loop checks of `forecaster`.
extends: forecaster

model:
  _target_: cloning.Cloning
  view: {horizon: 4}

checkpoint: {monitor: val/loss}
