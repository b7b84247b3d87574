"""Text separated by commas, tabs, semicolons, bars or spaces.

Arrow reads a regular file. An irregular one is read row by row, which is slower but can say what is wrong.
"""

import csv
import re
from collections import Counter, deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from jaxmr.errors import DataError, counted
from jaxmr.io import layout, numbers
from jaxmr.io.source import LIMITS, Options, Source, check_limit, reading
from jaxmr.io.text import TextFile, decode

Record = tuple[int, list[str]]  # the number of its last line, and its cells

_DELIMITERS = "\t;,| "  # in order of preference
_NULLS = ["", ".", "NA", "N/A", "#N/A", "NaN", "nan"]
_MANY_ROWS = 600_000  # here the rest are counted, so that a file beyond the limit is refused early
_END = "\x04"  # put after the last line, where only an open quotation can swallow it
_PREAMBLE = re.compile(r"##|# ?\w[\w ()/-]*=")  # as above a PGS Catalog scoring file
_FILLER = ' \t\r\n"`\x1a'  # with the delimiter, all that a blank line holds


class _Layout(NamedTuple):
    delimiter: str
    header: Record
    width: int  # of a row of data
    sample: list[list[str]]
    fit: float  # the share of the sample that has that width


class Delimited(Source):
    format = "text"

    def __init__(self, path: Path, options: Options) -> None:
        super().__init__(path)
        self._file, self._forced = TextFile(path, options.encoding), options.decimal
        head = _head(self._file)
        with reading(path, "a table"):
            tried = [found for mark in _DELIMITERS if mark in "".join(head) and (found := _try(head, mark))]
            best = max(tried, key=lambda found: (found.fit, -found.header[0]), default=None) or _try(head, ",", least=1)
        if best is None:
            raise DataError(f"{path} is empty. It needs a header, and a row for each person.")
        self._delimiter, (self._header_line, _), self._width = best.delimiter, best.header, best.width
        check_limit(path, "columns", self._width)
        self._headings = layout.heading_names(_align(path, best, head[-1].startswith('"')))
        self.names = self._headings[:]
        self._usual = "." if {".raw", ".sscore"} & set(path.suffixes) else _usual_mark(best, self._forced)
        self._forced = numbers.settle(self._forced, self._usual, path, self.notes)
        self._aligned = self._delimiter == " " and any(re.search(r"^ |  |\t| \r?$", line) for line in head)
        self._aligned |= any(f'{self._delimiter} "' in line for line in head)
        if (self._forced or self._usual) == ",":
            self.notes.add(f"{path} is read with decimal commas.")
        if self._file.not_utf8:
            self.notes.add(f"{path} is not UTF-8, and is read as Windows-1252. If names look wrong, give --encoding.")

    def records(self) -> Iterator[Record]:
        """Every row, with titles and blank rows."""
        with reading(self.path, "a table"):
            for number, row in _records(chain(self._file.lines(), [_END]), self._delimiter):
                if row and row[-1].endswith(_END + "\n" * (self._delimiter == " ")) and row != [_END]:
                    raise DataError(f"{self.path} ends inside quotation marks. It is truncated, or has a stray one.")
                if row != [_END]:
                    yield number, row

    def read(self, columns: Sequence[str], text: Collection[str] = ()) -> pd.DataFrame:
        at = layout.positions(self.path, self._headings, columns)
        as_text = [j for j, name in zip(at, columns, strict=True) if name in text]
        spare = list(range(len(self._headings), self._width))  # after a separator at the end of each row
        regular = self._file.plain and not self._aligned and len(self._headings) <= self._width
        regular &= bool(self._forced) or self._usual != numbers.MIXED
        table, rows = (regular and self._read_by_arrow(at + spare, as_text)) or self._read_by_rows(at)
        table = table.select(range(len(at))).rename_columns(columns)

        worded = {}
        for name, field in zip(columns, table.schema, strict=True):
            if pa.types.is_binary(field.type) or pa.types.is_string(field.type):
                column = _decoded(table[name])
                if name not in text:
                    column = numbers.plain_numbers(column, self._usual, self._forced, f"Column {name!r} of {self.path}")
                worded[name] = column.to_pandas() if name in text else numbers.typed(column)
        plain = table.select([name for name in columns if name not in worded])
        plain = plain.cast(pa.schema(f.with_type(pa.float64()) if f.type == pa.null() else f for f in plain.schema))
        frame = plain.to_pandas()
        return (pd.concat([frame, pd.DataFrame(worded)], axis=1)[list(columns)] if worded else frame).set_axis(rows)

    def _read_by_arrow(self, at: list[int], as_text: list[int]) -> tuple[pa.Table, pd.Index] | None:
        """None unless there is exactly one full row on each line."""
        n_lines, blanks = self._survey(len(at))
        try:
            table = pyarrow.csv.read_csv(
                pa.input_stream(self.path, self._file.compression),
                pyarrow.csv.ReadOptions(
                    skip_rows=self._header_line,
                    column_names=[str(j) for j in range(self._width)],
                    block_size=int(np.clip(self._width * 2**13, 2**20, 2**27)),
                ),
                pyarrow.csv.ParseOptions(delimiter=self._delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    include_columns=[str(j) for j in at],
                    column_types={str(j): pa.binary() for j in as_text},
                    null_values=_NULLS,
                    decimal_point=self._forced or self._usual or ".",
                ),
            )
        except pa.ArrowException:
            return None
        spare = [table[str(j)] for j in at if j >= len(self._headings)]
        if table.num_rows != n_lines - self._header_line or any(column.type != pa.null() for column in spare):
            return None
        rows = pd.RangeIndex(self._header_line + 1, n_lines + 1)
        kept = ~rows.isin(blanks)
        return (table.filter(kept), rows[kept]) if blanks else (table, rows)

    def _survey(self, n_columns: int) -> tuple[int, list[int]]:
        """The number of lines, and which are blank."""
        is_blank = re.compile(f"[{_FILLER}{self._delimiter}]*".encode()).fullmatch
        most = self._most_rows(n_columns)
        number, blanks, last = 0, [], deque([(0, b"")], layout.LAST_ROWS)
        for number, line in enumerate(self._file.raw_lines(), 1):
            if number > most or number == _MANY_ROWS:
                self._check_size(number, n_columns)
            if not is_blank(line):
                last.append((number, line))
            elif number > self._header_line:
                blanks.append(number)
        if any(line.count(b'"') % 2 for _, line in last):
            return -1, []
        for at, line in (item for item in last if item[0] > self._header_line):
            for _, row in _records([decode(line).replace("\r", "")], self._delimiter):
                layout.check_summary(self.path, at, row)
        if not last[-1][1].endswith(b"\n"):
            self.notes.add(f"{self.path} has no line end after its last row. Check that it is whole.")
        return number, blanks

    def _read_by_rows(self, at: list[int]) -> tuple[pa.Table, pd.Index]:
        rows: list[int] = []
        chunks, found = [], self._data_rows(len(at))
        while chunk := [(n, [row[j] for j in at]) for n, row in islice(found, max(1, 2**20 // len(at)))]:
            lines, cells = zip(*chunk, strict=True)
            rows += lines
            chunks.append([pa.array(column, pa.string()) for column in zip(*cells, strict=True)])
        columns = [pa.chunked_array([chunk[i] for chunk in chunks], pa.string()) for i in range(len(at))]
        return pa.table(columns, [str(j) for j in at]), pd.Index(rows)

    def _data_rows(self, n_columns: int) -> Iterator[Record]:
        width, last = len(self._headings), deque[Record](maxlen=layout.LAST_ROWS)
        for number, row in self.records():
            self._check_size(number, n_columns)
            if number <= self._header_line or not any(cell.strip(_FILLER) for cell in row):
                continue
            if len(row) < width or any(cell.strip() for cell in row[width:]):
                raise DataError(
                    f"Row {number} of {self.path} has {counted(len(row), 'cell')}, but the header has {width}. "
                    "The file may be truncated; if not, fill in the row, or quote a cell that holds the separator."
                )
            if any("\n" in cell and cell.count(self._delimiter) >= max(width - 1, 2) for cell in row):
                raise DataError(f"A stray quotation mark in {self.path} joins row {number} to rows above. Remove it.")
            last.append((number, row))
            yield number, row
        for record in last:
            layout.check_summary(self.path, *record)

    def _most_rows(self, n_columns: int) -> int:
        return min(LIMITS[self.most_rows], LIMITS["cells to hold"] // n_columns)

    def _check_size(self, n_rows: int, n_columns: int) -> None:
        if n_rows == _MANY_ROWS:
            n_rows = max(n_rows, self._file.count_lines(self._most_rows(n_columns)))
        check_limit(self.path, self.most_rows, n_rows)
        check_limit(self.path, "cells to hold", n_rows * n_columns)


def _head(file: TextFile) -> list[str]:
    """The first lines. A preamble is blanked, since it may be longer than the table, and have any marks in it."""
    lines: list[str] = []
    size = 0
    in_preamble = True
    for line in file.lines():
        in_preamble &= line.startswith("#")
        lines.append("\n" if in_preamble and _PREAMBLE.match(line) else line)
        size += len(line)
        if len(lines) >= 500 or (len(lines) >= 20 and size > 2**18) or (len(lines) >= 3 and size > 2**24):
            break
    return lines


def _records(lines: Iterable[str], delimiter: str) -> Iterator[Record]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" \r\n") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        yield reader.line_num, row


def _try(head: list[str], delimiter: str, least: int = 2) -> _Layout | None:
    records = list(_records(head, delimiter))
    widths = Counter(len(row) for _, row in records[::-1] if any(cell.strip(_FILLER) for cell in row))
    if not widths or (width := widths.most_common(1)[0][0]) < least:
        return None
    titles_cut = [row if delimiter != " " or len(row) <= width else [] for _, row in records[:100]]
    start = layout.find_header(titles_cut)
    if start is None:
        return None
    sample = [row for _, row in records[start + 1 :] if any(cell.strip(_FILLER) for cell in row)]
    fitting = sum(len(row) == width for row in sample) + (abs(len(records[start][1]) - width) <= 1)
    return _Layout(delimiter, records[start], width, sample, fitting / (1 + len(sample)))


def _align(path: Path, found: _Layout, quoted: bool) -> list[str]:
    """The headings of a row's cells. R leaves out the heading of its row names; others end rows with a separator."""
    headings, sample = found.header[1], [row for row in found.sample if len(row) == found.width]
    if len(headings) == found.width - 1 and layout.with_row_names(path, headings, sample, quoted):
        return ["", *headings]
    while len(headings) > found.width and not headings[-1].strip():
        headings = headings[:-1]
    return headings


def _usual_mark(found: _Layout, forced: str | None) -> str | None:
    """Where the numbers leave it open, the separator is a hint."""
    if usual := numbers.usual_mark(found.sample):
        return usual
    commas = any(re.search(r"\d,\d", cell) for row in found.sample for cell in row)
    if found.delimiter == ";":
        return "," if commas else numbers.MIXED if numbers.may_group_by_points(found.sample) else None
    return "." if found.delimiter == "," and forced and not commas else None


def _decoded(column: Any) -> Any:
    try:
        return column.cast(pa.string())
    except pa.ArrowInvalid:
        return pa.chunked_array([[decode(cell) for cell in column.to_pylist()]], pa.string())
