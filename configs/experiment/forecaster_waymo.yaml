# Waymo Open Motion's task: 1 s seen and 8 s predicted, here at 2 Hz. Give data.train and data.val.
extends: forecaster_argoverse2

model:
  view: {step: 0.5, history: 3, horizon: 16, lights: 8, stop_signs: 4}
  network: {map_neighbours: 10, control_neighbours: 2}

sizes:
  paper:
    model: {network: {map_neighbours: 50, control_neighbours: 4}}
