# Roadside recordings (TAF-BW, INTERACTION): 1 s seen and 3 s predicted at 10 Hz, for every road user, with the map.
# Give data.train and data.val.
extends: forecaster_argoverse1

model:
  view: {history: 10, lane_points: 128, lights: 4, stop_signs: 4}
  network: {map_neighbours: 10, control_neighbours: 2, lead: 1.0, sd_floor: 0.05}

data: {other_egos: 0.0, mirror: 0.0}

trainer: {max_steps: 2000, val_check_interval: 500}

sizes:
  smoke:
    trainer: {max_steps: 20, val_check_interval: 10}
  paper:
    model: {network: {map_neighbours: 50, control_neighbours: 4, lead: 0.0, sd_floor: 0.01}}
    trainer: {max_steps: 104000, val_check_interval: 10000}
