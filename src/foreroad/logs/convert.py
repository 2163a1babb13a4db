"""Logs to shards."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from foreroad.console import Progress, warn
from foreroad.errors import naming
from foreroad.logs.checks import summarise
from foreroad.logs.recording import SCENE_SECONDS, cut_scenes
from foreroad.logs.shards import Shards, write_shards
from foreroad.logs.sources import ReadOptions, find_logs, read_log
from foreroad.scene.scene import Scene


def convert(paths: Sequence[Path], out: Path, options: ReadOptions, scene_seconds: float = SCENE_SECONDS) -> Shards:
    """What the checks find is printed, and kept in the manifest so that training can repeat it."""
    warnings: list[str] = []

    def scenes() -> Iterator[Scene]:
        with find_logs(paths) as logs, Progress("convert", len(logs)) as progress:
            for log in logs:
                recording = read_log(log, options)
                for finding in summarise(recording)["warnings"]:
                    warnings.append(f"{log.name}: {finding}")
                    warn(warnings[-1])
                with naming(log.name):
                    yield from cut_scenes(recording, scene_seconds)
                progress.advance()

    return write_shards(scenes(), out, notes=lambda: {"warnings": warnings})
