# One GPU: `preset=gpu`, or `extends: [forecaster, trainer/gpu]`.
threads: 1
data: {workers: 4}
trainer: {accelerator: gpu, devices: 1, precision: bf16-mixed}
