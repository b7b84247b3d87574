"""The commands and their flags. This module imports nothing heavy."""

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

from jaxmr import __version__

_NAMES = (
    "Names are separated by spaces. A glob such as 'PC*', or @list.txt with a name on each line, stands for "
    "many; an exact name wins over a glob."
)
_MANY: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "NAME"}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)  # so that a later flag cannot break a script
        self._negative_number_matcher = re.compile(r"-\.?\d")  # -1e-3 is a limit, not a flag

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxmr: error: {message}. See `{self.prog} --help`.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxmr", description="Mendelian randomization with incomplete exposures.")
    parser.add_argument("--version", action="version", version=f"jaxmr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, epilog: str | None = _NAMES) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.", epilog=epilog)

    demo = command("demo", "simulate a cohort, scan it, and compare with the truth", None)
    demo.add_argument("--out", type=Path, default="jaxmr-demo", metavar="DIR", help="default: %(default)s")

    fit = command("fit", "estimate the effect of one exposure on one outcome")
    fit.add_argument("--exposure", required=True, metavar="NAME", help="the incomplete exposure")
    fit.add_argument("--outcome", required=True, metavar="NAME", help="a continuous outcome")
    fit.add_argument("--instruments", required=True, **_MANY, help="genotypes or scores")
    fit.add_argument("--out", type=Path, metavar="FILE", help="also write every parameter: .tsv, .csv or .parquet")
    _add_shared(fit)

    scan = command("scan", "estimate the effect of each exposure on each outcome")
    scan.add_argument("--exposures", **_MANY, help="default: those of the instrument table")
    scan.add_argument("--outcomes", **_MANY, help="needed unless the instrument table lists the pairs")
    instruments = scan.add_mutually_exclusive_group(required=True)
    instruments.add_argument("--instruments", **_MANY, help="the same for every exposure")
    instruments.add_argument(
        "--instrument-table",
        type=Path,
        metavar="FILE",
        help="columns: exposure, instrument, and optionally outcome",
    )
    scan.add_argument("--out", type=Path, required=True, metavar="FILE", help="the results: .tsv, .csv or .parquet")
    _add_shared(scan)
    return parser


def _add_shared(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="CSV or TSV, with a row for each person")
    parser.add_argument("--covariates", **_MANY, help="numbers or text; an intercept is always added")
    parser.add_argument("--categorical", **_MANY, help="the covariates whose numbers are labels")

    assay = parser.add_argument_group(
        "assay", "Each takes one value for all exposures, or EXPOSURE=VALUE for each. A blank is unmeasured."
    )
    for flag, metavar, meaning in [
        (
            "--censoring",
            "COLUMN",
            "coded 0 exact, 1 below, 2 above, 3 unmeasured; a censored value is its limit",
        ),
        ("--lower", "LIMIT", "a number or a column; a value at or below it is censored"),
        ("--upper", "LIMIT", "a number or a column; a value at or above it is censored"),
    ]:
        assay.add_argument(flag, nargs="+", action="extend", metavar=metavar, help=meaning)

    solver = parser.add_argument_group("solver")
    solver.add_argument("--solver", choices=["newton", "em"], default="newton", help="default: %(default)s")
    solver.add_argument("--tolerance", type=float, metavar="X", help="default: 1e-8 for Newton, 1e-10 for EM")
    solver.add_argument("--max-iterations", type=int, metavar="N", help="default: 100 for Newton, 100000 for EM")
