"""Biocrates' MetIDQ export: rows of limits for each plate, then a row for each well, with a status by each value."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxmr.cohort import cells
from jaxmr.cohort.codes import ABOVE, BELOW
from jaxmr.errors import DataError, counted, listing
from jaxmr.io import layout, numbers
from jaxmr.io.delimited import Delimited
from jaxmr.io.excel import Excel, as_column
from jaxmr.io.source import Options, Source
from jaxmr.io.vendor import find_heading, found_headings, squeezed, with_censoring

Values = Float[np.ndarray, " well"]

_LIMIT = re.compile(r"(?P<kind>LOD \(calc\.\)|LOD \(from OP\)|LOD|LLOQ|ULOQ)\s*(?P<plate>\d+[/-]\d+)?")
_USABLE = ("", "valid", "semiquant", "semiquantitative")


def is_biocrates(source: Source) -> bool:
    return len(found_headings(source.names, "Plate Bar Code", "Sample Type", "Measurement Time")) == 3


class Biocrates(Source):
    format = "Biocrates"

    def __init__(self, table: Delimited | Excel, options: Options) -> None:
        super().__init__(table.path)
        self._headings, self._forced, self.notes = table.names, options.decimal, table.notes
        plate, kind, label = map(
            table.names.index, found_headings(table.names, "Plate Bar Code", "Sample Type", "Measurement Time")
        )
        self._limits: list[tuple[str, str | None, list[Any]]] = []
        self._wells: dict[int, list[Any]] = {}
        others = 0
        for number, row in self._first_table(table):
            if limit := _LIMIT.match(cells.clean(row[label])):
                self._limits.append((limit["kind"], limit["plate"] and limit["plate"].replace("/", "-"), row))
            elif cells.folded(row[kind]) == "sample":
                self._wells[number] = row
            else:
                others += not layout.is_blank(row[kind])
        self.notes.add(f"{self.path}: dropped {counted(others, 'row')} of standards, blanks and quality controls.")
        self._plates = np.array([cells.clean(row[plate]) for row in self._wells.values()])
        self._usual = numbers.usual_mark([row[label + 1 :] for row in list(self._wells.values())[:100]])

        self.annotations = table.names[: label + 1]
        rest = table.names[label + 1 :]
        self.names = [name for name in rest if name.split()[-1] != "Status" and not layout.is_unnamed(name)]
        self.ids = found_headings(self.annotations, "Sample Identification", "Sample Bar Code", "Sample Description")

    def _first_table(self, table: Delimited | Excel) -> list[tuple[int, list[Any]]]:
        """The concentrations. Tables of intensities, peak areas and so on may follow, each under a title."""
        rows: list[tuple[int, list[Any]]] | None = None
        for number, row in table.records():
            title = str(row[0]) if row and "MetIDQ" in str(row[0]) else None
            if rows is None:
                if title and "concentration" not in title.lower():
                    raise DataError(f"{self.path} begins with {title!r:.80}. Export the concentrations first.")
                rows = [] if find_heading(map(str, row), "Plate Bar Code") else None
            elif title:
                break
            elif not all(map(layout.is_blank, row)):
                if len(row) < len(table.names):
                    raise DataError(
                        f"Row {number} of {self.path} is shorter than the header. The file may be truncated."
                    )
                rows.append((number, row))
        return rows or []

    def read(self, columns: Sequence[str], text: Collection[str] = ()) -> pd.DataFrame:
        found, failures = {}, Counter[str]()
        for name, j in zip(columns, layout.positions(self.path, self._headings, columns), strict=True):
            written = [row[j] for row in self._wells.values()]
            column = pd.Series(map(cells.clean, written)) if name in text else self._typed(written, j)
            found[name] = column if name in self.annotations else self._analyte(column, j, failures)
        if failures:
            lost = counted(failures.total(), "value")
            self.notes.warn(f"{self.path}: {lost} with the status {listing(failures)} count as unmeasured.")
        return pd.DataFrame(found).set_axis(list(self._wells))

    def _typed(self, written: list[Any], j: int) -> pd.Series:
        return as_column(written, self._usual, self._forced, f"Column {self._headings[j]!r} of {self.path}")

    def _analyte(self, column: pd.Series, j: int, failures: Counter[str]) -> pd.Series:
        values, marks = cells.parse_column(column)
        # Without a status column, a cell holds its status in place of its number.
        status = column.astype(object).where(marks != 0, "").map(cells.clean)
        if self._headings[j + 1 : j + 2] in ([f"{self._headings[j]} Status"], ["Status"]):
            status = pd.Series([cells.clean(row[j + 1]) for row in self._wells.values()]).where(marks == 0, status)
        side = cells.parse_column(status).marks
        below, above, usable = side == BELOW, side == ABOVE, status.map(squeezed).isin(_USABLE).to_numpy()
        failures.update(status[~(usable | below | above)])
        unquantified = below & status.map(squeezed).str.contains("loq").to_numpy(bool)

        result = np.where(usable, values, np.nan)
        for plate in np.unique(self._plates):
            on = self._plates == plate
            lower = self._limit(plate, j, "LOD (calc.)", "LOD (from OP)", "LOD")
            # "< LLOQ" leaves out the values under the LOD, so the two are censored together, at the higher limit.
            if (on & unquantified).any() or self._limit(plate, j, "LLOQ") > lower:
                lower = np.fmax(
                    lower, self._limit(plate, j, "LLOQ", otherwise=_edge(values, on & usable, on & unquantified))
                )
            upper = self._limit(plate, j, "ULOQ", otherwise=-_edge(-values, on & usable, on & above))
            result[on & below], result[on & above] = lower, upper
        return with_censoring(result, below, above)

    def _limit(self, plate: str, j: int, *kinds: str, otherwise: float = np.nan) -> float:
        """The first kind that the plate has. MetIDQ writes 0 for a limit that it lacks."""
        for kind in kinds:
            rows = [row for k, code, row in self._limits if k == kind and code in (None, *plate.split(" | "))]
            given = cells.parse_column(self._typed([row[j] for row in rows], j)).values
            if (given > 0).any():
                return float(np.nanmax(given))
        return otherwise


def _edge(values: Values, valid: Bool[np.ndarray, " well"], under: Bool[np.ndarray, " well"]) -> float:
    """A limit that the file does not give: the least valid value, or the greatest flagged one if that is more."""
    return float(np.fmax(np.fmin.reduce(values[valid], initial=np.nan), np.fmax.reduce(values[under], initial=np.nan)))
