"""The people of one call, and their columns in each role."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Shaped

from jaxmr.cohort.assay import Assay
from jaxmr.cohort.codes import EXACT
from jaxmr.cohort.columns import Exposure, Instrument, Outcome, standardize
from jaxmr.cohort.covariates import Covariates, read_design
from jaxmr.cohort.detection import Detector
from jaxmr.cohort.instruments import Genotyper, Variant
from jaxmr.cohort.notes import Notes
from jaxmr.cohort.outcomes import Families, families_of, has_two_values, read_binary
from jaxmr.cohort.sampling import Survey, read_sampling, read_weights
from jaxmr.cohort.suspects import Suspects
from jaxmr.cohort.table import Table
from jaxmr.cohort.transforms import normal_scores, prepare
from jaxmr.errors import counted


class Cohort:
    """Everyone who has all the covariates, and a weight that is not zero.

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
        survey: Survey = Survey(),  # noqa: B008
        family: Families = "gaussian",
        outcomes: Sequence[str] = (),
    ) -> None:
        self.table, self._assay, self._inverse_normal_outcome = table, assay, inverse_normal_outcome
        self._notes = Notes()
        for note in notes:
            self._notes.add(note)
        self._suspects = Suspects(self._notes, table.n_rows)
        self._detector = Detector(table, assay, self._notes, self._suspects)
        self._genotyper = Genotyper(table, self._notes, self._suspects)
        weights = read_weights(table, survey.weights)
        weighty = np.ones(table.n_rows, bool) if weights is None else weights != 0
        self.design = read_design(table, covariates, self._suspects, weighty)
        self.sampling = read_sampling(table, survey, weights, self.design.people, self._notes)
        self.families = families_of(family, outcomes, table, self.design.people)
        self.n = self.design.basis.shape[1]
        self._left_out = {"zero_weight": int(np.sum(~weighty)), "missing_covariate": int(weighty.sum()) - self.n}
        if factors := self.design.factors:
            coded = ", ".join(f"{name!r} ({len(factor.levels)} levels)" for name, factor in factors.items())
            self._notes.add(f"Dummy-coded: {coded}.")
        for reason, lost in self._left_out.items():
            if lost:
                self._notes.add(f"Left out for a {reason.replace('_', ' ')}: {counted(lost, 'person', 'people')}.")

    def outcome(self, name: str) -> Outcome:
        if self.families.get(name) == "binomial":
            values, case = read_binary(self.table, name, self.design.people)
            self._notes.add(f"The cases of NAMES are coded {case!r}.", name)
            return Outcome(name, np.nan_to_num(values), ~np.isnan(values), 0.0, 1.0, case)
        values = self.table.numbers(name)
        self._suspects.check_spikes(name, values)
        if has_two_values(self._keep(values)):
            self._notes.warn(
                "NAMES: an outcome with two values is fitted as continuous. For odds ratios, give family='binomial' "
                "(--family binomial), or 'auto' for a mixture of outcomes.",
                name,
            )
        values = normal_scores(values) if self._inverse_normal_outcome else values
        return Outcome(**vars(standardize(name, self._keep(values))))

    def exposure(self, name: str) -> Exposure:
        values, codes = map(self._keep, prepare(self._assay, self.table, name, *self._detector.read(name)))
        return Exposure(**vars(standardize(name, values, codes == EXACT)), codes=codes)

    def instruments(self, variants: Sequence[Variant]) -> tuple[list[Instrument], str]:
        """The columns, and what to say of variants that were dropped."""
        if not variants and self.design.outcome_only is not None:  # an association needs no predictor
            return [], ""
        found, remark = self._genotyper.read(variants)
        columns = [
            Instrument(**vars(standardize(name, self._keep(values))), alleles=alleles, are_dosages=are_dosages)
            for name, (values, alleles, are_dosages) in found.items()
        ]
        return columns, remark

    def finish(self) -> dict[str, Any]:
        """What there is to say of all the columns that were read, as the attrs of the results."""
        self._genotyper.finish()
        self._suspects.finish()
        people = {"n_kept": self.n, "left_out": self._left_out}
        return {"notes": self._notes.sentences(), **people, "dropped_variants": self._genotyper.dropped}

    def _keep(self, values: Shaped[np.ndarray, " row"]) -> Shaped[np.ndarray, " person"]:
        return values if self.n == len(values) else values[self.design.people]
