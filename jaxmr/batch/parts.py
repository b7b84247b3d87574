"""The finished rows of a scan, which come chunk by chunk and leave in the order asked for."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from jaxtyping import Bool, Shaped

from jaxmr.batch.block import Index
from jaxmr.batch.inference import CONFLICT, Columns
from jaxmr.cohort.notes import Entry


class Part(NamedTuple):
    rows: Index  # among the scan's pairs
    columns: dict[str, Shaped[np.ndarray, "pair method"]]
    instruments: pd.DataFrame | None  # a row for each pair and instrument, indexed by the pair's row
    notes: list[Entry]


Load = Callable[[], Part]


class Store(Protocol):
    def save(self, part: Part) -> Load: ...

    def stored(self) -> Iterator[tuple[Part, Load]]: ...


class Parts:
    """The pairs in `span`. With a store, only a few numbers for each stay in memory."""

    def __init__(self, span: range, methods: int, test: str, store: Store | None) -> None:
        self.span, self._test, self._store = span, test, store
        self.pvalues, self.conflicts = np.full((len(span), methods), np.nan), 0
        self._owner = np.full(len(span), -1, np.int32)  # the part that has each pair
        self._held: list[tuple[int, Load, list[Entry]]] = []  # each with its first pair
        for part, load in store.stored() if store else []:
            self._keep(part, load)

    @property
    def finished(self) -> int:
        return int(np.count_nonzero(self._owner >= 0))

    @property
    def notes(self) -> list[Entry]:
        """In an order that does not depend on which chunk finished first."""
        return [entry for *_, entries in sorted(self._held, key=lambda held: held[0]) for entry in entries]

    def lacks(self, rows: Index) -> Bool[np.ndarray, " pair"]:
        return self._owned(rows, self.span, -1)

    def add(self, part: Part) -> None:
        self._keep(part, self._store.save(part) if self._store else lambda: part)

    def window(self, span: range) -> tuple[Columns, list[pd.DataFrame]]:
        """These pairs' rows, with the methods of each pair together; and their instruments, indexed from 0."""
        columns: Columns = {}
        instruments = []
        for owner in np.unique(self._owner[span.start - self.span.start : span.stop - self.span.start]).tolist():
            assert owner >= 0, "a pair was never solved"
            part = self._held[owner][1]()
            own = self._owned(part.rows, span, owner)
            for name, values in part.columns.items():
                if name not in columns:
                    columns[name] = np.empty((len(span), *values.shape[1:]), values.dtype)
                columns[name][part.rows[own] - span.start] = values[own]
            if part.instruments is not None:
                found = part.instruments[self._owned(part.instruments.index.to_numpy(), span, owner)]
                instruments.append(found.set_axis(found.index - span.start))
        return {name: values.ravel() for name, values in columns.items()}, instruments

    def _owned(self, rows: Index, span: range, owner: int) -> Bool[np.ndarray, " pair"]:
        inside = (span.start <= rows) & (rows < span.stop)
        return inside & (self._owner.take(rows - self.span.start, mode="clip") == owner)

    def _keep(self, part: Part, load: Load) -> None:
        """Two runs at once may both have stored a pair. The first counts."""
        if not (new := self.lacks(part.rows)).any():
            return
        at = part.rows[new] - self.span.start
        self._owner[at], self.pvalues[at] = len(self._held), part.columns[self._test][new]
        self.conflicts += int(np.sum(part.columns["overid_pvalue"][new] < CONFLICT))
        self._held.append((int(at.min()), load, part.notes))
