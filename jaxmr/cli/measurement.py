"""`jaxmr measurement`."""

import argparse
import inspect
import warnings
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmr import measurement
from jaxmr.cli.cache import use_compile_cache
from jaxmr.cli.inputs import say
from jaxmr.cli.linkage import _draw
from jaxmr.cli.names import Resolver
from jaxmr.cli.parser import keywords
from jaxmr.cohort.covariates import Covariates
from jaxmr.cohort.formula import is_formula
from jaxmr.errors import DataError, DataWarning, counted
from jaxmr.io.assemble import assemble
from jaxmr.io.catalog import Catalog
from jaxmr.io.dataset import Dataset
from jaxmr.io.formats import companions
from jaxmr.io.output import _check_target, check_output
from jaxmr.io.overview import Overview
from jaxmr.io.record import record_path, run_record, write_recorded
from jaxmr.io.source import Options


def run(args: argparse.Namespace) -> None:
    options = Options(**{field.name: getattr(args, field.name) for field in fields(Options)})
    catalog = Catalog(args.files, options, args.id or [])
    names, opened = Resolver(catalog, args.encoding), [source.path for source in catalog.sources]
    given = _keywords(args, names)
    files = [*opened, *(other for path in opened for other in companions(path)), *names.files]
    _check_outputs(args, files)
    dataset = _read(catalog, given, args.min_overlap)
    say(dataset.notes)
    use_compile_cache()
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # they are printed with the notes
        fit = measurement.fit(dataset, **given)
    fits = [fit.at(bandwidth) for bandwidth in args.bandwidth or [fit.bandwidth]]
    if all(one.status != "ok" for one in fits) or (args.plot and fit.status != "ok"):
        say(list(fit.notes))
        fit._require_ok()

    if tables := {path: make(fits) for path, make in [(args.out, _parameters), (args.curve, _curves)] if path}:
        settings = given | {"bandwidth": [one.bandwidth for one in fits]}
        settings["reading"] = {"id": args.id, "min_overlap": args.min_overlap, **asdict(options)}
        record = run_record(["jaxmr", *args.argv], settings, files, dataset, _overview(fits))
        write_recorded(list(tables), [list(tables.values())], lambda *_: record)
    if args.plot:
        _draw("smooth_curve", fit, args.plot)
    print(fit.summary())


def _keywords(args: argparse.Namespace, names: Resolver) -> dict[str, Any]:
    """Those of `fit`, with the names resolved."""
    flags, known = keywords(args), inspect.signature(measurement.fit).parameters
    given = {key: flags.get(key, one.default) for key, one in known.items() if key != "table"}
    given |= {key: names.column(given[key], key) for key in ("outcome", "smooth")}
    for key in ("mismeasured", "covariates", "categorical"):
        words = given[key]
        given[key] = (
            " ".join(words) if key == "covariates" and words and is_formula(words[0]) else names.columns(words, key)
        )
    size = len(given["mismeasured"])
    if args.replicates:
        if len(args.replicates) != size:
            raise DataError(
                f"--replicates is given {counted(len(args.replicates), 'time')} for "
                f"{counted(size, 'mismeasured covariate')}. Give it once for each, in the same order."
            )
        columns = (names.columns(words, "replicate") for words in args.replicates)
        given["replicates"] = dict(zip(given["mismeasured"], columns, strict=True))
    if size > 1 and len(args.error_variance or []) == size**2:
        given["error_variance"] = np.reshape(args.error_variance, (size, size)).tolist()
    return given


def _read(catalog: Catalog, given: dict[str, Any], min_overlap: float) -> Dataset:
    covariates, measured = Covariates.of(given["categorical"], given["covariates"]), given["mismeasured"]
    if given["replicates"]:  # a name that is also a column is read, so that `fit` can ask whether it was meant
        measured = [*filter(catalog.find, measured), *(name for own in given["replicates"].values() for name in own)]
    columns = dict.fromkeys(covariates.columns, "covariate") | dict.fromkeys(measured, "mismeasured covariate")
    columns |= {given["smooth"]: "smooth covariate", given["outcome"]: "outcome"}
    return assemble(catalog, columns, [], min_overlap, labels=covariates.categorical)


def _check_outputs(args: argparse.Namespace, inputs: list[Path]) -> None:
    tables = [path for path in (args.out, args.curve) if path]
    if len({path.resolve() for path in tables}) < len(tables):
        raise DataError("Two outputs have the same name. Give each its own.")
    for path in tables:
        check_output(path, inputs, record_path(path))
    if args.plot:
        if args.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise DataError(f"The format of {args.plot} is unknown. End its name in .png, .pdf or .svg.")
        _check_target(args.plot, inputs)


def _parameters(fits: list[measurement.Fit]) -> pd.DataFrame:
    return fits[0].by_bandwidth()


def _curves(fits: list[measurement.Fit]) -> pd.DataFrame:
    curves = pd.concat({fit.bandwidth: fit.curve for fit in fits})
    return curves.reset_index(names=["bandwidth", "smooth"])


def _overview(fits: list[measurement.Fit]) -> Overview:
    rows = pd.DataFrame([{"status": f.status, "message": f.message, "outcome": f.outcome, "n": 0} for f in fits])
    rows.attrs = {"notes": fits[0].notes, "n_kept": fits[0].n, "left_out": fits[0].left_out, "dropped_variants": {}}
    return Overview(rows)
