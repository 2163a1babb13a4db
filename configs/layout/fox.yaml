# A scene of the Kondic thesis, 4.4. Two points are a box's lower left and upper right corners.
bounds: [[-1, -1], [6, 6]]
start: [2.5, 4.5]
goals:
  A: [[2, -0.5], [3, 0.5]]
  B: [[-1, 4], [0, 5]]
  C: [[5, 4], [6, 5]]
obstacles:
  left_ear: [[0.5, 3.75], [0.5, 5.25], [2, 4.5]]
  right_ear: [[4.5, 3.75], [4.5, 5.25], [3, 4.5]]
  left_cheek: [[1, 2.5], [2, 3.5], [2, 1]]
  right_cheek: [[4, 2.5], [3, 3.5], [3, 1]]
