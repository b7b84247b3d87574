"""`jaxmr fit`."""

import argparse
import warnings

from jaxmr.batch.fit import fit
from jaxmr.cli.cache import use_compile_cache
from jaxmr.cli.inputs import Inputs
from jaxmr.errors import DataError, DataWarning
from jaxmr.io.output import write_table


def run(args: argparse.Namespace) -> None:
    inputs = Inputs(args)
    exposure, outcome = (
        inputs.names.column(args.exposure, "exposure"),
        inputs.names.column(args.outcome, "outcome"),
    )
    instruments = inputs.names.columns(args.instruments, "instrument") or []
    table = inputs.read([exposure, outcome, *instruments])
    use_compile_cache()
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the summary or the error says it
        result = fit(table, outcome=outcome, exposure=exposure, instruments=instruments, **inputs.keywords)
    if result.status != "ok":
        raise DataError(f"The fit of {exposure} on {outcome} failed ({result.status}). {result.message}")
    if args.out:
        write_table(result.params.reset_index(names="parameter"), args.out)
    print(result.summary())
