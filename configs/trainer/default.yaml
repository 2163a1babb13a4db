# What every experiment starts from. The keys under `trainer` are those of Lightning's Trainer.
seed: 0
threads: 1  # the second core of a laptop is better spent on a loader worker

trainer:
  accelerator: auto
  devices: 1
  max_steps: 1000
  val_check_interval: 500  # counts batches; the last step is validated too
  check_val_every_n_epoch: null
  num_sanity_val_steps: 0
  log_every_n_steps: 50
  gradient_clip_val: 1.0
  use_distributed_sampler: false  # the DataModule divides the stream itself
  enable_progress_bar: false  # the report callback stands in for it
  enable_model_summary: false

checkpoint:
  every_n_steps: 500

callbacks:
  report: {_target_: foreroad.callbacks.Report}
  finite_loss: {_target_: foreroad.callbacks.FiniteLoss}
  preemption: {_target_: foreroad.callbacks.Preemption}

sizes:
  smoke:
    trainer: {max_steps: 20, val_check_interval: 10, log_every_n_steps: 5}
    checkpoint: {every_n_steps: 10}
  paper:
    threads: null
