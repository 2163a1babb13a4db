# Real logs, scored open-loop: 2 s seen and 3 s predicted at 10 Hz. Give data.train and data.val.
extends: forecaster

generate: null

model:
  view: {step: 0.1, history: 20, horizon: 30, agents: 8, route_points: 0}
  network: {width: 64, modes: 6, map_neighbours: 4, route_neighbours: 0, mode_attention: true, sd_floor: 0.1}
  optimizer: {learning_rate: 2.0e-3, weight_decay: 0.05}
  ego_share: 0.8
  trained_agents: 2
  route_keeping: 0.0

data: {other_egos: 0.5, windows_per_scene: 4}

callbacks: {closed_loop: null}  # these logs have no routes to learn to follow

trainer: {max_steps: 4000, val_check_interval: 1000}

sizes:
  smoke:
    generate: {train_episodes: 10, val_episodes: 3}
    model: {network: {width: 16}}
    trainer: {max_steps: 20, val_check_interval: 10}
  paper:
    model:
      view: {agents: 64}
      network: {width: 128, modes: 8, map_neighbours: 50, sd_floor: 0.01}
      ego_share: 0.5
      trained_agents: null
      optimizer: {learning_rate: 2.0e-4, weight_decay: 0.1}
    trainer: {max_steps: 104000, val_check_interval: 10000}
