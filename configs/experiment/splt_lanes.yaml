# SPLT driving along a lane with traffic and lights.
extends: splt

generate: {suite: lanes, train_episodes: 600, val_episodes: 10}

model:
  view: {steps: 6}
  network: {embedding_norm: false}
  planner: {context: 2, horizon: 5, value: state}  # the separate value network, with which the VAEs need fewer windows
  vae_subsampling: 8
  sum_errors: false
  world_beta_steps: 1200

data: {batch_size: 512, windows_per_episode: 2}

callbacks: {closed_loop: {episodes: 20}}

trainer: {max_steps: 3000, val_check_interval: 3000}

sizes:
  smoke:
    generate: {train_episodes: 3, val_episodes: 1}
    model: {vae_subsampling: 2}
    data: {batch_size: 8}
    callbacks: {closed_loop: {episodes: 1}}
    trainer: {max_steps: 20, val_check_interval: 10}
  paper:
    generate: {train_episodes: 1350}  # 300,000 steps
    model:
      network: {embedding_norm: true}
      planner: {value: decoder}
      vae_subsampling: 1
      sum_errors: true
      world_beta_steps: 0
    data: {batch_size: 256, windows_per_episode: 1}
    trainer: {max_steps: 19500, val_check_interval: 2000}
