"""A data set on disk: WebDataset tars of whole scenes, an index, and a manifest that is written last."""

import hashlib
import io
import os
import tarfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from safetensors.numpy import load, save

from foreroad.errors import InputError, naming
from foreroad.files import UNFINISHED, check_format, new_folder, read_bytes, read_json, write_json
from foreroad.logs.encoding import decode, encode
from foreroad.scene.scene import Scene

FORMAT, VERSION = "foreroad-shards", 1
MANIFEST, INDEX = "manifest.json", "index.safetensors"
SHARD_BYTES = 64 << 20


def write_shards(
    scenes: Iterable[Scene],
    folder: str | Path,
    shard_bytes: int = SHARD_BYTES,
    notes: Callable[[], dict[str, Any]] = dict,
) -> "Shards":
    """Write scenes to a new folder. `notes` is called at the end, for entries to add to the manifest."""
    folder = Path(folder)
    with new_folder(folder, own=("shard-*.tar", MANIFEST, INDEX, ".*.partial.*")):
        shards: list[dict[str, Any]] = []
        index: list[tuple[int, int, int, int]] = []
        counts = {"scenes": 0, "tracks": 0, "states": 0}
        samples = _samples(scenes, counts)
        for first in samples:
            path = folder / f"shard-{len(shards):06d}.tar"
            spans = _write_shard(path, chain([first], samples), shard_bytes)
            data = path.read_bytes()
            index += [(len(shards), start, end - start, zlib.crc32(data[start:end])) for start, end in spans]
            shards.append({"name": path.name, "scenes": len(spans), "bytes": len(data), "sha256": _sha256(data)})
        if not shards:
            raise InputError(f"{folder}: there are no scenes to write")
        packed = save({"scenes": np.array(index, np.int64)})
        (folder / INDEX).write_bytes(packed)
        header = {"format": FORMAT, "version": VERSION, **counts, "index_sha256": _sha256(packed), "shards": shards}
        write_json(folder / MANIFEST, header | notes())
    return Shards(folder)


def _sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _samples(scenes: Iterable[Scene], counts: dict[str, int]) -> Iterator[dict[str, Any]]:
    seen: set[str] = set()
    for scene in scenes:
        if scene.id in seen:
            raise InputError(f"the scene id '{scene.id}' comes twice; was a log given twice?")
        seen.add(scene.id)
        scene.check_finite()
        # WebDataset splits keys at dots, so the key is a number and the id travels inside.
        yield {"__key__": f"{counts['scenes']:09d}", **encode(scene)}
        counts["scenes"] += 1
        counts["tracks"] += len(scene.track_ids)
        counts["states"] += int(scene.valid.sum())


def _write_shard(path: Path, samples: Iterator[dict[str, Any]], limit: int) -> list[tuple[int, int]]:
    from webdataset import TarWriter  # imports torch, which reading a manifest can do without

    spans = []
    with path.open("wb") as file:
        with TarWriter(file, user="", group="", encoder=False, mtime=0, format=tarfile.USTAR_FORMAT) as writer:
            for sample in samples:
                start = writer.tarstream.offset
                writer.write(sample)
                spans.append((start, writer.tarstream.offset))
                if writer.tarstream.offset >= limit:
                    break
        file.flush()
        os.fsync(file.fileno())
    return spans


class Shards:
    """A finished data set. Every read is checked, because a damaged tar often just ends early."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = folder = Path(folder)
        if not folder.is_dir():
            raise InputError(
                f"{folder}: no such folder; shards are written by `foreroad convert` or `foreroad generate`"
            )
        if (folder / UNFINISHED).exists():
            raise InputError(f"{folder}: is unfinished; run the command that was writing it again")
        if not (folder / MANIFEST).is_file():
            raise InputError(f"{folder}: has no {MANIFEST}; logs become shards through `foreroad convert`")
        self.manifest = read_json(folder / MANIFEST)
        check_format(self.manifest, FORMAT, VERSION, folder / MANIFEST)
        try:
            sizes = {folder / Path(shard["name"]).name: shard["bytes"] for shard in self.manifest["shards"]}
            self.fingerprint: str = self.manifest["index_sha256"]
        except (KeyError, TypeError) as error:
            raise InputError(f"{folder / MANIFEST}: is damaged ({type(error).__name__}: {error})") from None
        packed = read_bytes(folder / INDEX)
        if _sha256(packed) != self.fingerprint:
            raise InputError(f"{folder / INDEX}: is damaged: its checksum is not the manifest's")
        self._index, self._paths = load(packed)["scenes"], list(sizes)
        for path, size in sizes.items():
            with naming(path):
                if path.stat().st_size != size:
                    raise InputError(
                        f"is cut off or changed: {path.stat().st_size} bytes, and the manifest says {size}"
                    )

    def __len__(self) -> int:
        return len(self._index)

    def __getitem__(self, number: int) -> Scene:
        return next(self.read([number]))

    def __iter__(self) -> Iterator[Scene]:
        return self.read(range(len(self)))

    def read(self, numbers: Iterable[int]) -> Iterator[Scene]:
        """Stream the given scenes, in that order. A scene's bytes are a tar stream of their own."""
        from webdataset import tariterators

        for number in numbers:
            for sample in tariterators.group_by_keys(tariterators.tar_file_expander([self._open(number)])):
                yield decode(sample)

    def _open(self, number: int) -> dict[str, Any]:
        shard, start, size, checksum = self._index[number].tolist()
        path = self._paths[shard]
        with naming(path), path.open("rb") as file:
            file.seek(start)
            data = file.read(size)
            if zlib.crc32(data) != checksum:
                raise InputError(f"is damaged: scene {number} fails its checksum")
        return {"url": str(path), "stream": io.BytesIO(data)}

    def summary(self) -> dict[str, Any]:
        described = {key: value for key, value in self.manifest.items() if key not in ("format", "index_sha256")}
        size = sum(shard["bytes"] for shard in self.manifest["shards"])
        return {"type": "shards", "folder": str(self.folder), **described, "shards": len(self._paths), "bytes": size}

    def verify(self) -> None:
        for path, shard in zip(self._paths, self.manifest["shards"], strict=True):
            if _sha256(read_bytes(path)) != shard.get("sha256"):
                raise InputError(f"{path}: is damaged: its checksum is not the manifest's")
