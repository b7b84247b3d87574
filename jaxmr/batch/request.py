"""The checks that `fit` and `scan` share, on what would spoil the whole call."""

from numbers import Integral, Real
from typing import Any

from jaxmr.batch.pairs import Names, Pairs, name_list
from jaxmr.cohort.assay import Assay, check_assay
from jaxmr.cohort.cohort import Cohort
from jaxmr.cohort.table import Table
from jaxmr.errors import DataError, suggestion
from jaxmr.exposure.solve import SOLVERS, Settings


def open_cohort(
    source: Any, pairs: Pairs, covariates: Names | None, categorical: Names | None, assay: Assay | None
) -> Cohort:
    table, assay = Table.of(source), assay or Assay()
    adjusted, factors = name_list(covariates, "covariate"), name_list(categorical, "categorical")
    exposures = [item.exposure for item in pairs.exposures]
    table.require(exposures, "exposure")
    table.require(pairs.outcomes, "outcome")
    table.require((name for item in pairs.exposures for name in item.instruments), "instrument")
    table.require(adjusted, "covariate")
    if stray := [name for name in factors if name not in adjusted]:
        raise DataError(f"{stray[0]!r} is declared categorical but is not among the covariates. Add it there.")
    if not table.n_rows:
        raise DataError(f"There are no rows in {table.label}.")
    if not isinstance(assay, Assay):
        raise TypeError(f"`assay` must be a jaxmr.Assay, not {type(assay).__name__}.")
    check_assay(assay, table, exposures)
    return Cohort(table, adjusted, factors, assay)


def solver_settings(solver: str, tolerance: float | None, max_iterations: int | None) -> Settings:
    if solver not in SOLVERS:
        raise DataError(f"There is no solver {solver!r}. {suggestion(str(solver), SOLVERS)}")
    tolerance = SOLVERS[solver].tolerance if tolerance is None else tolerance
    max_iterations = SOLVERS[solver].max_iterations if max_iterations is None else max_iterations
    if not (isinstance(tolerance, Real) and 0 < float(tolerance) <= 0.01):
        raise DataError(f"The tolerance must be above 0 and at most 0.01, but it is {tolerance!r}.")
    if not (isinstance(max_iterations, Integral) and 0 < int(max_iterations) < 2**31):
        raise DataError(f"max_iterations must be a positive whole number, but it is {max_iterations!r}.")
    return Settings(solver, float(tolerance), int(max_iterations))
