# A scene of the Kondic thesis, 4.4. Two points are a box's lower left and upper right corners.
bounds: [[-1, -1], [6, 6]]
start: [0.5, 0.5]
goals:
  A: [[5, 5], [6, 6]]
  B: [[0, 5], [1, 6]]
  C: [[5, 0], [6, 1]]
obstacles:
  lower: [[1, -1], [3, 3]]
  upper: [[3, 4], [5, 6]]
