"""The run folder."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from foreroad.errors import InputError
from foreroad.files import check_format, read_json, write_json

FORMAT, VERSION = "foreroad-run", 1


@dataclass(frozen=True)
class RunFolder:
    """Nothing in it names its own path, so it can be moved."""

    path: Path

    @property
    def record(self) -> Path:
        return self.path / "run.json"

    @property
    def config(self) -> Path:
        return self.path / "config.yaml"

    @property
    def metrics(self) -> Path:
        return self.path / "metrics.jsonl"

    @property
    def last(self) -> Path:
        return self.path / "checkpoints" / "last.ckpt"

    @property
    def best(self) -> Path:
        return self.path / "checkpoints" / "best.ckpt"

    @property
    def home(self) -> Path:
        """The folder that holds the runs, with their MLflow store. A run trained inside another shares its home."""
        parent = RunFolder(self.path.absolute().parent)
        return parent.home if parent.record.is_file() else parent.path

    @staticmethod
    def holding(path: Path) -> "RunFolder | None":
        """The run at `path`, or the one that a checkpoint lies in."""
        folder = RunFolder(path if path.is_dir() else path.absolute().parent.parent)
        return folder if folder.record.is_file() else None

    def logged(self) -> list[dict[str, Any]]:
        """The rows of `metrics.jsonl`: `step`, `time` and `metrics`. A line that a kill cut short does not count."""
        lines = self.metrics.read_text().split("\n")[:-1] if self.metrics.exists() else []
        rows = []
        for number, line in enumerate(lines, 1):
            try:
                rows.append(
                    {
                        key: kind(json.loads(line)[key])
                        for key, kind in (("step", int), ("time", int), ("metrics", dict))
                    }
                )
            except (ValueError, KeyError, TypeError):
                raise InputError(f"{self.metrics}: line {number} is damaged: {line[:60]!r}") from None
        return rows

    def summary(self) -> dict[str, Any]:
        record = {key: value for key, value in self.read().items() if key != "format"}
        latest = {key: value for row in self.logged() for key, value in row["metrics"].items() if key.count("/") == 1}
        checkpoints = [path.name for path in (self.last, self.best) if path.exists()]
        return {"type": "run", "run": str(self.path), **record, "checkpoints": checkpoints, **latest}

    def read(self) -> dict[str, Any]:
        if not self.path.exists():
            raise InputError(f"{self.path}: no such run")
        if not self.record.is_file():
            raise InputError(f"{self.path}: not a run folder, as it has no {self.record.name}")
        record = read_json(self.record)
        check_format(record, FORMAT, VERSION, self.record)
        return record

    def update(self, **entries: Any) -> None:
        record = self.read() if self.record.exists() else {"format": FORMAT, "version": VERSION}
        write_json(self.record, record | entries)
