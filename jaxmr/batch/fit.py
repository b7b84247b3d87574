"""`jaxmr.fit`: a scan of one pair, which keeps every parameter and raises where a scan gives a status."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmr.batch.aside import Aside
from jaxmr.batch.block import Block, Outcomes
from jaxmr.batch.packing import batches
from jaxmr.batch.pairs import plan_pairs
from jaxmr.batch.request import Codes, open_cohort, solver_settings
from jaxmr.batch.screen import examine
from jaxmr.batch.tally import Tally
from jaxmr.cohort.assay import Assay
from jaxmr.cohort.names import Names
from jaxmr.cohort.notes import WARNING, issue_warnings
from jaxmr.engine.solution import Status
from jaxmr.errors import counted
from jaxmr.exposure.information import Information
from jaxmr.exposure.solve import Solved, solve_batch
from jaxmr.exposure.units import Units
from jaxmr.results import Fit, wald


def fit(
    table: Any,
    *,
    outcome: str,
    exposure: str,
    instruments: Any,
    covariates: Names | None = None,
    categorical: Names | None = None,
    assay: Assay | None = None,
    missing_codes: Codes | None = None,
    inverse_normal_outcome: bool = False,
    solver: str = "newton",
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> Fit:
    """Estimate the causal effect of an incomplete exposure on an outcome (Li et al. 2023).

    Args:
        table: A pandas or polars frame, an Arrow table, a mapping of arrays or a `jaxmr.io.Dataset`, with a
            row for each person. It is never modified. A person with no outcome or covariate is left out.
        outcome: A continuous column.
        exposure: A continuous column. Without an `assay`, NaN means unmeasured.
        instruments: Genotypes or scores, or an instrument table as for `scan`. A missing call takes the
            variant's mean.
        covariates: Numeric, text or pandas-categorical columns, or a formula such as
            "~ age + I(age**2) + C(centre)". An intercept is always added.
        categorical: The covariates whose numbers are labels.
        assay: How the exposure was measured, and how to prepare it.
        missing_codes: Numbers or words that mean "missing" in any column, such as -9.
        inverse_normal_outcome: Turn the outcome's ranks into normal scores.
        solver: "newton", or the paper's "em". They reach the same maximum.
        tolerance: For Newton, the last step in standard errors (1e-8). For EM, the way still to go, on the
            standardised scale (1e-10).
        max_iterations: 100 for Newton and 100,000 for EM, unless given.

    Returns:
        The fit. If the solver fails, it warns, and the fit has NaN and a `status` other than "ok".

    Raises:
        DataError: If the data cannot identify the effect, or hold a value that makes no sense.
    """
    shared = covariates, categorical, assay, missing_codes, inverse_normal_outcome, solver, tolerance, max_iterations
    result, _ = fit_with_row(table, outcome, exposure, instruments, *shared)
    issue_warnings([*result.notes, *[f"{WARNING}{exposure} on {outcome}: {result.message}"] * (result.status != "ok")])
    return result


def fit_with_row(
    table: Any,
    outcome: str,
    exposure: str,
    instruments: Any,
    covariates: Names | None,
    categorical: Names | None,
    assay: Assay | None,
    missing_codes: Codes | None,
    inverse_normal_outcome: bool,
    solver: str,
    tolerance: float | None,
    max_iterations: int | None,
) -> tuple[Fit, pd.DataFrame]:
    """The fit, and the same result as a scan would give it."""
    settings = solver_settings(solver, tolerance, max_iterations)
    pairs = plan_pairs([exposure], [outcome], instruments)
    cohort = open_cohort(table, pairs, covariates, categorical, assay, missing_codes, inverse_normal_outcome)
    y, s = cohort.outcome(pairs.outcomes[0]), cohort.exposure(pairs.exposures[0].exposure)
    g, remark = cohort.instruments(pairs.exposures[0].variants)
    block = Block(cohort.design, [s], [g], Outcomes.stack([y]), len(g))
    aside = examine(block, 0, 0)

    only, tally = np.zeros(1, int), Tally(pairs)
    ((_, problems),) = batches(block, only, only, {(0, 0): aside} if aside else {}, size=1)
    with jax.enable_x64():
        solved = jax.device_get(solve_batch(problems, settings, k=len(g), every_parameter=True))
    tally.counts[0], tally.n_instruments[0] = block.counts[0, 0], len(g)
    tally.message[0] = f"{remark} {aside.message if aside else ''}".strip()
    tally.record(only, block, only, only, solved)
    frame = tally.frame(cohort.finish())
    row: dict[Any, Any] = frame.drop(columns=["n_instruments", "qvalue"]).to_dict("records")[0]

    units, notes = Units.of(g, cohort.design, s, y), list(frame.attrs["notes"])
    if lost := cohort.n - row["n"]:
        notes.append(f"Left out for a missing outcome: {counted(lost, 'person', 'people')}.")
    row["params"], row["cov"] = _parameters(solved, units, block, aside)
    data = jax.tree.map(lambda part: part[0], problems.data)
    information = Information(solved.values[0], data, units) if row["status"] == "ok" and not aside else None
    return Fit(
        **row, instruments=tuple(column.name for column in g), notes=tuple(notes), _information=information
    ), frame


def _parameters(solved: Solved, units: Units, block: Block, aside: Aside | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every parameter and their covariance, on the user's scale, with NaN for those the data do not fix."""
    names, unknown = pd.Index(units.names), np.full(len(units.names), solved.status[0] != Status.OK)
    with np.errstate(invalid="ignore"):
        estimates, cov = units.estimates(np.asarray(solved.values[0])), units.cov(np.asarray(solved.cov[0]))
    if aside:
        unknown[block.width : -4] |= np.tile(block.design.moved_by(aside.flat), 2)
    estimates[unknown] = cov[unknown] = cov[:, unknown] = np.nan
    params = pd.DataFrame(wald(estimates, np.sqrt(np.diagonal(cov))), index=names)
    params.loc[["var_exposure", "var_outcome"], ["pvalue", "neglog10p"]] = np.nan  # zero is no hypothesis for these
    return params, pd.DataFrame(cov, index=names, columns=names)
