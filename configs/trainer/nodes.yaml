# Many machines, under srun or torchrun, which settle the numbers of nodes and of GPUs on each.
extends: trainer/gpus

checkpoint: {every_n_steps: 200}  # more machines fail more often
