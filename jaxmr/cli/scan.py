"""`jaxmr scan`."""

import argparse
import re
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from jaxmr.batch.request import Request
from jaxmr.batch.scanning import Options, Scanned, require_dask, run_scan
from jaxmr.cli.inputs import Inputs
from jaxmr.cli.outputs import say
from jaxmr.errors import DataError, counted
from jaxmr.io.dataset import Dataset
from jaxmr.io.overview import Overview
from jaxmr.io.record import write_recorded
from jaxmr.io.shards import shard_entry
from jaxmr.mr.pairs import Pairs
from jaxmr.results.columns import WEAK

_PAIRS_HELD = 20_000  # more than these wait on disk, and are written this many at a time


def run(args: argparse.Namespace) -> None:
    shard, inputs, overview = _shard(args), Inputs(args), Overview()
    asked = inputs.names.columns(args.exposures, "exposure"), inputs.names.columns(args.outcomes, "outcome")
    with ExitStack() as stack:
        given = {**vars(args), "per_instrument": bool(args.per_instrument), "progress": True, "shard": shard}

        def call(dataset: Dataset, request: Request, pairs: Pairs) -> Scanned:
            if args.scheduler:
                given["client"] = stack.enter_context(_connect(args.scheduler))
            if len(pairs) > _PAIRS_HELD and not args.checkpoint:
                given["scratch"] = Path(stack.enter_context(TemporaryDirectory(".partial", ".", args.out.parent)))
            return run_scan(dataset, request, pairs, Options.of(given))

        _write(inputs.run(call, *asked), [args.out, *filter(None, [args.per_instrument])], inputs, overview)
    say(overview.attrs["notes"])
    if not (overview.statuses["ok"] or shard):
        first = next(iter(overview.first_message.values()))
        raise DataError(f"No pair could be fitted; {args.out} gives each reason. The first: {first}")
    say(summary(overview, args.out))
    if shard:
        say([f"This is shard {args.shard}, so it has no q-values. `jaxmr merge` computes them over all the shards."])
    if args.report:
        from jaxmr.cli.report import write_report  # late, because Matplotlib is slow to import

        write_report(args.out, args.report)


def _write(scanned: Scanned, paths: list[Path], inputs: Inputs, overview: Overview) -> None:
    def pieces() -> Iterator[list[pd.DataFrame]]:
        for results, by_instrument in scanned.tables(_PAIRS_HELD):
            overview.add(results)
            yield [results] if by_instrument is None else [results, by_instrument]

    def record(i: int, written: Path) -> dict[str, Any]:
        if not (shard := scanned.options.shard):
            return inputs.record(overview)
        entry = shard_entry(shard, scanned.identity, ("pairs", "instruments")[i], written)
        return inputs.record(overview) | {"shard": entry}

    write_recorded(paths, pieces(), record)


def _shard(args: argparse.Namespace) -> tuple[int, int] | None:
    if args.shard is None:
        return None
    if not ((match := re.fullmatch(r"(\d+)/(\d+)", args.shard)) and 1 <= int(match[1]) <= int(match[2])):
        raise DataError(f"--shard must be I/N, with I from 1 to N, as in 3/10; but it is {args.shard!r}.")
    if args.report:
        raise DataError("A report needs the whole scan. Merge the shards, and then run `jaxmr report`.")
    return int(match[1]), int(match[2])


def _connect(address: str) -> Any:
    client = require_dask().Client
    try:
        return client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DataError(f"No Dask scheduler answers at {address!r} ({error}). Check --scheduler.") from None


def summary(overview: Overview, out: Path) -> list[str]:
    statuses, first = overview.statuses, overview.first_message
    lines = [f"Fitted {statuses['ok']:,} of {counted(statuses.total(), 'pair')}; wrote {out}."]
    for status, count in statuses.items():
        if status != "ok":
            lines.append(f"{counted(count, 'pair')} failed ({status}). The first: {first[status]}")
    if overview.remarks:
        lines.append(f"{counted(overview.remarks, 'fitted pair has', 'fitted pairs have')} a message: {first['ok']}")
    if overview.weak:
        lines.append(
            f"{counted(overview.weak, 'pair has', 'pairs have')} weak instruments (f_stat below {WEAK:g}). For those, "
            "report ar_pvalue, ar_low and ar_high."
        )
    return lines
