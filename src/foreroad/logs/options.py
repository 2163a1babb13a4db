"""How logs are to be read."""

import codecs
from dataclasses import dataclass, field
from pathlib import Path

from foreroad.errors import InputError
from foreroad.logs.columns import check_options


@dataclass(frozen=True)
class ReadOptions:
    map: Path | None = None  # instead of the one beside each log
    map_origin: tuple[float, float] | None = None  # latitude and longitude
    columns: dict[str, str] = field(default_factory=dict)  # a table's column for each field
    units: dict[str, str] = field(default_factory=dict)
    encoding: str | None = None
    repair: bool = False

    def __post_init__(self) -> None:
        check_options(self.columns, self.units)
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise InputError(f"--encoding: '{self.encoding}' is not a known text encoding") from None
