"""`jaxmr.scan`."""

from dataclasses import replace
from typing import Any

import pandas as pd

from jaxmr.batch.pairs import Pairs, plan_pairs
from jaxmr.batch.per_instrument import per_instrument_frame
from jaxmr.batch.request import Codes, Request
from jaxmr.batch.run import run
from jaxmr.batch.tally import Tally
from jaxmr.checks import flag
from jaxmr.cohort.assay import Assay
from jaxmr.cohort.names import Names
from jaxmr.cohort.notes import issue_warnings
from jaxmr.cohort.outcomes import Families
from jaxmr.errors import DataError, listing
from jaxmr.exposure.comparison import METHODS
from jaxmr.progress import progress_bar
from jaxmr.results.columns import TESTS


def scan(
    table: Any,
    *,
    outcomes: Names | None = None,
    exposures: Names | None = None,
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
    qvalue_test: str = "wald",
    diagnostics: bool = False,
    per_instrument: bool = False,
    method: str = "mle",
    seed: int = 0,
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
        family: As for `fit`; or a mapping from outcome to its own, where one that is left out is continuous.
        method: As for `fit`; or "all", for five rows for each pair. Each method has its own q-values.
        qvalue_test: The test behind the q-values: "wald", "ar" (Anderson-Rubin) or "lr" (likelihood ratio).
        diagnostics: Add the columns of `Fit.diagnostics`. They take a pass over every person for each pair.
        per_instrument: Return instead a row for each pair and instrument, as `Fit.per_instrument` does.
        progress: Show a progress bar on standard error, if that is a terminal.

    Returns:
        A row for each pair, in the order asked for. A pair that cannot be fitted has NaN, a `status` other
        than "ok" and a `message`. `.attrs["notes"]` says what was done to the table.

    Raises:
        DataError: For input that spoils every pair.
    """
    request, wanted = Request.of(locals()), flag(per_instrument, "per_instrument")
    results, by_instrument = scan_tables(
        table, request, plan_pairs(exposures, outcomes, instruments), qvalue_test, diagnostics, wanted, progress
    )
    issue_warnings(results.attrs["notes"])
    return results if by_instrument is None else by_instrument


def scan_tables(
    table: Any,
    request: Request,
    pairs: Pairs,
    qvalue_test: str,
    diagnostics: bool,
    per_instrument: bool,
    progress: bool,
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """A row for each pair; and if asked, a row for each pair and instrument."""
    if str(qvalue_test) not in TESTS:
        raise DataError(f"qvalue_test must be one of {listing(TESTS)}, but it is {qvalue_test!r}.")
    if request.method == "all" and not per_instrument:
        each = (replace(request, method=method) for method in METHODS)
        parts = [scan_tables(table, one, pairs, qvalue_test, diagnostics, False, progress)[0] for one in each]
        results = pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
        results.attrs = parts[-1].attrs
        return results, None
    if request.method in ("all", "multiple_imputation") and (per_instrument or qvalue_test != "wald"):
        raise DataError("Multiple imputation gives Wald's test alone, and no row for each instrument.")
    _, cohort = request.settings, request.open(table, pairs)
    if qvalue_test == "lr" and cohort.sampling.robust:
        raise DataError("With the sandwich there is no likelihood-ratio test. Choose qvalue_test 'ar' or 'wald'.")
    with progress_bar("pairs", len(pairs), progress) as advance:
        tally = Tally(pairs, advance, diagnostics=flag(diagnostics, "diagnostics"), per_instrument=per_instrument)
        run(cohort, request, tally)
    results = tally.frame(cohort, request.method, qvalue_test)
    return results, None if tally.instrument_rows is None else per_instrument_frame(results, tally.instrument_rows)
