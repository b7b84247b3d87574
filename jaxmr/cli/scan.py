"""`jaxmr scan`."""

import argparse
import sys

import pandas as pd

from jaxmr.batch.pairs import plan_pairs
from jaxmr.batch.scan import scan
from jaxmr.cli.cache import use_compile_cache
from jaxmr.cli.inputs import Inputs
from jaxmr.cohort.table import Table
from jaxmr.errors import DataError, counted
from jaxmr.io import delimited
from jaxmr.io.output import write_table
from jaxmr.results import WEAK


def run(args: argparse.Namespace) -> pd.DataFrame:
    inputs = Inputs(args)
    exposures = inputs.names.columns(args.exposures, "exposure")
    outcomes = inputs.names.columns(args.outcomes, "outcome")
    instruments: Table | list[str] | None = inputs.names.columns(args.instruments, "instrument")
    if path := args.instrument_table:
        instruments = Table(delimited.read(path, delimited.header(path), as_text=True), str(path), from_file=True)

    pairs = plan_pairs(exposures, outcomes, instruments)
    used = [
        *pairs.outcomes,
        *(name for item in pairs.exposures for name in (item.exposure, *item.instruments)),
    ]
    table = inputs.read([inputs.names.exact(name) for name in used], args.instrument_table)
    use_compile_cache()
    results = scan(
        table,
        outcomes=outcomes,
        exposures=exposures,
        instruments=instruments,
        progress=True,
        **inputs.keywords,
    )
    write_table(results, args.out)

    if not (results["status"] == "ok").any():
        raise DataError(f"No pair could be fitted; {args.out} gives each reason. The first: {results['message'][0]}")
    print(*_report(results, args), sep="\n", file=sys.stderr)
    return results


def _report(results: pd.DataFrame, args: argparse.Namespace) -> list[str]:
    ok = results["status"] == "ok"
    lines = [
        f"Fitted {ok.sum():,} of {counted(len(results), 'pair')}; wrote {args.out}.",
        *results.attrs["notes"],
    ]
    for status, rows in results[~ok].groupby("status", sort=False):
        lines.append(f"{counted(len(rows), 'pair')} failed ({status}). The first: {rows['message'].iloc[0]}")
    if len(remarks := results["message"][ok & (results["message"] != "")]):
        lines.append(f"{counted(len(remarks), 'fitted pair has', 'fitted pairs have')} a message: {remarks.iloc[0]}")
    if weak := int((results["f_stat"] < WEAK).sum()):
        lines.append(f"{counted(weak, 'pair has', 'pairs have')} weak instruments (f_stat below {WEAK:g}).")
    return lines
