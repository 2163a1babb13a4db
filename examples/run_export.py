"""Forecast a scene with an exported model, using only onnxruntime and numpy.

foreroad export RUN --out DIR
python examples/run_export.py DIR
"""

import json
import os
import sys
from pathlib import Path

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

import numpy as np
import onnxruntime

folder = Path(sys.argv[1])
model = json.loads((folder / "model.json").read_text())
view, columns = model["view"], model["columns"]


def rows(name: str, *entries: dict[str, float]) -> np.ndarray:
    """One scene's input from named values. With no entries, one row of padding."""
    table = [[({"present": 1.0} | entry).get(column, 0.0) for column in columns[name]] for entry in entries]
    return np.array([table or [[0.0] * len(columns[name])]], np.float32)


# The ego drives east at 7 m/s, 15 m behind a slower car.
cars = [(0.0, 7.0), (15.0, 5.0)]
seconds = view["step"] * np.arange(1 - view["history"], 1)
road = [{"x": x, "width": 3.5, "speed_limit": 8.3} for x in np.arange(-view["spacing"], 50, view["spacing"])]
car = {"length": 4.6, "width": 1.9, "speed_limit": 8.3, "kind": model["kinds"]["car"]}
inputs = {
    "agents": np.stack([rows("agents", *({"x": x + v * t, "speed": v} for x, v in cars)) for t in seconds], axis=2),
    "traits": rows("traits", car, car),
    "lanes": rows("lanes", *road),
    "route": rows("route", *road[: view["route_points"]]),
    "lights": rows("lights"),
    "stop_signs": rows("stop_signs"),
}

session = onnxruntime.InferenceSession(folder / model["file"])
trajectories, probabilities = session.run(["trajectories", "probabilities"], inputs)
print(f"the ego after {view['horizon'] * view['step']:g} s:")
for mode in probabilities[0, 0].argsort()[::-1]:
    x, y, _, speed = trajectories[0, 0, mode, -1]
    print(f"  mode {mode}: probability {probabilities[0, 0, mode]:.2f}, x {x:.1f} m, y {y:.1f} m, {speed:.1f} m/s")
