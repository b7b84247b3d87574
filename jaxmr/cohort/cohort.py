"""The people of one call, and their columns in each role."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Shaped

from jaxmr.cohort.assay import Assay, read_exposure
from jaxmr.cohort.codes import EXACT
from jaxmr.cohort.columns import Column, Exposure, standardize
from jaxmr.cohort.covariates import read_design
from jaxmr.cohort.table import Table
from jaxmr.errors import DataError, counted, listing


class Cohort:
    """Everyone who has all the covariates. A column's values never depend on which others are read."""

    def __init__(self, table: Table, covariates: Sequence[str], categorical: Sequence[str], assay: Assay) -> None:
        self.table, self.assay = table, assay
        self.design = read_design(table, covariates, categorical)
        self.n = self.design.basis.shape[1]
        self._assay_notes: dict[str, None] = {}
        self._missing_calls: dict[str, int] = {}

    def outcome(self, name: str) -> Column:
        return standardize(name, self._keep(self.table.numbers(name)))

    def exposure(self, name: str) -> Exposure:
        values, codes = map(self._keep, read_exposure(self.assay, self.table, name, self._assay_notes))
        return Exposure(**vars(standardize(name, values, codes == EXACT)), codes=codes)

    def instrument(self, name: str) -> Column:
        """A missing call takes the variant's mean over the whole table."""
        values = self.table.numbers(name)
        missing = np.isnan(values)
        if missing.all():
            raise DataError(f"{self.table.where(name)} has no genotypes. Drop this instrument.", "constant_instrument")
        if missing.any():
            self._missing_calls[name] = int(missing.sum())
            values = np.where(missing, values[~missing].mean(), values)
        return standardize(name, self._keep(values))

    @property
    def notes(self) -> list[str]:
        """What was done to the columns read so far, for the user to know."""
        notes = list(self._assay_notes)
        if lost := self.table.n_rows - self.n:
            notes.append(f"Left out for a missing covariate: {counted(lost, 'person', 'people')}.")
        if calls := self._missing_calls:
            worst = sorted(calls, key=calls.__getitem__, reverse=True)
            notes.append(
                f"{counted(sum(calls.values()), 'missing genotype call')} took the variant's mean, in "
                f"{listing(worst, 3)}; {worst[0]!r} lacks {calls[worst[0]] / self.table.n_rows:.1%}."
            )
        return notes

    def _keep(self, values: Shaped[np.ndarray, " row"]) -> Shaped[np.ndarray, " person"]:
        return values if self.n == len(values) else values[self.design.people]
