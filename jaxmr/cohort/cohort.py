"""The people of one call, and their columns in each role."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Shaped

from jaxmr.cohort.assay import Assay
from jaxmr.cohort.codes import EXACT
from jaxmr.cohort.columns import Column, Exposure, standardize
from jaxmr.cohort.covariates import Covariates, read_design
from jaxmr.cohort.detection import Detector
from jaxmr.cohort.instruments import Genotyper, Variant
from jaxmr.cohort.notes import Notes
from jaxmr.cohort.suspects import Suspects
from jaxmr.cohort.table import Table
from jaxmr.cohort.transforms import normal_scores, prepare
from jaxmr.errors import counted


class Cohort:
    """Everyone who has all the covariates.

    Limits, ranks and mean genotypes come from the whole table, so a column's values never depend on which
    others are read.
    """

    def __init__(
        self,
        table: Table,
        covariates: Covariates,
        assay: Assay,
        inverse_normal_outcome: bool = False,
        notes: Sequence[str] = (),
    ) -> None:
        self.table, self._assay, self._inverse_normal_outcome = table, assay, inverse_normal_outcome
        self._notes = Notes()
        for note in notes:
            self._notes.add(note)
        self._suspects = Suspects(self._notes, table.n_rows)
        self._detector = Detector(table, assay, self._notes, self._suspects)
        self._genotyper = Genotyper(table, self._notes, self._suspects)
        self.design = read_design(table, covariates, self._suspects)
        self.n = self.design.basis.shape[1]
        if factors := self.design.factors:
            coded = ", ".join(f"{name!r} ({len(factor.levels)} levels)" for name, factor in factors.items())
            self._notes.add(f"Dummy-coded: {coded}.")
        if lost := table.n_rows - self.n:
            self._notes.add(f"Left out for a missing covariate: {counted(lost, 'person', 'people')}.")

    def outcome(self, name: str) -> Column:
        values = self.table.numbers(name)
        self._suspects.check_spikes(name, values)
        return standardize(name, self._keep(normal_scores(values) if self._inverse_normal_outcome else values))

    def exposure(self, name: str) -> Exposure:
        values, codes = map(self._keep, prepare(self._assay, self.table, name, *self._detector.read(name)))
        return Exposure(**vars(standardize(name, values, codes == EXACT)), codes=codes)

    def instruments(self, variants: Sequence[Variant]) -> tuple[list[Column], str]:
        """The columns, and what to say of variants that were dropped."""
        found, remark = self._genotyper.read(variants)
        return [standardize(name, self._keep(values)) for name, values in found.items()], remark

    def finish(self) -> dict[str, Any]:
        """What there is to say of all the columns that were read, as the attrs of the results."""
        self._genotyper.finish()
        self._suspects.finish()
        dropped = self._genotyper.dropped
        return {"notes": self._notes.sentences(), "n_with_covariates": self.n, "dropped_variants": dropped}

    def _keep(self, values: Shaped[np.ndarray, " row"]) -> Shaped[np.ndarray, " person"]:
        return values if self.n == len(values) else values[self.design.people]
