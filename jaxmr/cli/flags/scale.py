"""The flags for large scans, and the command `merge`."""

import argparse
from pathlib import Path

from jaxmr.cli.flags.shared import Command


def add_scale(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("large scans").add_argument
    add("--memory", default="2GB", metavar="SIZE", help="the budget for working arrays; default: %(default)s")
    add("--threads", type=int, metavar="N", help="chunks to solve at once; default: enough for every core or device")
    add("--checkpoint", type=Path, metavar="DIR", help="keep finished chunks here, so that the same command resumes")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster, whose workers then solve the chunks")
    add("--shard", metavar="I/N", help="run only part I of N, counted from 1; `jaxmr merge` joins the parts")


def add_commands(command: Command) -> None:
    merge = command("merge", "join the shards of a scan, and compute q-values over them all", None)
    merge.add_argument("shards", type=Path, nargs="+", metavar="SHARD", help="the file that each shard wrote")
    merge.add_argument("--out", type=Path, required=True, metavar="FILE", help="the results: .tsv, .csv or .parquet")
