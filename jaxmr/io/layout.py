"""Where a table lies among the rows of a sheet or a text file."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxmr.cohort.cells import clean, folded
from jaxmr.errors import DataError

Row = Sequence[Any]

ROW_NAMES = "row.names"  # as R calls a first column without a heading

_NUMERIC = re.compile(r"\s*[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?\s*")
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum|mean|average):?")


def is_blank(cell: object) -> bool:
    return isinstance(cell, str) and not cell.strip()


def find_header(rows: Sequence[Row]) -> int | None:
    """The first row that is nearly full, unless it is a remark above a better one. Titles are far from full."""
    filled = [sum(not is_blank(cell) for cell in row) for row in rows]
    if not (most := max(filled, default=0)):
        return None
    header, *later = [i for i, count in enumerate(filled) if count >= max(min(2, most), min(most - 1, 0.75 * most))]
    for i in later[:8]:
        if _has_number(rows[i]):
            continue
        row_names = is_blank(rows[header][0]) and filled[header] == filled[i] - 1
        is_remark = not filled[i - 1] or str(rows[header][0]).startswith(("# ", "##"))
        if (filled[i] > filled[header] and not row_names) or (is_remark and any(map(_has_number, rows[i + 1 : i + 3]))):
            header = i if filled[i] >= filled[header] else header
    return header


def _has_number(row: Row) -> bool:
    return any(_NUMERIC.fullmatch(str(cell)) for cell in row)


def heading_names(row: Row) -> list[str]:
    """A column without a heading is named by its place."""
    return [clean(cell) or (f"column {j + 1}" if j else ROW_NAMES) for j, cell in enumerate(row)]


def is_unnamed(name: str) -> bool:
    return name == ROW_NAMES or bool(re.fullmatch(r"column \d+", name))


def positions(path: Path, names: Sequence[str], columns: Sequence[str]) -> list[int]:
    wanted: dict[str, int | None] = dict.fromkeys(columns)
    for j, name in enumerate(names):
        if wanted.get(name) is not None:
            raise DataError(f"More than one column of {path} is named {name!r}. Rename all but one.")
        if name in wanted:
            wanted[name] = j
    return [j for j in wanted.values() if j is not None]


def check_last_row(path: Path, number: int, row: Row) -> None:
    label = next((cell for cell in row if not is_blank(cell)), "")
    if _TOTAL.fullmatch(folded(label)):
        raise DataError(f"Row {number} of {path} begins with {label!r}, so it is a summary and no person. Delete it.")
