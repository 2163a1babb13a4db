# Driving in held-out recordings, among each kind of traffic. Give logs.recorded.train=DIR and logs.recorded.val=DIR.
seed: 0
eval_seed: 0

logs:
  recorded: {train: null, val: null}

evaluate: {suite: recorded, episodes: 300}  # a suite named after logs is their `val`

train:
  callbacks: {closed_loop: null}

runs:
  forecaster: {experiment: forecaster_logs, logs: recorded}
  holos: {experiment: holos_logs, logs: recorded, forecaster: forecaster}

rows:
  replay/recorded: {subject: recorded}
  replay/autopilot: {subject: autopilot, set: {traffic: replay}}
  replay/imitation: {subject: forecaster, set: {traffic: replay, policy: imitation}}
  replay/p2dbm: {subject: forecaster, set: {traffic: replay}}
  replay/holos: {subject: holos, set: {traffic: replay}}
  idm/autopilot: {subject: autopilot, set: {traffic: idm}}
  idm/imitation: {subject: forecaster, set: {traffic: idm, policy: imitation}}
  idm/p2dbm: {subject: forecaster, set: {traffic: idm}}
  idm/holos: {subject: holos, set: {traffic: idm}}
  forecaster/autopilot: {subject: autopilot, traffic_model: forecaster, set: {traffic: forecaster}}
  forecaster/imitation: {subject: forecaster, set: {traffic: forecaster, policy: imitation}}
  forecaster/p2dbm: {subject: forecaster, set: {traffic: forecaster}}
  forecaster/holos: {subject: holos, set: {traffic: forecaster}}

sizes:
  smoke:
    logs: {recorded: {generate: {train_episodes: 10, val_episodes: 2}}}
