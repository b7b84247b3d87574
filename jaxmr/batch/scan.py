"""`jaxmr.scan`."""

from typing import Any

import pandas as pd

from jaxmr.batch.pairs import plan_pairs
from jaxmr.batch.request import Codes, open_cohort, solver_settings
from jaxmr.batch.run import run
from jaxmr.batch.tally import Tally
from jaxmr.cohort.assay import Assay
from jaxmr.cohort.names import Names
from jaxmr.cohort.notes import issue_warnings
from jaxmr.progress import progress_bar


def scan(
    table: Any,
    *,
    outcomes: Names | None = None,
    exposures: Names | None = None,
    instruments: Any,
    covariates: Names | None = None,
    categorical: Names | None = None,
    assay: Assay | None = None,
    missing_codes: Codes | None = None,
    inverse_normal_outcome: bool = False,
    solver: str = "newton",
    tolerance: float | None = None,
    max_iterations: int | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Estimate the causal effect of each exposure on each outcome. See `fit` for the shared arguments.

    Args:
        outcomes: Columns. Each may be missing for different people.
        exposures: Columns; by default, all that `instruments` gives instruments of their own.
        instruments: One list for all exposures, a mapping from exposure to its list, or a table with the
            columns `exposure` and `instrument`. If that table has an `outcome` column too, it lists the pairs
            to run, and `exposures` and `outcomes` only narrow the list. If it has `weight`, and
            perhaps `effect_allele`, each exposure's variants are summed into one score.
        progress: Show a progress bar on standard error, if that is a terminal.

    Returns:
        A row for each pair, in the order asked for. A pair that cannot be fitted has NaN, a `status` other
        than "ok" and a `message`. `.attrs["notes"]` says what was done to the table.

    Raises:
        DataError: For input that spoils every pair.
    """
    settings = solver_settings(solver, tolerance, max_iterations)
    pairs = plan_pairs(exposures, outcomes, instruments)
    cohort = open_cohort(table, pairs, covariates, categorical, assay, missing_codes, inverse_normal_outcome)
    with progress_bar("pairs", len(pairs), progress) as advance:
        tally = Tally(pairs, advance)
        run(cohort, settings, tally)
    results = tally.frame(cohort.finish())
    issue_warnings(results.attrs["notes"])
    return results
