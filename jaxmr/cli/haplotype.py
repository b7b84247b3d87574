"""`jaxmr haplotype`."""

import argparse
import inspect
import warnings
from collections.abc import Callable
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import pandas as pd

from jaxmr import haplotype
from jaxmr.cli.cache import use_compile_cache
from jaxmr.cli.inputs import say
from jaxmr.cli.names import Resolver
from jaxmr.cli.parser import keywords
from jaxmr.cohort.covariates import Covariates
from jaxmr.cohort.formula import is_formula
from jaxmr.errors import DataError, DataWarning, counted
from jaxmr.haplotype.tables import as_text
from jaxmr.io.assemble import assemble
from jaxmr.io.catalog import Catalog
from jaxmr.io.dataset import Dataset
from jaxmr.io.formats import companions
from jaxmr.io.output import check_output
from jaxmr.io.overview import Overview
from jaxmr.io.record import record_path, run_record, write_recorded
from jaxmr.io.source import Options
from jaxmr.results.pvalues import format_pvalue

_OUTPUTS = ("out", "frequencies", "posterior", "baseline", "empirical_bayes")
_READING = ("files", "id", "min_overlap", *(field.name for field in fields(Options)))

Tables = dict[str, Callable[[], pd.DataFrame]]


def run(args: argparse.Namespace) -> None:
    analysis, given = _analysis(args)
    options = Options(**{field.name: getattr(args, field.name) for field in fields(Options)})
    catalog = Catalog(args.files, options, args.id or [])
    names, opened = Resolver(catalog, args.encoding), [source.path for source in catalog.sources]
    dataset = _read(args, given, catalog, names)
    files = [*opened, *(other for path in opened for other in companions(path)), *names.files]
    paths = _outputs(args, files)
    say(dataset.notes)
    use_compile_cache()
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # they are printed with the notes
        found = analysis(dataset, **given)
    tables, rows, shown = (_of_windows if analysis is haplotype.windows else _of_one)(found, args)

    defaults = {key: one.default for key, one in inspect.signature(analysis).parameters.items() if key != "table"}
    settings = defaults | given | {"reading": {"id": args.id, "min_overlap": args.min_overlap, **asdict(options)}}
    if paths:
        record = run_record(["jaxmr", *args.argv], settings, files, dataset, Overview(rows))
        write_recorded(list(paths.values()), [[tables[key]() for key in paths]], lambda *_: record)
    if not (rows["status"] == "ok").any():
        raise DataError(f"No window could be fitted. The first: {rows['message'][0]}")
    print(shown)


def _analysis(args: argparse.Namespace) -> tuple[Callable[..., Any], dict[str, Any]]:
    """The function that the flags ask for, and its keywords."""
    analysis: Callable[..., Any]
    if args.outcome is None:
        analysis, extras, mend = haplotype.frequencies, ["posterior"], "needs --outcome"
    elif args.width is not None:
        analysis, extras, mend = haplotype.windows, [], "is for one set of SNPs, and does not go with --width"
    else:
        analysis, extras, mend = haplotype.fit, [*_OUTPUTS, "test"], "needs --width"
    given, known = keywords(args), inspect.signature(analysis).parameters
    if stray := [key for key in given if key not in (*known, *extras, *_READING)]:
        raise DataError(f"--{stray[0].replace('_', '-')} {mend}.")
    if args.outcome is not None and args.design is None:
        raise DataError("Say how the people were sampled, with --design cross_sectional, rare, known_rate or cohort.")
    if args.baseline and args.design != "cohort":
        raise DataError("--baseline needs --design cohort.")
    if args.empirical_bayes and args.dependence is None:
        raise DataError("--empirical-bayes needs --dependence.")
    return analysis, {key: value for key, value in (given | {"progress": True}).items() if key in known}


