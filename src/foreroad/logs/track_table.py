"""Tables with one row for each track and time: INTERACTION (and so TAF-BW) and Argoverse 1."""

import hashlib
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from foreroad.errors import InputError, naming
from foreroad.logs import lanelet2
from foreroad.logs.recording import STATE_COLUMNS, PlacedMap, Recording
from foreroad.logs.tables import Table, read_csv, simplify
from foreroad.scene.scene import Kind

# For each field, the names that it goes by, each with its factor to metres, seconds or radians.
COLUMNS: dict[str, dict[str, float]] = {
    "track": {"track_id": 1},
    "time": {"timestamp_ms": 1e-3, "timestamp": 1},
    "kind": {"agent_type": 1, "object_type": 1},
    "x": {"x": 1},
    "y": {"y": 1},
    "heading": {"psi_rad": 1},
    "vx": {"vx": 1},
    "vy": {"vy": 1},
    "length": {"length": 1},
    "width": {"width": 1},
}
REQUIRED = ("track", "time", "x", "y")
KINDS = {
    Kind.CAR: ("car", "vehicle", "van", "av", "agent", "others"),  # Argoverse 1 gives roles, and no types
    Kind.TRUCK: ("truck", "trailer", "truck_bus"),
    Kind.BUS: ("bus", "tram"),
    Kind.MOTORCYCLE: ("motorcycle", "motorbike", "motorcyclist"),
    Kind.BICYCLE: ("bicycle", "bike", "cyclist"),
    Kind.PEDESTRIAN: ("pedestrian", "pedestrian_bicycle"),
    Kind.UNKNOWN: ("unknown", "other"),
}
ARGOVERSE1_SEEN, ARGOVERSE1_ROWS = 20, 50
VEHICLE_FILE, PEDESTRIAN_FILE = "vehicle_tracks_", "pedestrian_tracks_"


def _find(field: str, names: Collection[str]) -> str | None:
    return next((name for name in COLUMNS[field] if name in names), None)


def read_table(path: Path) -> Table:
    def is_header(names: list[str]) -> bool:
        return sum(_find(field, names) is not None for field in COLUMNS) >= 3

    return read_csv(path, is_header, "columns for track, time, x and y")


def companion(path: Path) -> Path | None:
    """The other half of an INTERACTION recording that keeps its pedestrians in a file of their own."""
    for mine, other in ((VEHICLE_FILE, PEDESTRIAN_FILE), (PEDESTRIAN_FILE, VEHICLE_FILE)):
        if path.name.startswith(mine) and (found := path.with_name(path.name.replace(mine, other, 1))).is_file():
            return found
    return None


def _rows(table: Table, warnings: list[str]) -> pd.DataFrame:
    columns = {field: _find(field, table.cells.columns) for field in COLUMNS}
    for field in REQUIRED:
        if columns[field] is None:
            raise InputError(f"has no column for {field}; expected one named {' or '.join(COLUMNS[field])}")
    rows = pd.DataFrame({"track": table.text(str(columns["track"])), "kind": int(Kind.CAR)})
    for field in ("time", *STATE_COLUMNS):
        name = columns[field]
        rows[field] = np.nan if name is None else table.numbers(name, field not in REQUIRED) * COLUMNS[field][name]
    if columns["kind"] is not None:
        known = {name: int(kind) for kind, names in KINDS.items() for name in names}
        labels = table.text(columns["kind"])
        kinds = {label: known.get(simplify(label)) for label in labels.unique()}
        if strange := sorted(label for label, kind in kinds.items() if kind is None):
            warnings.append(f"the types {', '.join(strange)} are not known, and are kept as 'unknown'")
        rows["kind"] = labels.map(kinds).fillna(Kind.UNKNOWN).astype(int)
    return rows


def read_recording(path: Path, table: Table, road_map: PlacedMap | None) -> Recording:
    warnings = list(table.warnings)
    if "case_id" in table.cells and table.cells["case_id"].nunique() > 1:
        raise InputError("holds several cases (case_id) whose tracks and clocks overlap; save each as its own file")
    rows = _rows(table, warnings)
    name = f"{path.absolute().parent.name}/{path.stem}"
    if "city_name" in table.cells and "object_type" in table.cells:
        return _argoverse1(path, table, rows, road_map, warnings)
    if path.name.startswith(VEHICLE_FILE) and (pedestrians := companion(path)):
        with naming(pedestrians):
            walking = _rows(read_table(pedestrians), warnings)
        clash = walking["track"].isin(rows["track"])
        rows = pd.concat([rows, walking.assign(track=walking["track"].mask(clash, "P" + walking["track"]))])
    if road_map is None:
        map_path = lanelet2.map_of(path)
        if map_path is None:
            warnings.append("no map was found beside it; give one with --map, or go on without lanes")
        road_map = lanelet2.read_map(map_path, lanelet2.site_origin(path.parent)) if map_path else PlacedMap()
    return Recording(id=name, source="track_table", rows=rows, map=road_map, warnings=tuple(warnings))


def _argoverse1(
    path: Path, table: Table, rows: pd.DataFrame, road_map: PlacedMap | None, warnings: list[str]
) -> Recording:
    role = table.text("object_type").str.upper()
    focal, ego = rows["track"][role == "AGENT"], rows["track"][role == "AV"]
    if focal.nunique() != 1:
        raise InputError(f"an Argoverse 1 sequence has one AGENT track, and this has {focal.nunique()}")
    if len(focal) not in (ARGOVERSE1_SEEN, ARGOVERSE1_ROWS):  # the test split stops at the present
        raise InputError(f"its AGENT has {len(focal)} rows, and Argoverse 1 has 50, or 20 for testing; is it cut off?")
    # The splits reuse file names, so the id also says when and where the sequence starts.
    start = f"{table.text('city_name').iloc[0].upper()} {rows['time'].min():.2f}"
    return Recording(
        id=f"{path.stem}-{hashlib.sha256(start.encode()).hexdigest()[:8]}",
        source="argoverse1",
        rows=rows,
        map=road_map or PlacedMap(),
        ego=ego.iloc[0] if len(ego) else None,
        focal=(focal.iloc[0],),
        present=np.unique(rows["time"][role == "AGENT"])[ARGOVERSE1_SEEN - 1] - rows["time"].min(),
        warnings=tuple(warnings),
    )
