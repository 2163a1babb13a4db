# The counterpart of the thesis's hopper-mixed row in table 2.1. Needs the extra `mujoco`.
seed: 0
eval_seed: 0

logs:
  replay: {generate: {suite: Hopper-v5, policy: quick_sac, train_episodes: 2000, until_return: 1500.0, val_episodes: 5}}

evaluate: {suite: Hopper-v5, episodes: 50}

train:
  callbacks: {closed_loop: null}
  checkpoint: {monitor: null}

runs:
  mb2po: {experiment: mb2po, logs: replay}
  start:  # MB2PO's first stage, with its learning rates
    experiment: mb2po
    logs: replay
    set: {model: {fine_tuning: null, optimizer: {decay_steps: 56000}}, trainer: {max_steps: 8000}}
  awac:  # the settings that suit AWAC alone, chosen on validation episodes
    experiment: mb2po
    logs: replay
    set:
      model: {fine_tuning: null, view: {discount: 0.99}, temperature: 1.0, target_rate: 0.02, optimizer: {decay_steps: 1000000000}}
      trainer: {max_steps: 24000}
  bc: {experiment: mb2po, logs: replay, set: {model: {fine_tuning: null, temperature: null}, trainer: {max_steps: 10000}}}

rows:
  data: {subject: replay}
  bc: {subject: bc, set: {policy: average}}  # its heaviest component alone falls over at once
  awac/first_stage: {subject: start}
  awac: {subject: awac}
  mb2po: {subject: mb2po}

sizes:
  smoke:
    logs: {replay: {generate: {train_episodes: 10, until_return: null, val_episodes: 2}}}
    evaluate: {episodes: 2}
    runs: {start: {set: {trainer: {max_steps: 2}}}, awac: {set: {trainer: {max_steps: 18}}}, bc: {set: {trainer: {max_steps: 10}}}}
  paper:
    logs: {replay: {generate: {policy: sac, train_episodes: 4000}}}
    runs:
      start: {set: {model: {optimizer: {decay_steps: 1000000000}}, trainer: {max_steps: 500000}}}
      awac: {set: {model: {target_rate: 0.005}, trainer: {max_steps: 1000000}}}
      bc: {set: {trainer: {max_steps: 500000}}}
