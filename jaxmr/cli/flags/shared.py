"""Flags that several commands share."""

import argparse
from pathlib import Path
from typing import Any, Protocol

NAMES = (
    "Names are separated by spaces. A glob such as 'PC*', or @list.txt with a name on each line, stands for "
    "many, and 'FILE:*' for all the columns of one file; an exact name wins over a glob."
)
MANY: dict[str, Any] = {"nargs": "+", "action": "extend"}
NAMED: dict[str, Any] = {**MANY, "metavar": "NAME"}


class Command(Protocol):
    """Adds a command, which the module of the same name in `jaxmr.cli` runs."""

    def __call__(self, name: str, purpose: str, epilog: str | None = NAMES) -> argparse.ArgumentParser: ...


def add_files(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("files").add_argument
    add("files", type=Path, nargs="+", metavar="FILE", help="tables, vendors' exports and genotype files")
    add("--id", action="append", metavar="COLUMN", help="joins the files; repeat it for other names, or FID and IID")
    add("--min-overlap", type=float, default=0.5, metavar="SHARE", help="of IDs that must match; default: %(default)s")
    add("--missing-codes", **MANY, metavar="CODE", help="numbers or words that mean missing, in all but genotypes")
    add("--below-lod", choices=["censor", "keep"], help="for the numbers that Olink reports below the limit")
    add("--sheet", metavar="NAME", help="for a workbook or .RData file with several tables")
    add("--encoding", metavar="NAME", help="for text that is neither Unicode nor Windows-1252")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', for a file that does not show it")
