"""A data set on disk: WebDataset tars of whole scenes, an index, and a manifest that is written last."""

import hashlib
import io
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from safetensors.numpy import load

from foreroad.errors import InputError, naming
from foreroad.files import UNFINISHED, check_format, read_bytes, read_json
from foreroad.logs.encoding import decode
from foreroad.scene.scene import Scene

FORMAT, VERSION = "foreroad-shards", 1
MANIFEST, INDEX = "manifest.json", "index.safetensors"


def _sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


class Shards:
    """A finished data set. Every read is checked, because a damaged tar often just ends early."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = folder = Path(folder)
        if not folder.is_dir():
            raise InputError(
                f"{folder}: no such folder; shards are written by `foreroad convert` or `foreroad generate`"
            )
        if (folder / UNFINISHED).exists() or (
            folder.name in ("train", "val") and (folder.parent / UNFINISHED).exists()
        ):
            raise InputError(f"{folder}: is unfinished; run the command that was writing it again")
        if (folder / "train" / MANIFEST).is_file():
            raise InputError(f"{folder}: is split; give {folder / 'train'} or {folder / 'val'}")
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
            with naming(path), path.open("rb") as file:
                if hashlib.file_digest(file, "sha256").hexdigest() != shard.get("sha256"):
                    raise InputError("is damaged: its checksum is not the manifest's")
