# Training and driving in simulators that we did not write. Needs the extras `sumo` and `highway-env`.
seed: 0
eval_seed: 0

logs:
  highway_env: {generate: {suite: highway_env_merge, train_episodes: 600, val_episodes: 10}}
  sumo: {generate: {suite: sumo_merge, train_episodes: 900, val_episodes: 15}}
  ours: {generate: {suite: merge, train_episodes: 3000, val_episodes: 60}}

evaluate: {episodes: 200}

train:
  callbacks: {closed_loop: null}
  checkpoint: {monitor: null}

runs:
  highway_env_forecaster: {experiment: forecaster_outside, logs: highway_env}
  highway_env_holos: {experiment: holos_outside, logs: highway_env, forecaster: highway_env_forecaster}
  sumo_forecaster: {experiment: forecaster_outside, logs: sumo}
  sumo_holos: {experiment: holos_outside, logs: sumo, forecaster: sumo_forecaster}
  our_forecaster: {experiment: forecaster, logs: ours}

rows:
  sumo/data_policy: {subject: data_policy, set: {suite: sumo_merge}}
  sumo/p2dbm: {subject: sumo_forecaster, set: {suite: sumo_merge}}
  sumo/holos: {subject: sumo_holos, set: {suite: sumo_merge}}
  sumo/p2dbm_from_ours: {subject: our_forecaster, set: {suite: sumo_merge}}
  highway_env/data_policy: {subject: data_policy, set: {suite: highway_env_merge}}
  highway_env/p2dbm: {subject: highway_env_forecaster, set: {suite: highway_env_merge}}
  highway_env/holos: {subject: highway_env_holos, set: {suite: highway_env_merge}}
  highway_env/p2dbm_from_ours: {subject: our_forecaster, set: {suite: highway_env_merge}}

sizes:
  smoke:
    logs:
      highway_env: {generate: {train_episodes: 4, val_episodes: 2}}
      sumo: {generate: {train_episodes: 6, val_episodes: 2}}
      ours: {generate: {train_episodes: 10, val_episodes: 3}}
    evaluate: {episodes: 2}
