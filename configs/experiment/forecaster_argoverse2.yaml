# Argoverse 2's task: 5 s seen and 6 s predicted at 10 Hz, with the map. Give data.train and data.val.
extends: forecaster_argoverse1

model:
  view: {history: 50, horizon: 60, agents: 12, radius: 80.0, lane_points: 128, spacing: 6.0}
  network: {map_neighbours: 12, lead: 2.0}

data: {mirror: 0.0}

sizes:
  smoke:
    model: {view: {history: 10}}
  paper:
    model:
      view: {agents: 64, lane_points: 512, spacing: 3.0}
      network: {map_neighbours: 50, lead: 0.0}
