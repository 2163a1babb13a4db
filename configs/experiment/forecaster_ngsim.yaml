# NGSIM as CommonRoad scenarios: 1 s seen and 3 s predicted at 10 Hz, for every vehicle. Give data.train and data.val.
extends: forecaster_taf_bw

trainer: {max_steps: 3000, val_check_interval: 1000}

sizes:
  smoke:
    trainer: {max_steps: 20, val_check_interval: 10}
  paper:
    trainer: {max_steps: 104000, val_check_interval: 10000}
