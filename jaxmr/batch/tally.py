"""A scan's results as they come in."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxmr.batch.block import Index
from jaxmr.batch.fitted import Fitted
from jaxmr.batch.inference import Columns, infer
from jaxmr.batch.pairs import Pairs
from jaxmr.batch.per_instrument import instrument_rows
from jaxmr.engine.solution import Status
from jaxmr.errors import DataError
from jaxmr.results.columns import COUNTS, DIAGNOSTICS, SCAN_COLUMNS, TESTS, WEAK
from jaxmr.results.pvalues import qvalues, wald

_LABELS = np.array([status.label for status in Status], object)
_EXPLANATIONS = np.array([status.explanation for status in Status], object)


class Tally:
    """A row for each pair. `advance` hears how many more are finished."""

    def __init__(
        self,
        pairs: Pairs,
        advance: Callable[[int], object] = bool,
        *,
        diagnostics: bool = False,
        per_instrument: bool = False,
    ) -> None:
        self.pairs, self.advance, self.diagnostics = pairs, advance, diagnostics
        self.instrument_rows: list[pd.DataFrame] | None = [] if per_instrument else None
        self.counts = np.zeros((len(pairs), len(COUNTS)), np.int64)
        self._names = [*SCAN_COLUMNS, *DIAGNOSTICS * diagnostics]
        self._columns: Columns = {
            **{name: np.full(len(pairs), np.nan) for name in self._names},
            **{name: np.full(len(pairs), "", object) for name in ("status", "message")},
            "n_instruments": np.array([item.n_instruments for item in pairs.exposures])[pairs.exposure_of],
            "iterations": np.zeros(len(pairs), np.int64),
            "ar_shape": np.full(len(pairs), None, object),
        }

    def set(self, rows: Index, columns: Columns) -> None:
        for name, values in columns.items():
            self._columns[name][rows] = values

    def remark(self, row: int, sentence: str) -> None:
        self._columns["message"][row] = f"{self._columns['message'][row]} {sentence}".strip()

    def fail(self, rows: Index, error: DataError) -> None:
        self._columns["status"][rows], self._columns["message"][rows] = error.status, str(error)
        self.advance(len(rows))

    def record(self, rows: Index, fitted: Fitted) -> None:
        status = np.asarray(fitted.solved.status)
        self.set(rows, {"status": _LABELS[status], "iterations": np.asarray(fitted.solved.iterations)})
        self.set(rows[status != Status.OK], {"message": _EXPLANATIONS[status[status != Status.OK]]})
        rows, fitted = rows[fitted.succeeded], fitted.take(fitted.succeeded)
        for which, columns in infer(fitted):
            remarks = columns.pop("remark")
            for i in np.flatnonzero(remarks):
                self.remark(rows[which[i]], remarks[i])
            self.set(rows[which], columns)
        if self.instrument_rows is not None:
            self.instrument_rows += instrument_rows(fitted, rows)

    def frame(self, attrs: dict[Any, Any], qvalue_test: str = "wald") -> pd.DataFrame:
        columns = {
            **self._columns,
            "exposure": np.array([item.exposure for item in self.pairs.exposures], object)[self.pairs.exposure_of],
            "outcome": np.array(self.pairs.outcomes, object)[self.pairs.outcome_of],
            **dict(zip(COUNTS, self.counts.T, strict=True)),
            **wald(self._columns["estimate"], self._columns["se"]),
            "weak": self._columns["f_stat"] < WEAK,
        }
        columns["qvalue"] = qvalues(columns[TESTS[qvalue_test]])
        frame = pd.DataFrame({name: columns[name] for name in self._names})
        frame.attrs = {**attrs, "notes": [*self.pairs.notes, *attrs["notes"]], "qvalue_test": qvalue_test}
        return frame
