# The counterpart of the thesis's table 3.2, on our task `lanes`.
extends: splt

logs:
  episodes: {generate: {suite: lanes, train_episodes: 600, val_episodes: 10}}

evaluate: {suite: lanes, episodes: 60}

runs:
  splt: {experiment: splt_lanes}
  bc: {experiment: splt_lanes_bc}
  dt: {experiment: splt_lanes_dt}

rows:
  best_idm: null
  dt_expected: null
  splt/state_value: null  # which is what `splt` has here
  data_policy: {subject: data_policy}
  autopilot: {subject: autopilot}

sizes:
  smoke:
    logs: {episodes: {generate: {train_episodes: 3, val_episodes: 1}}}
    evaluate: {episodes: 1}
  paper:
    logs: {episodes: {generate: {train_episodes: 1350}}}
