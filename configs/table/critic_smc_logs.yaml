# The paper's tables 1, 2 and 4, on held-out recordings. Give logs.recorded.train=DIR and logs.recorded.val=DIR.
seed: 0
eval_seed: 0

logs:
  recorded: {train: null, val: null}

evaluate: {data: {val: recorded}}

train:
  callbacks: {closed_loop: null}
  checkpoint: {monitor: null}

runs:
  forecaster: {experiment: forecaster_logs, logs: recorded}
  soft: {experiment: critic_smc_driving, logs: recorded, forecaster: forecaster}
  hard: {experiment: critic_smc_driving, logs: recorded, forecaster: forecaster, set: {model: {learning: {objective: hard}}}}
  raster: {experiment: critic_smc_raster, logs: recorded, forecaster: forecaster}

rows:
  prior: {subject: soft, set: {policy: prior}}
  rejection: {subject: soft, set: {policy: rejection}}
  value_smc: {subject: soft, set: {policy: value_smc}}
  critic_smc: {subject: soft, set: {policy: critic_smc}}
  critic_control: {subject: soft, set: {policy: critic_control}}
  hard/critic_smc: {subject: hard, set: {policy: critic_smc}}
  hard/critic_control: {subject: hard, set: {policy: critic_control}}
  raster/critic_smc: {subject: raster, set: {policy: critic_smc}}
  raster/critic_control: {subject: raster, set: {policy: critic_control}}

sizes:
  smoke:
    logs: {recorded: {generate: {train_episodes: 10, val_episodes: 1}}}
