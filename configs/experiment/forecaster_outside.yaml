# The forecaster on logs from another simulator; set generate.suite. Its traffic is faster, so it looks further.
extends: forecaster

generate: {suite: sumo_merge, train_episodes: 800, val_episodes: 15}

model:
  view: {agents: 8, radius: 65.0, route_points: 20, spacing: 5.0}

callbacks: {closed_loop: {suite: "${generate.suite}"}}

trainer: {max_steps: 3000, val_check_interval: 3000}

sizes:
  smoke:
    generate: {train_episodes: 6, val_episodes: 2}
    trainer: {max_steps: 20, val_check_interval: 10}
  paper:
    generate: {train_episodes: 4400, val_episodes: 200}
    model:
      view: {agents: 100, route_points: 40, spacing: 2.0}
    trainer: {max_steps: 104000, val_check_interval: 10000}
