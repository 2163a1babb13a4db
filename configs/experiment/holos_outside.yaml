# HOLOS on logs from another simulator; set generate.suite.
extends: [forecaster_outside, method/holos]

pretrain: forecaster_outside

data: {states: 12800}

trainer: {max_steps: 1500, val_check_interval: 1500}

sizes:
  smoke:
    data: {states: 32}
    trainer: {max_steps: 20, val_check_interval: 10}
  paper:
    data: {states: 100000}
    trainer: {max_steps: 20000, val_check_interval: 2000}
