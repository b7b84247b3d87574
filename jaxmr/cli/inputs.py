"""From the flags that `fit` and `scan` share to their keywords."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxmr.cli.names import Resolver
from jaxmr.cohort.assay import Assay
from jaxmr.cohort.table import Table
from jaxmr.io import delimited
from jaxmr.io.output import check_output


class Inputs:
    """The cohort's file, of which only the columns asked for are ever read."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._args = args
        self.names = names = Resolver(delimited.header(args.file), str(args.file))
        self._assay: dict[str, Any] = {
            flag: names.setting(getattr(args, flag), flag) for flag in ("censoring", "lower", "upper")
        }
        self.keywords: dict[str, Any] = {
            "covariates": names.columns(args.covariates, "covariate"),
            "categorical": names.columns(args.categorical, "categorical covariate"),
            "assay": Assay(**self._assay),
            "solver": args.solver,
            "tolerance": args.tolerance,
            "max_iterations": args.max_iterations,
        }

    def read(self, columns: Iterable[str], *other_files: Path | None) -> Table:
        """These columns and those that the shared flags name. It first checks where the results will go."""
        args = self._args
        if args.out:
            check_output(args.out, [args.file, *self.names.files, *filter(None, other_files)])
        wanted = {*columns, *(self.keywords["covariates"] or [])}
        for setting in self._assay.values():
            wanted.update([*setting, *setting.values()] if isinstance(setting, dict) else [setting])
        return Table(delimited.read(args.file, wanted), str(args.file), from_file=True)
