"""Finding logs among files, folders and archives, and choosing their reader."""

import lzma
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from foreroad.console import say
from foreroad.errors import InputError, naming
from foreroad.logs import argoverse2, lanelet2, tables, track_table
from foreroad.logs.recording import PlacedMap, Recording, cut_scenes
from foreroad.scene.scene import Scene

LOG_SUFFIXES = (".csv", ".tsv", ".parquet")
MAP_SUFFIXES = (".osm", ".json")
ARCHIVE_SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.xz", ".tar.bz2", ".zip")


@dataclass(frozen=True)
class LogFile:
    path: Path
    name: str  # for messages; an unpacked file is named by its archive


@dataclass(frozen=True)
class ReadOptions:
    map: Path | None = None  # instead of the one beside each log
    map_origin: lanelet2.LatLon | None = None


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith(ARCHIVE_SUFFIXES)


def read_map(path: Path, origin: lanelet2.LatLon | None = None, anywhere: bool = False) -> PlacedMap:
    if path.suffix.lower() == ".json":
        return argoverse2.read_map(path)
    return lanelet2.read_map(path, origin, anywhere)


def read_log(log: LogFile, options: ReadOptions) -> Recording:
    path = log.path
    try:
        with naming(path):
            road_map = None
            if options.map is not None:
                road_map = read_map(options.map, options.map_origin or lanelet2.site_origin(path.parent))
            if path.suffix.lower() != ".parquet":
                return track_table.read_recording(path, track_table.read_table(path), road_map)
            table = tables.read_parquet(path)
            if set(table.cells) >= argoverse2.SIGNATURE:
                return argoverse2.read_scenario(path, table.cells, road_map)
            return track_table.read_recording(path, table, road_map)
    except InputError as error:
        raise InputError(str(error).replace(str(path), log.name)) from None


def read_scenes(path: str | Path, map_path: str | Path | None = None) -> list[Scene]:
    """The scenes of one log file."""
    options = ReadOptions(None if map_path is None else Path(map_path))
    return list(cut_scenes(read_log(LogFile(Path(path), str(path)), options)))


@contextmanager
def find_logs(paths: Sequence[Path]) -> Iterator[list[LogFile]]:
    """Every log at or under `paths`, in a fixed order. Archives stay unpacked in a scratch folder within the block."""
    with ExitStack() as stack:
        logs: list[LogFile] = []
        for path in paths:
            if not path.exists():
                raise InputError(f"{path}: no such file or folder")
            if path.is_dir():
                found = _logs_under(path, f"{path}/")
            elif is_archive(path):
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="foreroad-"))) / path.name
                _unpack(path, folder)
                found = _logs_under(folder, f"{path}: ")
            elif path.suffix.lower() in MAP_SUFFIXES:
                raise InputError(f"{path}: is not a log; a map is given with --map")
            else:
                found = [LogFile(path, str(path))]
            if not found:
                raise InputError(f"{path}: holds no logs ({', '.join(LOG_SUFFIXES)})")
            logs += found
        # A pedestrian file is read with its vehicle file.
        given = {log.path for log in logs}
        yield [
            log
            for log in logs
            if not (log.path.name.startswith(track_table.PEDESTRIAN_FILE) and track_table.companion(log.path) in given)
        ]


def _logs_under(folder: Path, prefix: str) -> list[LogFile]:
    logs = []
    for path in sorted(folder.rglob("*")):
        relative = path.relative_to(folder)
        if any(part.startswith((".", "__MACOSX")) for part in relative.parts) or path.name == "meta_data.csv":
            continue
        if path.suffix.lower() in LOG_SUFFIXES and not path.is_dir():
            logs.append(LogFile(path, f"{prefix}{relative}"))
        elif is_archive(path):
            say(f"{prefix}{relative}: an archive inside a folder is not read; name it to read it")
    return logs


def _unpack(path: Path, folder: Path) -> None:
    with naming(path):
        try:
            if path.suffix.lower() == ".zip":
                with zipfile.ZipFile(path) as zipped:
                    zipped.extractall(folder)
                return
            with tarfile.open(path) as archive:
                archive.extractall(folder, filter="data")
                # tarfile takes a cut at a member's boundary for the end, so look for the real end marker.
                assert archive.fileobj is not None
                archive.fileobj.seek(archive.offset)
                if archive.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                    raise tarfile.ReadError("its end marker is missing")
                while archive.fileobj.read(1 << 20):  # reaches the compressed stream's checksum
                    pass
        except (tarfile.TarError, zipfile.BadZipFile, lzma.LZMAError, zlib.error, EOFError) as error:
            raise InputError(f"not a readable archive, or cut off ({str(error).splitlines()[0].rstrip(':')})") from None
