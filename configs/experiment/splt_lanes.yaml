# SPLT driving along a lane with traffic and lights.
extends: splt

generate: {suite: lanes, train_episodes: 1200, val_episodes: 10}

model:
  view: {steps: 6}
  planner: {context: 2, horizon: 5}

callbacks: {closed_loop: {episodes: 20}}

sizes:
  smoke:
    generate: {train_episodes: 3, val_episodes: 1}
    callbacks: {closed_loop: {episodes: 1}}
