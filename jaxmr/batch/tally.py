"""A scan's results as they come in."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmr.batch.block import Block, Index
from jaxmr.batch.pairs import Pairs
from jaxmr.engine.solution import Status
from jaxmr.errors import DataError
from jaxmr.exposure.solve import Solved
from jaxmr.results import COUNTS, SCAN_COLUMNS, qvalues, wald

_LABELS = np.array([status.label for status in Status], object)
_EXPLANATIONS = np.array([status.explanation for status in Status], object)


class Tally:
    """A row for each pair. `advance` hears how many more are finished."""

    def __init__(self, pairs: Pairs, advance: Callable[[int], object] = bool) -> None:
        self.pairs, self._advance = pairs, advance
        self.counts = np.zeros((len(pairs), len(COUNTS)), np.int64)
        self.message = np.full(len(pairs), "", object)
        self._status = np.full(len(pairs), "", object)
        self._iterations = np.zeros(len(pairs), np.int64)
        self._numbers = np.full((len(pairs), 5), np.nan)
        self.n_instruments = np.array([item.n_instruments for item in pairs.exposures])[pairs.exposure_of]

    def fail(self, rows: Index, error: DataError) -> None:
        self._status[rows], self.message[rows] = error.status, str(error)
        self._advance(len(rows))

    def record(self, rows: Index, block: Block, e: Index, o: Index, solved: Solved) -> None:
        """Take the first of a batch's results, whose last reported values are gamma's and rho's."""
        found = Solved(*(part[: len(rows)] for part in jax.device_get(solved)))
        ok = found.status == Status.OK
        self._status[rows], self._iterations[rows] = _LABELS[found.status], found.iterations
        self.message[rows[~ok]] = _EXPLANATIONS[found.status[~ok]]

        rows, found = rows[ok], Solved(*(part[ok] for part in found))
        s = np.array([block.exposures[i].scale for i in e[ok]])
        y = np.array([block.outcomes.columns[i].scale for i in o[ok]])
        gamma = max(0, found.values.shape[1] - 4)
        loglik = found.loglik - self.counts[rows, 0] * np.log(y) - self.counts[rows, 1] * np.log(s)
        estimate, se = y / s * found.values[:, gamma], y / s * np.sqrt(found.cov[:, gamma, gamma])
        self._numbers[rows] = np.c_[
            estimate, se, found.strength / self.n_instruments[rows], found.values[:, -1], loglik
        ]
        self._advance(len(ok))

    def frame(self, attrs: dict[Any, Any]) -> pd.DataFrame:
        estimate, se, f_stat, rho, loglik = self._numbers.T
        test = wald(estimate, se)
        columns = {
            "exposure": np.array([item.exposure for item in self.pairs.exposures], object)[self.pairs.exposure_of],
            "outcome": np.array(self.pairs.outcomes, object)[self.pairs.outcome_of],
            "n_instruments": self.n_instruments,
            **dict(zip(COUNTS, self.counts.T, strict=True)),
            **test,
            "qvalue": qvalues(test["pvalue"]),
            "f_stat": f_stat,
            "rho": rho,
            "loglik": loglik,
            "iterations": self._iterations,
            "status": self._status,
            "message": self.message,
        }
        frame = pd.DataFrame({name: columns[name] for name in SCAN_COLUMNS})
        frame.attrs = {**attrs, "notes": [*self.pairs.notes, *attrs["notes"]]}
        return frame
