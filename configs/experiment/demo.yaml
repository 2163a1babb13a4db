# What `foreroad demo` trains: the forecaster, for fewer steps, so that a slow laptop ends within ten minutes.
extends: forecaster

sizes:
  cpu:
    trainer: {max_steps: 3000, val_check_interval: 1500}
