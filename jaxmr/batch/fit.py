"""`jaxmr.fit`: a scan of one pair, which keeps every parameter and raises where a scan gives a status."""

from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from jaxmr.batch.aside import Aside
from jaxmr.batch.block import Block, Slab
from jaxmr.batch.details import PairDetails
from jaxmr.batch.imputation import impute
from jaxmr.batch.inference import CONFLICT
from jaxmr.batch.request import Request
from jaxmr.batch.screen import check_sandwich, examine
from jaxmr.batch.solving import block_to_solve, solve_pairs
from jaxmr.batch.tally import Tally, as_frame, describe
from jaxmr.cohort.assay import Assay
from jaxmr.cohort.names import Codes, Names
from jaxmr.cohort.notes import issue_warnings
from jaxmr.cohort.outcomes import Families
from jaxmr.engine.solution import Status
from jaxmr.errors import DataError, counted
from jaxmr.exposure.comparison import IMPUTATIONS
from jaxmr.exposure.solved import Output, Solved
from jaxmr.exposure.units import Units
from jaxmr.mr.pairs import Pairs, plan_pairs
from jaxmr.results.fit import Fit
from jaxmr.results.pvalues import wald


def fit(
    table: Any,
    *,
    outcome: str,
    exposure: str,
    instruments: Any,
    covariates: Names | None = None,
    categorical: Names | None = None,
    assay: Assay | None = None,
    family: Families = "gaussian",
    missing_codes: Codes | None = None,
    inverse_normal_outcome: bool = False,
    weights: str | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    robust: bool = False,
    method: str = "mle",
    seed: int = 0,
    solver: str = "newton",
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> Fit:
    """Estimate the causal effect of an incomplete exposure on an outcome (Li et al. 2023).

    Args:
        table: A pandas or polars frame, an Arrow table, a mapping of arrays or a `jaxmr.io.Dataset`, with a
            row for each person. It is never modified. A person with no outcome or covariate is left out.
        outcome: A continuous or binary column.
        exposure: A continuous column. Without an `assay`, NaN means unmeasured.
        instruments: Genotypes or scores, or an instrument table as for `scan`. A missing call takes the
            variant's mean.
        covariates: Numeric, text or pandas-categorical columns, or a formula such as
            "~ age + I(age**2) + C(centre)". An intercept is always added.
        categorical: The covariates whose numbers are labels.
        assay: How the exposure was measured, and how to prepare it.
        family: "gaussian"; "binomial", for a log odds ratio; or "auto", which is binomial for two values.
        missing_codes: Numbers or words that mean "missing" in any column, such as -9.
        inverse_normal_outcome: Turn a continuous outcome's ranks into normal scores.
        weights: A column of survey weights. Their scale does not matter, and 0 leaves a person out.
        cluster: A column of households or sampling units, within which people may be correlated.
        strata: A column of the strata in which clusters or people were sampled.
        robust: Take standard errors from the sandwich. Each of the three above implies it.
        method: "mle"; or for comparison, "complete_case", "limit", "midpoint" or "multiple_imputation".
        seed: For multiple imputation.
        solver: "newton", or the paper's "em". They reach the same maximum.
        tolerance: For Newton, the last step in standard errors (1e-8). For EM, the way still to go, on the
            standardised scale (1e-10).
        max_iterations: 100 for Newton and 100,000 for EM, unless given.

    Returns:
        The fit. If the solver fails, it warns, and the fit has NaN and a `status` other than "ok".

    Raises:
        DataError: If the data cannot identify the effect, or hold a value that makes no sense.
    """
    request = Request.of(locals())
    result, _ = fit_with_row(table, request, plan_pairs([exposure], [outcome], instruments))
    issue_warnings(result._warnings())
    return result


def fit_with_row(table: Any, request: Request, pairs: Pairs) -> tuple[Fit, pd.DataFrame]:
    """The fit of the one pair, and the same result as a scan would give it."""
    if len(request.methods) > 1:
        raise DataError("The method 'all' is for a scan. Choose one method, or call `scan` for this pair.")
    settings, cohort = request.settings, request.open(table, pairs)
    y, s = cohort.outcome(pairs.outcomes[0]), cohort.exposure(pairs.exposures[0].exposure)
    g, remark = cohort.instruments(pairs.exposures[0].variants)
    observed = Block(Slab(cohort.design, cohort.sampling, [y]), [s], [g], len(g))
    block, output = block_to_solve(observed, request.method), Output(every_parameter=True, linear=True)
    aside = examine(block, 0, 0)

    only, tally, asides = np.zeros(1, int), Tally(pairs), {(0, 0): aside} if aside else {}
    tally.begin(only, observed if request.imputes else block, only, only)
    for sentence in (remark, aside.message if aside else "", check_sandwich(block, 0, 0)):
        tally.remark(0, sentence)
    ((_, fitted, problems),) = solve_pairs(block, only, only, asides, settings, output)
    if fitted.errors:
        raise fitted.errors[0, 0]
    fitted = impute(observed, fitted, settings, output, request.seed) if request.imputes else fitted
    tally.record(only, fitted)
    columns = tally.finish(cohort.families[y.name], request.method)
    attrs = describe(cohort, pairs, int(columns["overid_pvalue"][0] < CONFLICT))
    frame = as_frame({**columns, "qvalue": columns["pvalue"]}, request.association, attrs)
    row: dict[Any, Any] = frame.to_dict("records")[0]

    units, notes = Units.of(g, cohort.design, s, y, block.model.family), list(frame.attrs["notes"])
    if lost := cohort.n - int(observed.counts[0, 0, 0]):
        notes.append(f"Left out for a missing outcome: {counted(lost, 'person', 'people')}.")
    row["params"], row["cov"] = _parameters(fitted.solved, units, block, aside)
    labels = cohort.table.series(y.name).index[cohort.design.people]
    if row["status"] == "ok" and not request.imputes:
        row["_details"] = PairDetails(fitted, problems, units, labels, frame)
    row["predictors" if request.association else "instruments"] = tuple(column.name for column in g)
    return Fit(**{field.name: row[field.name] for field in fields(Fit) if field.name in row}, notes=tuple(notes)), frame


def _parameters(solved: Solved, units: Units, block: Block, aside: Aside | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every parameter and their covariance, on the user's scale, with NaN for those the data do not fix."""
    names, unknown = pd.Index(units.names), np.full(len(units.names), solved.status[0] != Status.OK)
    with np.errstate(invalid="ignore"):
        estimates, cov = units.estimates(np.asarray(solved.values[0])), units.cov(np.asarray(solved.cov[0]))
    if aside:
        moved = block.design.moved_by(aside.flat), block.design.moved_by(np.c_[aside.flat, aside.absent])
        unknown[block.width : block.model.gamma] |= np.concatenate(moved)
    used = block.model.estimated(len(names))
    unknown |= ~used
    estimates[unknown] = cov[unknown] = cov[:, unknown] = np.nan
    df = (
        None if solved.df is None else np.where(names == "gamma", solved.df[0], IMPUTATIONS - 1)
    )  # the least there can be
    params = pd.DataFrame(wald(estimates, np.sqrt(np.diagonal(cov)), df), index=names)[used]
    params.loc[params.index.str.startswith("var_"), ["pvalue", "neglog10p"]] = np.nan  # zero is no hypothesis for these
    return params, pd.DataFrame(cov, index=names, columns=names).loc[used, used]
