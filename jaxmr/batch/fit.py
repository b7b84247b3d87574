"""`jaxmr.fit`: a scan of one pair, which keeps every parameter and raises where a scan gives a status."""

import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmr.batch.aside import Aside
from jaxmr.batch.block import Block, Outcomes
from jaxmr.batch.packing import batches
from jaxmr.batch.pairs import Names, name_list, plan_pairs
from jaxmr.batch.request import open_cohort, solver_settings
from jaxmr.batch.screen import examine
from jaxmr.batch.tally import Tally
from jaxmr.cohort.assay import Assay
from jaxmr.engine.solution import Status
from jaxmr.errors import DataWarning, counted
from jaxmr.exposure.information import Information
from jaxmr.exposure.solve import Solved, solve_batch
from jaxmr.exposure.units import Units
from jaxmr.results import Fit, wald


def fit(
    table: Any,
    *,
    outcome: str,
    exposure: str,
    instruments: Names,
    covariates: Names | None = None,
    categorical: Names | None = None,
    assay: Assay | None = None,
    solver: str = "newton",
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> Fit:
    """Estimate the causal effect of an incomplete exposure on an outcome (Li et al. 2023).

    Args:
        table: A pandas or polars frame, an Arrow table or a mapping of arrays, with a row for each person.
            It is never modified. A person with no outcome or covariate is left out.
        outcome: A continuous column.
        exposure: A continuous column. Without an `assay`, NaN means unmeasured.
        instruments: Genotypes or scores. A missing call takes the variant's mean.
        covariates: Numeric, text or pandas-categorical columns. An intercept is always added.
        categorical: The covariates whose numbers are labels.
        assay: The detection limits.
        solver: "newton", or the paper's "em". They reach the same maximum.
        tolerance: For Newton, the last step in standard errors (1e-8). For EM, the way still to go, on the
            standardised scale (1e-10).
        max_iterations: 100 for Newton and 100,000 for EM, unless given.

    Returns:
        The fit. If the solver fails, it warns, and the fit has NaN and a `status` other than "ok".

    Raises:
        DataError: If the data cannot identify the effect, or hold a value that makes no sense.
    """
    settings = solver_settings(solver, tolerance, max_iterations)
    names = name_list(instruments, "instrument")
    pairs = plan_pairs([exposure], [outcome], names)
    cohort = open_cohort(table, pairs, covariates, categorical, assay)
    y, s = cohort.outcome(pairs.outcomes[0]), cohort.exposure(pairs.exposures[0].exposure)
    g = [cohort.instrument(name) for name in names]
    block = Block(cohort.design, [s], [g], Outcomes.stack([y]), len(g))
    aside = examine(block, 0, 0)

    only, tally = np.zeros(1, int), Tally(pairs)
    ((_, problems),) = batches(block, only, only, {(0, 0): aside} if aside else {}, size=1)
    with jax.enable_x64():
        solved = jax.device_get(solve_batch(problems, settings, k=len(g), every_parameter=True))
    tally.counts[0], tally.message[0] = block.counts[0, 0], aside.message if aside else ""
    tally.record(only, block, only, only, solved)
    row: dict[Any, Any] = tally.frame().drop(columns=["n_instruments", "qvalue"]).to_dict("records")[0]
    if row["status"] != "ok":
        warnings.warn(f"{exposure} on {outcome}: {row['message']}", DataWarning, stacklevel=2)

    units, notes = Units.of(g, cohort.design, s, y), cohort.notes
    if lost := cohort.n - row["n"]:
        notes.append(f"Left out for a missing outcome: {counted(lost, 'person', 'people')}.")
    params, cov = _parameters(solved, units, block, aside)
    data = jax.tree.map(lambda part: part[0], problems.data)
    information = Information(solved.values[0], data, units) if row["status"] == "ok" and not aside else None
    return Fit(**row, instruments=tuple(names), notes=tuple(notes), params=params, cov=cov, _information=information)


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
