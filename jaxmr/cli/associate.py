"""`jaxmr associate`: as `fit` for one pair, and as `scan` for many."""

import argparse

from jaxmr.cli import fit, scan
from jaxmr.errors import DataError


def run(args: argparse.Namespace) -> None:
    if args.exposure and args.outcome and not (args.report or args.checkpoint or args.scheduler or args.shard):
        return fit.run(args)
    if not args.out:
        raise DataError("Name a file for the results with --out; or for one pair, give --exposure and --outcome.")
    if args.test or args.per_person:
        raise DataError("--test and --per-person are for one pair. Give --exposure and --outcome.")
    args.exposures = [args.exposure] if args.exposure else args.exposures
    args.outcomes = [args.outcome] if args.outcome else args.outcomes
    scan.run(args)
