"""From the flags of `fit` and `scan` to their keywords, and from their results to files."""

import argparse
import sys
import warnings
from collections.abc import Callable
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from jaxmr.batch.pairs import Pairs, plan_pairs
from jaxmr.batch.request import Request
from jaxmr.cli.cache import use_compile_cache
from jaxmr.cli.names import Resolver
from jaxmr.cohort.assay import OWN_FIELDS, Assay, assay_columns, own_setting
from jaxmr.cohort.formula import is_formula
from jaxmr.cohort.table import Table
from jaxmr.errors import DataError, DataWarning
from jaxmr.io.assemble import assemble
from jaxmr.io.catalog import Catalog
from jaxmr.io.dataset import Dataset
from jaxmr.io.formats import companions
from jaxmr.io.output import check_output, check_page
from jaxmr.io.overview import Overview
from jaxmr.io.record import record_path, run_record, write_recorded
from jaxmr.io.source import Options

Result = TypeVar("Result")

_OWN_SETTINGS = ("qvalue_test", "diagnostics", "test")  # of one command or another, for the record


class Inputs:
    """The cohort's files, of which only the columns asked for are ever read."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._args, self._options = (
            args,
            Options(**{field.name: getattr(args, field.name) for field in fields(Options)}),
        )
        self._catalog = Catalog(args.files, self._options, args.id or [])
        self.names = Resolver(self._catalog, args.encoding)

    def run(
        self, call: Callable[[Dataset, Request, Pairs], Result], exposures: list[str] | None, outcomes: list[str] | None
    ) -> Result:
        """Read the files, and give them to `call`."""
        args, role = self._args, "predictor" if self._args.association else "instrument"
        instruments = self._instrument_table() if args.instrument_table else self.names.columns(args.instruments, role)
        pairs = plan_pairs(exposures, outcomes, instruments, optional=args.association)
        request = self._request(pairs)
        assay, covariates, survey = request.assay or Assay(), request.adjustment, request.survey

        opened = [source.path for source in self._catalog.sources]
        extra = [*(other for path in opened for other in companions(path)), args.instrument_table, *self.names.files]
        self._files: list[Path] = [*opened, *filter(None, extra)]
        self._check_outputs()
        roles = {
            "exposure": pairs.exposure_names,
            "outcome": pairs.outcomes,
            "covariate": covariates.columns,
            "assay's column": assay_columns(assay, pairs.exposure_names),
            **{role: [name] for name, role in survey.columns.items()},
        }
        batches = [own_setting(assay, "batch", name) for name in pairs.exposure_names]
        self._dataset = assemble(
            self._catalog,
            {name: role for role, columns in roles.items() for name in columns},
            list(dict.fromkeys(variant.name for variant in pairs.variants)),
            args.min_overlap,
            labels=[*covariates.categorical, *batches, *filter(None, (survey.cluster, survey.strata))],
            required=[variant.name for variant in pairs.variants if variant.weight is None],
            lazy=True,
        )
        self._settings = {
            "exposures": pairs.exposure_names,
            "outcomes": pairs.outcomes,
            f"{role}s": str(args.instrument_table) if args.instrument_table else instruments,
            **vars(request),
            **{key: getattr(args, key) for key in _OWN_SETTINGS if key in args},
            "assay": asdict(assay),
            "reading": {"id": args.id, "min_overlap": args.min_overlap, **asdict(self._options)},
        }
        say(self._dataset.notes)
        use_compile_cache()
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # the caller prints the notes
            return call(self._dataset, request, pairs)

    def write(self, tables: dict[Path, pd.DataFrame], results: pd.DataFrame) -> None:
        """Write the tables, and beside each the record of the run whose pairs are `results`."""
        if tables:
            write_recorded(list(tables), [list(tables.values())], lambda *_: self.record(Overview(results)))

    def record(self, overview: Overview) -> dict[str, Any]:
        return run_record(["jaxmr", *self._args.argv], self._settings, self._files, self._dataset, overview)

    def _request(self, pairs: Pairs) -> Request:
        args, names = self._args, self.names
        assay: dict[str, Any] = {field.name: getattr(args, field.name) for field in fields(Assay)}
        assay |= {key: names.setting(assay[key], key, pairs.exposure_names) for key in OWN_FIELDS}
        given: dict[str, Any] = {
            **vars(args),
            "assay": Assay(**assay),
            "family": names.setting(args.family, "family", pairs.outcomes) or "gaussian",
            "categorical": names.columns(args.categorical, "categorical covariate"),
        }
        for key in ("covariates", "outcome_covariates"):
            words = given[key]
            given[key] = " ".join(words) if words and is_formula(words[0]) else names.columns(words, "covariate")
        given |= {key: names.column(given[key], key) for key in ("weights", "cluster", "strata") if given[key]}
        return Request.of(given)

    def _check_outputs(self) -> None:
        paths = [path for key in ("out", "per_instrument", "per_person") if (path := getattr(self._args, key, None))]
        if len({path.resolve() for path in paths}) < len(paths):
            raise DataError("Two outputs have the same name. Give each its own.")
        for path in paths:
            check_output(path, self._files, record_path(path))
        if page := getattr(self._args, "report", None):
            check_page(page, self._files)

    def _instrument_table(self) -> Table:
        """As text, so that no name is taken for a number, nor the allele T for true."""
        catalog = Catalog([self._args.instrument_table], Options(encoding=self._options.encoding))
        names = catalog.sources[0].names
        labels = [name for name in names if not name.lower().endswith("weight")]
        return Table.of(assemble(catalog, dict.fromkeys(names, "heading"), [], labels=labels))


def say(lines: list[str]) -> None:
    for line in lines:
        print(line, file=sys.stderr)
