# A scene of the Kondic thesis, 4.4. Two points are a box's lower left and upper right corners.
bounds: [[-1, -1], [6, 6]]
start: [0.5, 0.5]
goals:
  A: [[5, 5], [6, 6]]
  B: [[0, 5], [1, 6]]
  C: [[5, 0], [6, 1]]
obstacles:
  left: [[0, 1], [1, 4]]
  middle: [[2, 2], [3, 3]]
  right: [[3, 1], [4, 4]]
