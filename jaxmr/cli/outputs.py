"""What every model's command prints, writes and draws."""

import argparse
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxmr.errors import DataError, counted
from jaxmr.files import replacing
from jaxmr.io.dataset import Dataset
from jaxmr.io.output import check_output, check_plot
from jaxmr.io.overview import Overview
from jaxmr.io.record import record_path, run_record, write_recorded
from jaxmr.results.estimates import Estimates


def say(lines: Iterable[str]) -> None:
    for line in lines:
        print(line, file=sys.stderr)


def require_ok(fit: Estimates) -> None:
    """The notes may say why it failed."""
    if fit.status != "ok":
        say(fit.notes)
        fit._require_ok()


def failures(results: pd.DataFrame, noun: str) -> list[str]:
    failed = results[results["status"] != "ok"].groupby("status", sort=False)
    return [f"{counted(len(own), noun)} failed ({key}). The first: {own['message'].iloc[0]}" for key, own in failed]


def check_outputs(
    args: argparse.Namespace, inputs: Sequence[Path], tables: Sequence[str], plots: Sequence[str] = ()
) -> None:
    """Raise now, before the work, if the files of these flags should not or could not be written."""
    written, drawn = ([path for key in keys if (path := getattr(args, key, None))] for keys in (tables, plots))
    if len({path.resolve() for path in written + drawn}) < len(written + drawn):
        raise DataError("Two outputs have the same name. Give each its own.")
    for path in written:
        check_output(path, inputs, record_path(path))
    for path in drawn:
        check_plot(path, inputs)


def overview(rows: pd.DataFrame, outcome: str, notes: Sequence[str], n: int, left_out: dict[str, int]) -> Overview:
    """For fits of one outcome in the same `n` people. `rows` has the status and message of each."""
    rows = rows[["status", "message"]].assign(outcome=outcome, n=n)
    rows.attrs = {"notes": list(notes), "n_kept": n, "left_out": left_out, "dropped_variants": {}}
    return Overview(rows)


def statuses(*fits: Estimates) -> pd.DataFrame:
    return pd.DataFrame([{"status": fit.status, "message": fit.message} for fit in fits])


def write(
    tables: Mapping[Path, pd.DataFrame],
    args: argparse.Namespace,
    settings: dict[str, Any],
    inputs: list[Path],
    dataset: Dataset,
    results: Overview,
) -> None:
    """Write the tables, and beside each the record of the run."""
    if tables:
        record = run_record(["jaxmr", *args.argv], settings, inputs, dataset, results)
        write_recorded(list(tables), [list(tables.values())], lambda *_: record)


def draw(plot: str, result: Any, path: Path | None) -> None:
    """`plot` names a function of `jaxmr.report`."""
    if path is None:
        return
    from matplotlib.figure import Figure  # late, because it is slow to import

    from jaxmr import report

    figure = Figure((6, 4), layout="constrained")
    getattr(report, plot)(result, ax=figure.add_subplot())
    with replacing(path) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=150)
