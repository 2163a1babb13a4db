"""Counting what a recording holds, and finding what is wrong with it."""

from typing import Any

import numpy as np

from foreroad.logs.recording import LONGEST_GAP, Recording
from foreroad.scene.geometry import direction, norm
from foreroad.scene.scene import Kind, is_vehicle

MOVING = 2.0  # m/s, above which the direction of motion can be trusted
ENOUGH = 30  # moving states, below which no share is judged
JUMP_SPEED, JUMP_DISTANCE = 100.0, 15.0  # m/s and m; a step beyond both is no motion of a road user


def on_lane(recording: Recording) -> float | None:
    """The share of vehicle states that lie on a lane; None without a map or without vehicles."""
    vehicles = recording.rows[is_vehicle(recording.rows["kind"].to_numpy())]
    if not recording.map.road.lanes or vehicles.empty:
        return None
    return float(recording.map.road.covers(vehicles[["x", "y"]].to_numpy() - recording.map.origin).mean())


def summarise(recording: Recording) -> dict[str, Any]:
    rows, share = recording.rows, on_lane(recording)
    repeats = int(rows.duplicated(["track", "time"]).sum())
    warnings = [*recording.warnings, *_motion_faults(recording)]
    if repeats:
        warnings.insert(0, f"{repeats} duplicate rows repeat a track and time; the first of each is kept")
    if share is not None and share < 0.15:  # parked cars lie off the lanes of many a sound map
        warnings.append(
            f"tracks are off the map: only {share:.0%} of vehicle states lie on a lane; check the map's origin"
        )
    lacking = {"heading": "heading", "velocity": "vx", "size": "length"}
    return {
        "format": recording.source,
        "tracks": int(rows["track"].nunique()),
        "states": len(rows) - repeats,
        "vehicle_states": int(is_vehicle(rows["kind"].to_numpy()).sum()),
        "rows": len(rows),
        "duplicate_rows": repeats,
        "seconds": round(float(rows["time"].max() - rows["time"].min()), 3),
        "kinds": {Kind(kind).name.lower(): int(n) for kind, n in rows.groupby("kind")["track"].nunique().items()},
        "derived": [name for name, column in lacking.items() if rows[column].isna().any()],
        "lanes": len(recording.map.road.lanes),
        "on_lane": share,
        "warnings": warnings,
    }


def _motion_faults(recording: Recording) -> list[str]:
    """Compare what the source states with how its positions move."""
    rows = recording.rows.drop_duplicates(["track", "time"]).sort_values(["track", "time"])
    track, elapsed = rows["track"].to_numpy(), np.diff(rows["time"].to_numpy())
    step = np.diff(rows[["x", "y"]].to_numpy(), axis=0)
    linked = (track[1:] == track[:-1]) & (elapsed <= LONGEST_GAP)
    speed = norm(step) / np.where(linked, elapsed, np.inf)
    jumps = (speed > JUMP_SPEED) & (norm(step) > JUMP_DISTANCE)
    moving = (speed > MOVING) & ~jumps & is_vehicle(rows["kind"].to_numpy()[1:])
    heading, velocity = rows["heading"].to_numpy(), rows[["vx", "vy"]].to_numpy()[1:]

    faults = []
    if jumps.any():
        faults.append(
            f"{jumps.sum()} jumps of over {JUMP_DISTANCE:.0f} m in one step, first in track {track[1:][jumps][0]}"
        )
    stated = moving & np.isfinite(velocity).all(1)
    if stated.sum() >= ENOUGH:
        against = ((velocity * step).sum(1) < 0.5 * norm(velocity) * norm(step))[stated].mean()
        ratio = np.median(norm(velocity[stated]) / speed[stated])
        if against > 0.2:
            faults.append(
                f"velocity points against the motion, or over 60 degrees off it, in {against:.0%} of moving states"
            )
        elif not 0.7 < ratio < 1.4:
            faults.append(f"velocity is {ratio:.3g} times the motion of the positions; check the units")
    stated = moving & np.isfinite(heading[1:])
    if np.isfinite(heading).any() and np.nanmax(np.abs(heading)) > 25.0:
        faults.append(f"headings reach {np.nanmax(np.abs(heading)):.0f}, so they seem to be in degrees, not radians")
    elif stated.sum() >= ENOUGH:
        off = ((direction(heading[1:]) * step).sum(1) < 0.5 * norm(step))[stated].mean()
        if off > 0.2 and np.nanmax(heading) - np.nanmin(heading) < np.pi + 0.05:
            faults.append(f"headings are folded into half a turn, and miss the motion in {off:.0%} of moving states")
        elif off > 0.2:
            faults.append(f"headings are over 60 degrees off the motion in {off:.0%} of moving states")
    return faults
