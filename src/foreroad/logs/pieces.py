"""Sorting a table that is too long to hold into stretches of time, through the temporary folder."""

import tempfile
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from foreroad.logs.recording import PIECE_ROWS, ROW_COLUMNS, SCENE_SECONDS

SPILLED = np.dtype([(name, "i8" if name in ("track", "kind") else "f8") for name in ROW_COLUMNS])


def by_time(blocks: Iterator[pd.DataFrame]) -> Iterator[tuple[int | None, pd.DataFrame]]:
    """Numbered pieces of about PIECE_ROWS rows, the same for any row order; or, unnumbered, all of a short table."""
    held: list[pd.DataFrame] = []
    for block in blocks:
        held.append(block)
        if sum(map(len, held)) > PIECE_ROWS:
            yield from enumerate(_spilled(chain((held.pop(0) for _ in range(len(held))), blocks)))
            return
    yield None, pd.concat(held)


def _spilled(blocks: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    codes: dict[str, int] = {}
    with tempfile.TemporaryDirectory(prefix="foreroad-") as name:
        for block in blocks:
            block = block.assign(track=[codes.setdefault(track, len(codes)) for track in block["track"]])
            for window, rows in block.groupby(
                np.floor(block["time"].to_numpy() / SCENE_SECONDS + 1e-7).astype(np.int64)
            ):
                with (Path(name) / str(window)).open("ab") as file:
                    file.write(rows[ROW_COLUMNS].to_records(index=False).astype(SPILLED).tobytes())
        tracks, parts = np.array(list(codes)), []
        paths = sorted(Path(name).iterdir(), key=lambda path: int(path.name))
        for path in paths:
            parts.append(np.fromfile(path, SPILLED))
            if sum(map(len, parts)) >= PIECE_ROWS // 2 or path == paths[-1]:
                rows = pd.DataFrame(np.concatenate(parts))
                yield rows.assign(track=tracks[rows["track"].to_numpy()])
                parts = []
