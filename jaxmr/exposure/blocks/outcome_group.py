"""What blocks share: the covariates, the sampling design, and some outcomes of one kind."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxmr.cohort.columns import Outcome
from jaxmr.cohort.covariates import Design
from jaxmr.cohort.sampling import Sampling
from jaxmr.engine.padding import aligned_zeros, room_for
from jaxmr.exposure.blocks.grams import PeopleList, SharedColumns, SharedSums, list_people, sum_shared

_PEOPLE_AT_A_TIME = 2048  # so many stay in cache while they are transposed


class OnDevice(NamedTuple):
    columns: SharedColumns
    sums: SharedSums


class OutcomeGroup:
    """Each outcome is one numeric column: a continuous outcome itself, or the residual of another kind.

    `slots` is the number of outcomes in the compiled shape.
    """

    def __init__(self, design: Design, sampling: Sampling, outcomes: Sequence[Outcome], slots: int) -> None:
        self.design = design
        self.sampling = sampling
        self.slots = slots
        self.n_people = design.basis.shape[1]
        self.room = room_for(self.n_people)
        self.weights = np.ones(self.n_people) if sampling.weights is None else sampling.weights
        self.known = np.array([outcome.known for outcome in outcomes])
        self.n_known = np.count_nonzero(self.known, axis=1)
        self.outcomes = [replace(outcome, known=known) for outcome, known in zip(outcomes, self.known, strict=True)]
        self._lock = threading.Lock()
        self._on_devices: dict[Any, OnDevice] = {}
        self._last_assayed: tuple[Int[np.ndarray, " assayed"], PeopleList] | None = None

    def __reduce__(self) -> tuple[type, tuple[Design, Sampling, Sequence[Outcome], int]]:
        """Only the columns travel to a worker."""
        return OutcomeGroup, (self.design, self.sampling, self.outcomes, self.slots)

    def on_device(self) -> OnDevice:
        """On this thread's device, to which they go once."""
        device = jax.config.jax_default_device  # type: ignore[attr-defined]
        with self._lock, jax.enable_x64():
            if device not in self._on_devices:
                columns = jax.device_put(self._padded_columns())
                self._on_devices[device] = OnDevice(columns, sum_shared(columns))
            return self._on_devices[device]

    @property
    def by_person(self) -> Float[np.ndarray, "person covariate+outcome"]:
        """The columns on the device, as NumPy sees them. JAX keeps that view, which on a CPU is no copy."""
        return np.asarray(self.on_device().columns.values)[: self.n_people]

    def list_with_outcome(self, assayed: Int[np.ndarray, " assayed"]) -> PeopleList:
        """The places, among these people, of those who have each outcome.

        The last lists are kept, since one block after another usually has the same people assayed.
        """
        last = self._last_assayed
        if last is None or not np.array_equal(last[0], assayed):
            lists = list_people(self.known.take(assayed, axis=1), self.slots, room_for(len(assayed)))
            last = self._last_assayed = assayed, lists
        return last[1]

    def _padded_columns(self) -> SharedColumns:
        n = self.n_people
        columns = [*self.design.basis, *(outcome.values for outcome in self.outcomes)]
        values = aligned_zeros(self.room, len(self.design.basis) + self.slots)
        for start in range(0, n, _PEOPLE_AT_A_TIME):
            people = slice(start, min(start + _PEOPLE_AT_A_TIME, n))
            values[people, : len(columns)] = np.array([column[people] for column in columns]).T
        known = aligned_zeros(self.slots, self.room, dtype=bool)
        known[: len(self.known), :n] = self.known
        weights = aligned_zeros(self.room)
        weights[:n] = self.weights
        return SharedColumns(values, known, weights, list_people(self.known, self.slots, self.room))  # type: ignore[arg-type]