def _read(args: argparse.Namespace, given: dict[str, Any], catalog: Catalog, names: Resolver) -> Dataset:
    """Resolve the names in `given`, and read those columns."""
    given |= {key: names.column(given[key], key) for key in ("outcome", "event") if key in given}
    for key in {"environment", "covariates", "categorical", "dependence"}.intersection(given):
        words = given[key]
        given[key] = " ".join(words) if words and is_formula(words[0]) else names.columns(words, "covariate") or True
    covariates = Covariates.of(*(given.get(key) for key in ("categorical", "environment", "covariates")))
    columns = dict.fromkeys(covariates.columns, "covariate") | {given[k]: k for k in ("outcome", "event") if k in given}
    try:
        snps = given["snps"] = names.columns(args.snps, "instrument") or []
        return assemble(catalog, columns, snps, args.min_overlap, labels=covariates.categorical, required=snps)
    except DataError as error:  # the readers know a variant only as an instrument
        raise DataError(str(error).replace("The instrument ", "The SNP ", 1), error.status) from None


def _outputs(args: argparse.Namespace, inputs: list[Path]) -> dict[str, Path]:
    paths = {key: path for key in _OUTPUTS if (path := getattr(args, key))}
    if len({path.resolve() for path in paths.values()}) < len(paths):
        raise DataError("Two outputs have the same name. Give each its own.")
    for path in paths.values():
        check_output(path, inputs, record_path(path))
    return paths


def _of_one(found: Any, args: argparse.Namespace) -> tuple[Tables, pd.DataFrame, str]:
    """What can be written, a row for the record, and what to print."""
    sections, results = [found.summary()], [found]
    tables: Tables = {
        "out": lambda: found.params.reset_index(names=found.params.index.name or "parameter"),
        "frequencies": lambda: found.frequencies.reset_index(),
        "posterior": lambda: (pairs := found.posterior()).reset_index(names=pairs.index.name or "row"),
        "baseline": lambda: found.baseline,
    }
    if args.outcome is not None and found.status == "ok":
        sections.append(f"Frequencies\n{as_text(found.frequencies)}")
        sections += [_test(found, names) for names in [["haplotypes"], *filter(None, [args.test])]]
        if args.empirical_bayes:
            results.append(shrunk := found.empirical_bayes())
            sections.append(f"Empirical Bayes, with the sandwich\n{as_text(shrunk.params)}")
            tables["empirical_bayes"] = shrunk.params.reset_index
    for result in results:
        if result.status != "ok":
            say(list(result.notes))
            raise DataError(f"The fit failed ({result.status}). {result.message}")
    row = pd.DataFrame([{"status": found.status, "message": found.message, "outcome": args.outcome, "n": 0}])
    row.attrs = {"notes": found.notes, "n_kept": found.n, "left_out": found.left_out, "dropped_variants": {}}
    return tables, row, "\n\n".join(sections)


def _test(found: haplotype.Fit, names: list[str]) -> str:
    tests = found.test(names)
    shown = tests[["statistic", "df"]].assign(pvalue=tests["neglog10p"].map(format_pvalue))
    return f"Test of zero for: {', '.join(names)}\n{shown.to_string(float_format='{:.6g}'.format)}"


def _of_windows(found: pd.DataFrame, args: argparse.Namespace) -> tuple[Tables, pd.DataFrame, str]:
    say(found.attrs["notes"])
    rows = found.assign(outcome=args.outcome, n=0)
    rows.attrs = {**found.attrs, "dropped_variants": {}}
    fitted = found[found["status"] == "ok"]
    lines = [f"Fitted {len(fitted):,} of {counted(len(found), 'window')}."]
    for status, failed in found[found["status"] != "ok"].groupby("status", sort=False):
        lines.append(f"{counted(len(failed), 'window')} failed ({status}). The first: {failed['message'].iloc[0]}")
    best = fitted.sort_values("neglog10p", ascending=False, kind="stable").head(10)
    shown = best[["first_snp", "last_snp", "n", "statistic", "df"]].assign(
        pvalue=best["neglog10p"].map(format_pvalue), qvalue=best["qvalue"]
    )
    lines += ["The strongest:", shown.to_string(index=False, float_format="{:.4g}".format)]
    return {"out": lambda: found}, rows, "\n".join(lines)
