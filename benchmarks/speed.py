"""The standard scan against the R package MRIE, with both pinned to one core.

    python benchmarks/speed.py

Where MRIE is not installed, the baseline is a plain NumPy EM, and the output says so.
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

if hasattr(os, "sched_setaffinity"):  # before NumPy and JAX count the cores; child processes inherit it
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
else:
    print("This system cannot pin a process to a core, so the ratios are not core for core.")

import baselines
import jax
import numpy as np
import pandas as pd

import jaxmr
from jaxmr.cli.demo import write_study
from jaxmr.simulate.metabolome import metabolome


def run_command(arguments: list[str], cache: Path) -> float:
    start = time.perf_counter()
    environment = {**os.environ, "JAXMR_CACHE_DIR": str(cache)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    subprocess.run([sys.executable, "-m", "jaxmr", *arguments], env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def warm(calls: dict[str, Callable[[], pd.DataFrame]], repeats: int) -> list[tuple[str, float]]:
    """The calls take turns, so that a busy moment touches all alike. The first round compiles."""
    rounds = [[timeit.timeit(call, number=1) for call in calls.values()] for _ in range(repeats + 1)]
    return list(zip(calls, np.median(rounds[1:], axis=0), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sample", type=int, default=60, help="pairs that the baseline fits")
    parser.add_argument("--repeats", type=int, default=5, help="timings of jaxmr, of which the median counts")
    parser.add_argument("--instruments", type=int, default=1, help="for each exposure")
    args = parser.parse_args()
    warnings.simplefilter("ignore", jaxmr.DataWarning)  # the associations are confounded, and say so
    study = metabolome(instruments=args.instruments)

    with tempfile.TemporaryDirectory() as name:  # first, so that the children's peak memory is the command's
        command = write_study(study, Path(name))
        cold = statistics.median(run_command(command, Path(name, f"cache{i}")) for i in range(args.repeats))
        cached = statistics.median(run_command(command, Path(name, "cache0")) for _ in range(args.repeats))
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)

    model = {"outcomes": study.effects.columns, "covariates": study.covariates, "assay": jaxmr.Assay(lower=study.lower)}
    scan, rng = partial(jaxmr.scan, instruments=study.instruments, **model), np.random.default_rng(1)
    associate = partial(jaxmr.associate, predictors=study.instruments, **model)
    survey = study.table.assign(weight=rng.gamma(4, size=9000), household=rng.integers(0, 4000, 9000))
    results = scan(study.table)
    variants = {
        "second jaxmr.scan call": partial(scan, study.table),
        "  weighted and clustered": partial(scan, survey, weights="weight", cluster="household"),
        "  linear association": partial(associate, study.table),
        "  with diagnostics": partial(scan, study.table, diagnostics=True),
    }
    times = warm(variants, args.repeats)

    sample = results.sample(args.sample, random_state=0)
    pairs = [baselines.pair(study, row.exposure, row.outcome) for row in sample.itertuples()]
    baseline, seconds, estimates = baselines.time_best_available(pairs)
    gap = np.abs(estimates - sample["estimate"]) / sample["se"]

    n = len(results)
    print(f"jaxmr {jaxmr.__version__}, JAX {jax.__version__} on {jax.default_backend()}")
    print(f"{n:,} pairs, {(results['status'] == 'ok').sum():,} fitted; mean n_below {results['n_below'].mean():.0f}")
    print(f"Baseline: {baseline}, {1e3 * seconds:.1f} ms a pair on {args.sample} pairs")
    print(f"Its estimates differ from jaxmr's by at most {gap.max():.1e} standard errors\n")
    for label, total in [
        *times,
        ("command, empty compile cache", cold),
        ("command, warm compile cache", cached),
    ]:
        print(f"{label:<30}{total:7.2f} s {1e3 * total / n:7.3f} ms a pair {seconds * n / total:7.0f} x baseline")
    print(f"{'command, peak memory':<30}{peak / 1e9:7.2f} GB")


if __name__ == "__main__":
    main()
