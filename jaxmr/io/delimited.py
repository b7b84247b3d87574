"""Comma- and tab-separated text."""

import csv
from collections.abc import Collection
from pathlib import Path

import pyarrow as pa
import pyarrow.csv

from jaxmr.errors import DataError


def header(path: Path) -> list[str]:
    return _layout(path)[0]


def read(path: Path, columns: Collection[str], *, as_text: bool = False) -> pa.Table:
    """The named columns. One that the header has twice comes twice, for the table to refuse."""
    names, delimiter = _layout(path)
    wanted = [name for name in names if name in columns]
    types = dict.fromkeys(wanted, pa.string()) if as_text else None
    try:
        return pyarrow.csv.read_csv(
            path,
            pyarrow.csv.ReadOptions(block_size=2**23),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(include_columns=wanted, column_types=types),
        )
    except pa.ArrowException as error:
        raise DataError(f"{path} cannot be read as a table: {str(error)[:200]}") from None


def _layout(path: Path) -> tuple[list[str], str]:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            line = file.readline()
    except UnicodeDecodeError:
        raise DataError(f"{path} is not text in UTF-8. Save it as CSV or TSV, in UTF-8.") from None
    if not line.strip():
        raise DataError(f"{path} has no header. Its first line must name the columns.")
    delimiter = "\t" if "\t" in line else ","
    return next(csv.reader([line], delimiter=delimiter)), delimiter
