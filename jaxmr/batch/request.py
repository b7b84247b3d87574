"""The checks that `fit` and `scan` share, on what would spoil the whole call."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from jaxmr.checks import flag, whole
from jaxmr.cohort import cells
from jaxmr.cohort.assay import Assay, check_assay
from jaxmr.cohort.cohort import Cohort
from jaxmr.cohort.covariates import Covariates
from jaxmr.cohort.names import Codes, Names, code_list
from jaxmr.cohort.outcomes import Families
from jaxmr.cohort.sampling import Survey
from jaxmr.cohort.table import Table
from jaxmr.errors import DataError, listing, suggestion
from jaxmr.exposure.comparison import METHODS
from jaxmr.exposure.solved import SOLVERS, Settings
from jaxmr.mr.pairs import Pairs, require_variants


@dataclass(frozen=True, kw_only=True)
class Request:
    """The keywords that `fit`, `scan` and `associate` share."""

    covariates: Names | None
    categorical: Names | None
    assay: Assay | None
    missing_codes: Codes | None
    inverse_normal_outcome: bool
    weights: str | None
    cluster: str | None
    strata: str | None
    robust: bool
    solver: str
    tolerance: float | None
    max_iterations: int | None
    family: Families
    association: bool = False
    outcome_covariates: Names | None = None
    method: str = "mle"
    seed: int = 0

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Request":
        """From a function's `locals()`."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls) if field.name in arguments})

    @property
    def survey(self) -> Survey:
        for name in ("weights", "cluster", "strata"):
            if not isinstance(getattr(self, name), str | None):
                raise DataError(f"`{name}` must be the name of a column. Add the values to the table, and name them.")
        return Survey(self.weights, self.cluster, self.strata, flag(self.robust, "robust"))

    @property
    def adjustment(self) -> Covariates:
        return Covariates.of(self.categorical, self.covariates, *[self.outcome_covariates] * self.association)

    @property
    def settings(self) -> Settings:
        return _solver_settings(self.solver, self.tolerance, self.max_iterations)

    def open(self, source: Any, pairs: Pairs) -> Cohort:
        table, assay = Table.of(source), self.assay or Assay()
        adjusted, survey = self.adjustment, self.survey
        if not isinstance(assay, Assay):
            raise TypeError(f"`assay` must be a jaxmr.Assay, not {type(assay).__name__}.")
        table.require(pairs.exposure_names, "exposure")
        table.require(pairs.outcomes, "outcome")
        require_variants(table, pairs, "predictor" if self.association else "instrument")
        table.require(adjusted.columns, "covariate")
        for name, role in survey.columns.items():
            table.require([name], role)
        if not table.n_rows:
            raise DataError(f"There are no rows in {table.label}.")
        notes = check_assay(assay, table, pairs.exposure_names)
        table = table.with_missing(_codes(self.missing_codes, assay))
        if (self.imputes or self.method == "midpoint") and not (assay.log or assay.inverse_normal):
            notes.append("The mid-point is the limit less log 2, which supposes that the exposures are logarithms.")
        cohort = Cohort(table, adjusted, assay, self.inverse_normal_outcome, notes, survey, self.family, pairs.outcomes)
        self._check_method(survey, cohort.families)
        return cohort

    @property
    def methods(self) -> tuple[str, ...]:
        if str(self.method) not in (*METHODS, "all"):
            raise DataError(f"The method must be one of {listing(METHODS)}, or for a scan 'all'; not {self.method!r}.")
        return tuple(METHODS) if self.method == "all" else (self.method,)

    @property
    def imputes(self) -> bool:
        return "multiple_imputation" in self.methods

    def _check_method(self, survey: Survey, families: dict[str, str]) -> None:
        whole(self.seed, "seed", 0)
        if self.imputes and (survey.robust or survey.columns or "binomial" in families.values()):
            raise DataError("Multiple imputation is for continuous outcomes, with no sandwich. Choose another method.")


def _codes(given: Codes | None, assay: Assay) -> list[str]:
    codes = code_list(given)
    if assay.nondetect == "blank" and (blank := [code for code in codes if cells.folded(code) in cells.MISSING]):
        raise DataError(
            f"The missing-value code {blank[0]!r} is read as a blank, and so as a non-detect. Say who was assayed "
            "with assayed (--assayed) instead."
        )
    return codes


def _solver_settings(solver: str, tolerance: float | None, max_iterations: int | None) -> Settings:
    if str(solver) not in SOLVERS:
        raise DataError(f"There is no solver {solver!r}. {suggestion(str(solver), SOLVERS)}")
    tolerance = SOLVERS[solver].tolerance if tolerance is None else tolerance
    max_iterations = SOLVERS[solver].max_iterations if max_iterations is None else max_iterations
    if not (isinstance(tolerance, Real) and 0 < float(tolerance) <= 0.01):
        raise DataError(f"The tolerance must be above 0 and at most 0.01, but it is {tolerance!r}.")
    if not (isinstance(max_iterations, Integral) and 0 < int(max_iterations) < 2**31):
        raise DataError(f"max_iterations must be a positive whole number, but it is {max_iterations!r}.")
    return Settings(solver, float(tolerance), int(max_iterations))
