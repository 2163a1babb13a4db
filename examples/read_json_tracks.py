"""A reader of your own: JSON lines, each a scene with whole tracks, to shards that every command takes.

python examples/read_json_tracks.py LOG.jsonl DIR

A line is {"id": "a", "dt": 0.1, "tracks": {"7": {"first": 0, "size": [4.5, 1.9], "poses": [[x, y, heading], ...]}}}.
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from foreroad import Kind, Scene, write_shards


def scenes(path: Path) -> Iterator[Scene]:
    with path.open(encoding="utf-8") as lines:
        for record in map(json.loads, lines):
            tracks = list(record["tracks"].values())
            shape = len(tracks), max(track["first"] + len(track["poses"]) for track in tracks)
            poses, velocity, valid = np.zeros((*shape, 3)), np.zeros((*shape, 2)), np.zeros(shape, bool)
            for agent, track in enumerate(tracks):
                span = agent, slice(track["first"], track["first"] + len(track["poses"]))
                poses[span], valid[span] = track["poses"], True
                velocity[span] = np.gradient(poses[span][:, :2], record["dt"], axis=0)
            origin = poses[valid][0, :2]  # positions are float32, so they are kept near zero
            yield Scene(
                id=record["id"],
                dt=record["dt"],
                track_ids=tuple(record["tracks"]),
                kind=np.full(len(tracks), Kind.CAR),
                size=np.array([track["size"] for track in tracks]),
                position=poses[..., :2] - origin,
                heading=poses[..., 2],
                velocity=velocity,
                valid=valid,
                origin=tuple(origin.tolist()),
            )


if __name__ == "__main__":
    print(f"{len(write_shards(scenes(Path(sys.argv[1])), sys.argv[2]))} scenes")
