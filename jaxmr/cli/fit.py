"""`jaxmr fit`."""

import argparse
from functools import partial

from jaxmr.batch.fit import fit_with_row
from jaxmr.cli.inputs import Inputs
from jaxmr.errors import DataError


def run(args: argparse.Namespace) -> None:
    inputs = Inputs(args)
    exposure, outcome = inputs.names.column(args.exposure, "exposure"), inputs.names.column(args.outcome, "outcome")
    result, row = inputs.run(partial(fit_with_row, exposure=exposure, outcome=outcome), [exposure], [outcome])
    if result.status != "ok":
        raise DataError(f"The fit of {exposure} on {outcome} failed ({result.status}). {result.message}")
    if args.out:
        inputs.write(result.params.reset_index(names="parameter"), row)
    print(result.summary())
