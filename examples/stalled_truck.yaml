# A scenario type of your own: the ego must change lanes round a truck that crawls, ahead of a car that may not yield.
#   foreroad evaluate privileged suite=examples/stalled_truck.yaml episodes=12
#   foreroad train travl model.suite=examples/stalled_truck.yaml
types:
  round_stalled_truck:
    intention: change
    category: negotiating
    side: [left, right]
    speed: [[12, 15], [15, 18]]
    actors:
      truck: {lane: own, kind: truck, ahead: [[70, 90], [90, 120]], faster: -12}
      car: {lane: target, ahead: [[-25, -15]], behaviour: negotiate, yields: [true, false], trigger: {ego_moves: 0.5}}
