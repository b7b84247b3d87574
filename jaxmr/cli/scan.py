"""`jaxmr scan`."""

import argparse
from functools import partial

import pandas as pd

from jaxmr.batch.scan import scan_tables
from jaxmr.cli.inputs import Inputs, say
from jaxmr.errors import DataError, counted
from jaxmr.results.columns import WEAK


def run(args: argparse.Namespace) -> pd.DataFrame:
    inputs = Inputs(args)
    asked = inputs.names.columns(args.exposures, "exposure"), inputs.names.columns(args.outcomes, "outcome")
    wanted = {key: getattr(args, key) for key in ("qvalue_test", "diagnostics")}
    call = partial(scan_tables, **wanted, per_instrument=bool(args.per_instrument), progress=True)
    results, by_instrument = inputs.run(call, *asked)
    inputs.write(
        {args.out: results, **({} if by_instrument is None else {args.per_instrument: by_instrument})}, results
    )
    say(results.attrs["notes"])
    if not (results["status"] == "ok").any():
        raise DataError(f"No pair could be fitted; {args.out} gives each reason. The first: {results['message'][0]}")
    say(_summary(results, args))
    if args.report:
        from jaxmr.cli.report import write_report  # late, because Matplotlib is slow to import

        write_report(args.out, args.report)
    return results


def _summary(results: pd.DataFrame, args: argparse.Namespace) -> list[str]:
    ok = results["status"] == "ok"
    lines = [f"Fitted {ok.sum():,} of {counted(len(results), 'pair')}; wrote {args.out}."]
    for status, rows in results[~ok].groupby("status", sort=False):
        lines.append(f"{counted(len(rows), 'pair')} failed ({status}). The first: {rows['message'].iloc[0]}")
    if len(remarks := results["message"][ok & (results["message"] != "")]):
        lines.append(f"{counted(len(remarks), 'fitted pair has', 'fitted pairs have')} a message: {remarks.iloc[0]}")
    if weak := int(sum(results.get("weak", []))):
        lines.append(
            f"{counted(weak, 'pair has', 'pairs have')} weak instruments (f_stat below {WEAK:g}). For those, report "
            "ar_pvalue, ar_low and ar_high."
        )
    return lines
