# Suite `free_flow`: traffic that nobody scripts. The keys are in docs/highway.md.
test: random

defaults:
  category: normal
  intention: [follow, change]
  side: [left, right]
  speed: [[12, 17]]
  seconds: 22
  map: {topology: [standard, on_ramp, merge, fork], lanes: [2, 3, 4], curvature: [0.0, 0.003, -0.003]}
  traffic: {slack: [[10, 45]], pace: [[0.7, 0.85]]}

types:
  nominal: {}
  aggressive: {traffic: {headway: [[0.6, 0.9]], politeness: 0.0, lane_changers: 1.0, spread: 0.12}}
  cautious: {traffic: {headway: [[1.5, 2.0]], politeness: 0.8, pace: [[0.62, 0.75]], spread: 0.04}}
  few_lane_changes: {traffic: {lane_changers: 0.1}}
  large_vehicles: {traffic: {large: [[0.4, 0.7]]}}
  fast: {speed: [[16, 19]], traffic: {pace: [[0.95, 1.1]]}}
  uneven_speeds: {traffic: {pace: [[0.85, 0.95]], spread: 0.17}}
