# The thesis's table 3.1: following a leader that may brake.
seed: 0
eval_seed: 0

logs:
  episodes: {generate: {suite: braking, train_episodes: 2500, val_episodes: 50}}

evaluate: {suite: braking, episodes: 1000}

train:
  callbacks: {closed_loop: null}
  checkpoint: {monitor: null}

runs:
  splt: {experiment: splt, logs: episodes}
  bc: {experiment: splt_bc, logs: episodes}
  dt: {experiment: splt_dt, logs: episodes}

rows:
  best_idm: {subject: best_idm}
  bc: {subject: bc}
  dt_max: {subject: dt}
  dt_expected: {subject: dt, set: {planner: {target_return: 78.6}}}  # the best IDM's
  splt_optimistic: {subject: splt, set: {planner: {worlds: max}}}
  splt: {subject: splt}
  splt/decoder_value: {subject: splt, set: {planner: {value: decoder}}}  # as in the thesis, and in `splt`
  splt/state_value: {subject: splt, set: {planner: {value: state}}}

sizes:
  smoke:
    logs: {episodes: {generate: {train_episodes: 10, val_episodes: 3}}}
    evaluate: {episodes: 2}
