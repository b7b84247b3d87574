"""`jaxmr family-association`."""

import argparse
import warnings

from jaxmr import pedigree
from jaxmr.cli.linkage import Job
from jaxmr.errors import DataError, DataWarning


def run(args: argparse.Namespace) -> None:
    if not args.select and (args.level, args.steps) != (None, None):
        raise DataError("--level and --steps are for forward selection. Add --select.")
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # they are printed with the notes
        job = Job(args)
        if not args.select:
            return job.finish_fit(job.call(pedigree.association), {})
        results = job.call(pedigree.select_markers)
        job.finish_table(results, ["step", "marker", "lod", "df", "pvalue", "f_pvalue", "selected"], {})
        print(f"\nSelected: {', '.join(results['marker'][results['selected']]) or 'none'}")
