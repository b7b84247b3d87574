"""The results of some pairs, as they come in."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmr.batch.block import Block, Index
from jaxmr.batch.fitted import Fitted
from jaxmr.batch.inference import Columns, infer
from jaxmr.batch.per_instrument import instrument_rows
from jaxmr.cohort.cohort import Cohort
from jaxmr.cohort.notes import WARNING
from jaxmr.engine.solution import Status
from jaxmr.errors import DataError, counted
from jaxmr.exposure.models import BINOMIAL
from jaxmr.mr.pairs import Pairs
from jaxmr.results.columns import COUNTS, DIAGNOSTICS, ONLY_WITH_INSTRUMENTS, SCAN_COLUMNS, WEAK
from jaxmr.results.pvalues import wald

_LABELS = np.array([status.label for status in Status], object)
_EXPLANATIONS = np.array([status.explanation for status in Status], object)


class Tally:
    """A row for each pair."""

    def __init__(self, pairs: Pairs, *, diagnostics: bool = False, per_instrument: bool = False) -> None:
        self.pairs = pairs
        self._instrument_rows: list[pd.DataFrame] | None = [] if per_instrument else None
        self.counts = np.zeros((len(pairs), len(COUNTS)), np.int64)
        self._names = [*SCAN_COLUMNS, *DIAGNOSTICS * diagnostics]
        self._columns: Columns = {
            **{name: np.full(len(pairs), np.nan) for name in self._names},
            **{name: np.full(len(pairs), "", object) for name in ("status", "message")},
            "n_instruments": np.array([item.n_instruments for item in pairs.exposures])[pairs.exposure_of],
            "df": np.full(len(pairs), np.inf),
            "iterations": np.zeros(len(pairs), np.int64),
            **{name: np.full(len(pairs), None, object) for name in ("ar_shape", "case")},
        }

    def set(self, rows: Index, columns: Columns) -> None:
        for name, values in columns.items():
            self._columns[name][rows] = values

    def remark(self, row: int, sentence: str) -> None:
        self._columns["message"][row] = f"{self._columns['message'][row]} {sentence}".strip()

    def fail(self, rows: Index, error: DataError) -> None:
        self._columns["status"][rows], self._columns["message"][rows] = error.status, str(error)

    def begin(self, rows: Index, block: Block, e: Index, o: Index) -> None:
        """Take what is known of these pairs before they are solved."""
        self.counts[rows] = block.counts[e, o]
        self.set(rows, {"n_instruments": block.n_instruments[e]})
        if block.model.family == BINOMIAL:
            cases = np.array([column.case for column in block.outcomes.columns], object)
            counts = [block.outcomes.values[j] @ block.known(i, j) for i, j in zip(e, o, strict=True)]
            self.set(rows, {"case": cases[o], "n_cases": np.array(counts)})

    def record(self, rows: Index, fitted: Fitted) -> None:
        status = np.asarray(fitted.solved.status)
        self.set(rows, {"status": _LABELS[status], "iterations": np.asarray(fitted.solved.iterations)})
        self.set(rows[status != Status.OK], {"message": _EXPLANATIONS[status[status != Status.OK]]})
        for (e, o), error in fitted.errors.items():
            self.fail(rows[(fitted.e == e) & (fitted.o == o)], error)
        rows, fitted = rows[fitted.succeeded], fitted.take(fitted.succeeded)
        for which, columns in infer(fitted):
            remarks = columns.pop("remark", np.empty(0))
            for i in np.flatnonzero(remarks):
                self.remark(rows[which[i]], remarks[i])
            self.set(rows[which], columns)
        if self._instrument_rows is not None:
            self._instrument_rows += instrument_rows(fitted, rows)

    def instruments(self, rows: Index) -> pd.DataFrame | None:
        """If any were asked for and fitted: indexed by `rows`, which has an entry for each pair."""
        if not self._instrument_rows:
            return None
        frame = pd.concat(self._instrument_rows)
        return frame.set_axis(rows[frame.index])

    def finish(self, family: str, method: str) -> Columns:
        """Every column, though the q-values are NaN."""
        pairs = self.pairs
        columns = {
            **self._columns,
            "exposure": np.array([item.exposure for item in pairs.exposures], object)[pairs.exposure_of],
            "outcome": np.array(pairs.outcomes, object)[pairs.outcome_of],
            **dict(zip(COUNTS, self.counts.T, strict=True)),
            **wald(self._columns["estimate"], self._columns["se"], self._columns["df"]),
            "weak": self._columns["f_stat"] < WEAK,
            "method": np.full(len(pairs), method, object),
            "family": np.full(len(pairs), family, object),
        }
        if family == BINOMIAL.name:
            with np.errstate(over="ignore"):
                for name, log in [("odds_ratio", "estimate"), ("or_low", "ci_low"), ("or_high", "ci_high")]:
                    columns[name] = np.exp(columns[log])
        return {name: columns[name] for name in self._names}


def as_frame(columns: Columns, association: bool, attrs: dict[str, Any]) -> pd.DataFrame:
    if association:
        kept = (name for name in columns if name not in ONLY_WITH_INSTRUMENTS)
        columns = {"n_predictors" if name == "n_instruments" else name: columns[name] for name in kept}
    frame = pd.DataFrame(columns)
    frame.attrs = attrs  # type: ignore[assignment]
    return frame


def describe(cohort: Cohort, pairs: Pairs, conflicts: int, qvalue_test: str = "wald") -> dict[str, Any]:
    """The results' attrs. `conflicts` counts the pairs whose overid_pvalue is below `CONFLICT`."""
    attrs = cohort.finish()
    if conflicts and cohort.design.outcome_only is not None:
        attrs["notes"].append(
            f"{WARNING}In {counted(conflicts, 'pair')}, a predictor or an outcome covariate seems to belong in "
            "both regressions (see overid_pvalue). Make it a covariate."
        )
    return dict(attrs, notes=[*pairs.notes, *attrs["notes"]], qvalue_test=qvalue_test)
