"""Metabolon's workbooks. In the unimputed sheet a blank is a non-detect."""

from collections.abc import Collection, Sequence
from typing import Any

import pandas as pd

from jaxmr.cohort.cells import MISSING, clean
from jaxmr.errors import DataError, counted, suggestion
from jaxmr.io import layout
from jaxmr.io.excel import Workbook, as_column
from jaxmr.io.source import Options, Source
from jaxmr.io.vendor import find_heading, found_headings, squeezed, unique_names

Columns = dict[str, Sequence[Any]]

_UNIMPUTED = ("origscale", "peakareadata")
_IDS = ("SAMPLE NAME", "PARENT SAMPLE NAME", "CLIENT IDENTIFIER", "CLIENT SAMPLE ID", "SUBJECT ID")


def is_metabolon(book: Workbook) -> bool:
    return any(squeezed(sheet).startswith(_UNIMPUTED) for sheet in book.sheets)


class Metabolon(Source):
    format = "Metabolon"

    def __init__(self, book: Workbook, options: Options) -> None:
        super().__init__(book.path)
        usual = next(sheet for sheet in book.sheets if squeezed(sheet).startswith(_UNIMPUTED))
        sheet = book.find(options.sheet or usual) or usual
        if options.sheet and not book.find(options.sheet):  # it may be meant for another workbook
            self.notes.warn(f"{self.path} has no sheet {options.sheet!r}. {suggestion(options.sheet, book.sheets)}")
        if any(word in squeezed(sheet) for word in ("imp", "logtransformed")):
            raise DataError(f"The sheet {sheet!r} of {self.path} has its non-detects filled in. Use {usual!r}.")
        self._forced = options.decimal
        self._about, self._peaks = (
            self._by_column(book, sheet) if squeezed(usual).startswith("origscale") else self._by_row(book, sheet)
        )
        self.names, self.annotations = list(self._peaks), list(self._about)
        self.ids = found_headings(self.annotations, *_IDS)
        self._run = [not all(map(_is_empty, sample)) for sample in zip(*self._peaks.values(), strict=True)]
        self.notes.add(f"{self.path} is read from the sheet {sheet!r}, where a blank is a non-detect.")
        if empty := self._run.count(False):
            self.notes.add(f"{self.path}: {counted(empty, 'sample')} with no value at all count as unmeasured.")

    def read(self, columns: Sequence[str], text: Collection[str] = ()) -> pd.DataFrame:
        found = {}
        for name in columns:
            if name in self._peaks:
                cells = [
                    "ND" if run and _is_empty(c) else c for c, run in zip(self._peaks[name], self._run, strict=True)
                ]
            else:
                cells = list(self._about[name])
            where = f"Column {name!r} of {self.path}"
            found[name] = pd.Series(map(clean, cells)) if name in text else as_column(cells, ".", self._forced, where)
        return pd.DataFrame(found).set_axis(pd.Index(map(clean, next(iter(self._about.values())))))

    def _by_column(self, book: Workbook, sheet: str) -> tuple[Columns, Columns]:
        """The older layout: a column for each sample, under rows of facts about it."""
        rows = [row for row in book.rows(sheet) if not all(map(layout.is_blank, row))]
        header = next((i for i, row in enumerate(rows[:200]) if find_heading(map(str, row), "BIOCHEMICAL")), 0)
        if not header:
            raise DataError(f"The sheet {sheet!r} of {self.path} has no BIOCHEMICAL heading under its sample names.")
        label = next(j for j, cell in enumerate(rows[header - 1]) if not layout.is_blank(cell))
        facts = [row for row in rows[:header] if not layout.is_blank(row[label])]
        samples = [j for j in range(label + 1, len(facts[0])) if not layout.is_blank(facts[0][j])]
        about: Columns = {clean(row[label]): [row[j] for j in samples] for row in facts}

        headings = [squeezed(cell) for cell in rows[header]]
        name = headings.index("biochemical")
        body = [row for row in rows[header + 1 :] if not layout.is_blank(row[name])]
        keys = [clean(row[headings.index("compid")]) if "compid" in headings else "" for row in body]
        names = self._named([clean(row[name]) for row in body], keys)
        return about, {name: [row[j] for j in samples] for name, row in zip(names, body, strict=True)}

    def _by_row(self, book: Workbook, sheet: str) -> tuple[Columns, Columns]:
        """The newer layout: a row for each sample, with chemicals and samples described on sheets of their own."""
        (first, samples), *peaks = _columns(book, sheet)
        about: Columns = {first: samples}
        if described := _columns(book, book.find("Sample Meta Data")):
            row_of = {clean(sample): i for i, sample in enumerate(described[0][1])}
            at = [row_of.get(clean(sample)) for sample in samples]
            about |= {name: ["" if i is None else cells[i] for i in at] for name, cells in described[1:]}
        chemicals = dict(_columns(book, book.find("Chemical Annotation")))
        pairs = zip(chemicals.get("CHEM_ID", []), chemicals.get("CHEMICAL_NAME", []), strict=False)
        name_of, keys = {clean(key): clean(name) for key, name in pairs}, [key for key, _ in peaks]
        names = self._named([name_of.get(key, "") for key in keys], keys)
        return about, {name: cells for name, (_, cells) in zip(names, peaks, strict=True)}

    def _named(self, names: list[str], keys: list[str]) -> list[str]:
        names = unique_names(names, keys)
        layout.positions(self.path, names, names)
        self.aliases = {key: name for key, name in zip(keys, names, strict=True) if key}
        return names


def _is_empty(cell: object) -> bool:
    return isinstance(cell, str) and cell.strip().lower() in MISSING


def _columns(book: Workbook, sheet: str | None) -> list[tuple[str, Sequence[Any]]]:
    rows = [row for row in book.rows(sheet) if not all(map(layout.is_blank, row))] if sheet else []
    if sheet and not rows:
        raise DataError(f"The sheet {sheet!r} of {book.path} is empty.")
    return [(clean(column[0]), column[1:]) for column in zip(*rows, strict=True) if not layout.is_blank(column[0])]
