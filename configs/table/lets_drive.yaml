# The paper's table I, in our crowd. For other maps, set train.model.suite=crowd:FILE and evaluate.suite=crowd:FILE.
seed: 0
eval_seed: 0

logs:
  searched: {generate: {suite: "${train.model.suite}", policy: pomdp, train_episodes: 332, val_episodes: 4}}

evaluate:
  suite: crowd
  episodes: 200
  planner: {expansions: null, seconds: 0.05, clock: cpu}  # the same for every planner, however busy the machine

paired: {baseline: pomdp, metrics: [return, near_miss_rate]}

plot: {x: speed, y: near_miss_rate, rows: [autopilot, pomdp, pomdp/slowed, open_supervised, closed_supervised, closed_reinforced]}

train:
  model: {suite: crowd}
  callbacks: {closed_loop: null}
  checkpoint: {monitor: null}

runs:
  supervised: {experiment: lets_drive}
  reinforced: {experiment: lets_drive_reinforced}
  unclipped: {experiment: lets_drive, set: {model: {planner: {clipping: false, heed_rollouts: false}}}}
  open: {experiment: lets_drive_open, logs: searched}

rows:
  autopilot: {subject: autopilot, set: {planner: null}, baseline: [pomdp, closed_supervised, closed_reinforced]}
  pomdp: {subject: pomdp}
  pomdp/slowed:  # to about the speed of closed_supervised
    {subject: pomdp, set: {planner: {speed_share: 0.75}}, baseline: [pomdp, closed_supervised, closed_reinforced]}
  open_supervised: {subject: open}
  closed_supervised: {subject: supervised}
  closed_reinforced: {subject: reinforced}
  without_clipping: {subject: unclipped}
  open_supervised/network: {subject: open, set: {policy: network}}
  closed_supervised/network: {subject: supervised, set: {policy: network}}
  closed_reinforced/network: {subject: reinforced, set: {policy: network}}

sizes:
  smoke:
    logs: {searched: {generate: {train_episodes: 2, val_episodes: 1}}}
    evaluate: {episodes: 2, planner: {seconds: 0.001, scenarios: 2, depth: 3}}
  paper:
    logs: {searched: {generate: {train_episodes: 3600, val_episodes: 20}}}
    evaluate: {episodes: 500, planner: {seconds: 0.3}}
