"""Tables in CSV or Parquet, however they were saved."""

import csv
import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
from jaxtyping import Float
from numpy import ndarray

from foreroad.errors import InputError
from foreroad.files import read_bytes, read_text

DELIMITERS = ",;\t|"
HEADER_SEARCH = 20  # lines
MISSING = ("", "nan", "na", "n/a", "null", "none", "#n/a")


def simplify(name: object) -> str:
    """A column name without its case, spacing or punctuation."""
    return re.sub(r"[\s\-./]+", "_", str(name).strip().lower()).strip("_")


@dataclass(frozen=True, eq=False)
class Table:
    """`cells` has simplified column names, and is indexed by line (CSV) or row (Parquet), counted from 1."""

    cells: pd.DataFrame
    unit: str = "line"
    decimal_comma: bool = False
    warnings: tuple[str, ...] = ()

    def text(self, column: str) -> pd.Series:
        values = self.cells[column].astype(str).str.strip()
        self._refuse(column, (values.isna() | (values == "")).to_numpy(), "is empty")
        return values

    def numbers(self, column: str, optional: bool = False) -> Float[ndarray, " row"]:
        """Finite numbers; with `optional`, NaN for empty cells."""
        cells = self.cells[column]
        if pd.api.types.is_numeric_dtype(cells):
            values = cells.to_numpy(np.float64, na_value=np.nan)
            empty = np.isnan(values)
        else:
            text = cells.astype(str).fillna("").str.strip().str.replace("\N{MINUS SIGN}", "-")
            if self.decimal_comma:
                self._refuse(
                    column, text.str.contains(".", regex=False).to_numpy(), "has a point, among decimal commas"
                )
                text = text.str.replace(",", ".")
            empty = text.str.lower().isin(MISSING).to_numpy()
            try:
                values = text.mask(empty, "nan").to_numpy(object).astype(np.float64)
            except ValueError:
                values = pd.to_numeric(text, errors="coerce").to_numpy(np.float64, na_value=np.nan)
        self._refuse(column, ~np.isfinite(values) & ~(empty & optional), "is not a finite number")
        return values

    def _refuse(self, column: str, bad: ndarray, cause: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            raise InputError(f"{self.unit} {self.cells.index[row]}: {column} {cause}: {self.cells[column].iloc[row]!r}")


def read_parquet(path: Path) -> Table:
    try:
        cells = pd.read_parquet(io.BytesIO(read_bytes(path)))
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"not a Parquet file, or cut off ({error})") from None
    cells = cells.reset_index(drop=cells.index.names == [None])
    return Table(_frame(cells.set_axis(range(1, len(cells) + 1))), unit="row")


def read_csv(path: Path, is_header: Callable[[list[str]], bool], wanted: str) -> Table:
    """The table under the first line that `is_header` accepts, so that a title may stand above it."""
    text = read_text(path)
    first_lines = re.split(r"\r\n|\r|\n", text, maxsplit=HEADER_SEARCH)[:HEADER_SEARCH]
    try:
        candidates = (
            (number, delimiter)
            for number, line in enumerate(first_lines, 1)
            for delimiter in DELIMITERS
            if is_header(
                [simplify(name) for name in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
            )
        )
        header_line, delimiter = next(candidates, (0, ""))
        if not header_line:
            raise InputError(f"found no header with {wanted}; the file begins {text[:80]!r}")
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True)
        numbered = ((reader.line_num, row) for row in reader)
        rows = {number: row for number, row in numbered if number >= header_line and "".join(row).strip()}
    except csv.Error as error:
        raise InputError(f"not a valid CSV file, or cut off ({error})") from None
    header = rows.pop(header_line)
    while not header[-1].strip():
        header.pop()
    for number, row in rows.items():
        if len(row) < len(header) or "".join(row[len(header) :]).strip():
            cause = (
                "the file is cut off or damaged" if len(row) < len(header) else f"is a {delimiter!r} inside a value?"
            )
            raise InputError(f"line {number} has {len(row)} values under {len(header)} column names: {cause}")
    cells = _frame(pd.DataFrame([row[: len(header)] for row in rows.values()], index=list(rows), columns=header))
    commas = delimiter != "," and any(
        re.fullmatch(r"\s*-?\d+,\d+\s*", cell) for cell in cells.head(200).to_numpy().flat
    )
    if not text.endswith(("\n", "\r")) and len(cells) >= 20:
        lengths = cells.iloc[:, -1].str.len().to_numpy()
        if lengths[-1] < lengths[:-1].min():
            raise InputError(f"line {cells.index[-1]} stops in the middle of a value: the file is cut off")
    return Table(cells, decimal_comma=commas)


def _frame(cells: pd.DataFrame) -> pd.DataFrame:
    if cells.empty:
        raise InputError("the table has no rows")
    cells = cells.set_axis(
        [simplify(name) or f"column_{number}" for number, name in enumerate(cells.columns, 1)], axis=1
    )
    if cells.columns.has_duplicates:
        raise InputError(f"the column {cells.columns[cells.columns.duplicated()][0]} appears twice")
    return cells
