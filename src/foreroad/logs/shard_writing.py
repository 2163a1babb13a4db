"""Writing a data set: WebDataset tars of whole scenes, an index, and last a manifest."""

import hashlib
import io
import os
import tarfile
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from safetensors.numpy import save

from foreroad.errors import InputError
from foreroad.files import new_folder, write_json
from foreroad.logs.encoding import encode
from foreroad.logs.shards import FORMAT, INDEX, MANIFEST, VERSION, Shards
from foreroad.scene.scene import Scene

SHARD_BYTES = 64 << 20
OWN_FILES = ("shard-*.tar", MANIFEST, INDEX, ".*.partial.*")
Receipt = dict[str, Any]  # a finished shard: its entry in the manifest, and a row in `rows` for each scene


class ShardFile:
    """One shard as it is written. Its file exists only while it has scenes."""

    def __init__(self, folder: Path, number: int) -> None:
        self.path, self._number = folder / f"shard-{number:06d}.tar", number
        self.rows: list[tuple[str, int, int, int, int, int]] = []  # id, start, size, checksum, tracks, states
        self.path.unlink(missing_ok=True)

    @property
    def size(self) -> int:
        return self.rows[-1][1] + self.rows[-1][2] if self.rows else 0

    def add(self, scene: Scene) -> None:
        from webdataset import TarWriter  # imports torch, which reading logs can do without

        scene.check_finite()
        buffer = io.BytesIO()
        with TarWriter(buffer, user="", group="", encoder=False, mtime=0, format=tarfile.USTAR_FORMAT) as writer:
            # WebDataset splits keys at dots, so the key is a number and the id travels inside.
            writer.write({"__key__": f"{self._number:06d}-{len(self.rows):06d}", **encode(scene)})
            size = writer.tarstream.offset
        data = buffer.getbuffer()[:size]
        with self.path.open("ab") as file:
            file.write(data)
        self.rows.append((scene.id, self.size, size, zlib.crc32(data), len(scene.track_ids), int(scene.valid.sum())))

    def keep(self, scenes: int) -> None:
        """Take back all but the first scenes."""
        del self.rows[scenes:]
        os.truncate(self.path, self.size) if self.rows else self.path.unlink(missing_ok=True)

    def close(self) -> Receipt | None:
        if not self.rows:
            return None
        with self.path.open("ab") as file:
            file.write(bytes(2 * tarfile.BLOCKSIZE))
            file.flush()
            os.fsync(file.fileno())
        with self.path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        entry = {"name": self.path.name, "scenes": len(self.rows), "bytes": self.path.stat().st_size, "sha256": digest}
        return entry | {"rows": self.rows}


def write_manifest(folder: Path, receipts: Iterable[Receipt | None], notes: Callable[[], dict[str, Any]]) -> None:
    shards, index, seen, tracks, states = list[Receipt](), [], set(), 0, 0
    for receipt in filter(None, receipts):
        for name, *_ in receipt["rows"]:
            if name in seen:
                raise InputError(f"the scene id '{name}' comes twice; was a log given twice?")
            seen.add(name)
        rows = np.array([(len(shards), *row[1:]) for row in receipt["rows"]], np.int64)
        index.append(rows[:, :4])
        tracks, states = tracks + int(rows[:, 4].sum()), states + int(rows[:, 5].sum())
        shards.append({key: value for key, value in receipt.items() if key != "rows"})
    if not shards:
        raise InputError(f"{folder}: there are no scenes to write")
    packed = save({"scenes": np.concatenate(index)})
    (folder / INDEX).write_bytes(packed)
    header = {"format": FORMAT, "version": VERSION, "scenes": len(seen), "tracks": tracks, "states": states}
    write_json(
        folder / MANIFEST, header | {"index_sha256": hashlib.sha256(packed).hexdigest(), "shards": shards} | notes()
    )


def write_shards(
    scenes: Iterable[Scene],
    folder: str | Path,
    shard_bytes: int = SHARD_BYTES,
    notes: Callable[[], dict[str, Any]] = dict,
) -> Shards:
    """Write scenes to a new folder. `notes` is called at the end, for entries to add to the manifest."""
    folder = Path(folder)

    def receipts() -> Iterable[Receipt | None]:
        number, shard = 0, ShardFile(folder, 0)
        for scene in scenes:
            shard.add(scene)
            if shard.size >= shard_bytes:
                yield shard.close()
                number += 1
                shard = ShardFile(folder, number)
        yield shard.close()

    with new_folder(folder, OWN_FILES):
        write_manifest(folder, receipts(), notes)
    return Shards(folder)
