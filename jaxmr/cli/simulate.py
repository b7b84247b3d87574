"""`jaxmr simulate`."""

import argparse

from jaxmr.cli.cache import use_compile_cache
from jaxmr.cli.parser import keywords
from jaxmr.io.output import check_output, write_table
from jaxmr.simulate.replicates import study

_SHOWN = ["gamma", "rho", "lower", "method", "bias", "bias_mc", "sd", "mean_se", "coverage", "rejection", "converged"]


def run(args: argparse.Namespace) -> None:
    if args.out:
        check_output(args.out, [])
    use_compile_cache()
    results = study(**keywords(args), progress=True)
    if args.out:
        write_table(results, args.out)
    print(results[_SHOWN].to_string(index=False, float_format="{:.4f}".format))
