"""From the flags of `fit` and `scan` to their keywords, and from their results to files."""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from jaxmr.batch.request import Request
from jaxmr.cli.cache import use_compile_cache
from jaxmr.cli.outputs import check_outputs, say, write
from jaxmr.cli.sources import Sources
from jaxmr.cohort.assay import OWN_FIELDS, Assay, assay_columns, own_setting
from jaxmr.errors import DataWarning
from jaxmr.io.dataset import Dataset
from jaxmr.io.output import check_page
from jaxmr.io.overview import Overview
from jaxmr.io.record import run_record
from jaxmr.mr.pairs import Pairs, plan_pairs

Result = TypeVar("Result")

_OWN_SETTINGS = ("qvalue_test", "diagnostics", "test")  # of one command or another, for the record


class Inputs:
    """The cohort's files, of which only the columns asked for are ever read."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._args, self._sources = args, Sources(args)
        self.names = self._sources.names

    def run(
        self, call: Callable[[Dataset, Request, Pairs], Result], exposures: list[str] | None, outcomes: list[str] | None
    ) -> Result:
        """Read the files, and give them to `call`."""
        args, role = self._args, "predictor" if self._args.association else "instrument"
        instruments: Any
        if args.instrument_table:
            instruments = self._sources.instrument_table(args.instrument_table)
        else:
            instruments = self.names.columns(args.instruments, role)
        pairs = plan_pairs(exposures, outcomes, instruments, optional=args.association)
        request = self._request(pairs)
        assay, covariates, survey = request.assay or Assay(), request.adjustment, request.survey

        self._files: list[Path] = [*self._sources.paths, *filter(None, [args.instrument_table])]
        check_outputs(args, self._files, ("out", "per_instrument", "per_person"))
        if page := getattr(args, "report", None):
            check_page(page, self._files)
        roles = {
            "exposure": pairs.exposure_names,
            "outcome": pairs.outcomes,
            "covariate": covariates.columns,
            "assay's column": assay_columns(assay, pairs.exposure_names),
            **{role: [name] for name, role in survey.columns.items()},
        }
        batches = [own_setting(assay, "batch", name) for name in pairs.exposure_names]
        labels = [*covariates.categorical, *batches, *filter(None, (survey.cluster, survey.strata))]
        self._dataset = self._sources.read(roles, pairs.variants, labels)
        self._settings = {
            "exposures": pairs.exposure_names,
            "outcomes": pairs.outcomes,
            f"{role}s": str(args.instrument_table) if args.instrument_table else instruments,
            **vars(request),
            **{key: getattr(args, key) for key in _OWN_SETTINGS if key in args},
            "assay": asdict(assay),
            "reading": self._sources.reading,
        }
        say(self._dataset.notes)
        use_compile_cache()
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # the caller prints the notes
            return call(self._dataset, request, pairs)

    def write(self, tables: dict[Path, pd.DataFrame], results: pd.DataFrame) -> None:
        """Write the tables, and beside each the record of the run whose pairs are `results`."""
        write(tables, self._args, self._settings, self._files, self._dataset, Overview(results))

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
        given |= {key: self._sources.covariates(given[key]) for key in ("covariates", "outcome_covariates")}
        given |= {key: names.column(given[key], key) for key in ("weights", "cluster", "strata") if given[key]}
        return Request.of(given)
