"""The standard scan against the R package MRIE, one core against one core.

    python benchmarks/speed.py [--plot docs/figures/speed.png]

Where MRIE is not installed, the baseline is a plain NumPy EM, and the output says so. The contenders take turns, round
after round, so that a busy moment touches all alike.
"""

import argparse
import multiprocessing
import os
import tempfile
import timeit
import warnings
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import baselines
import jax
import numpy as np
import pandas as pd
from commands import on_cores, run_python
from matplotlib.figure import Figure

import jaxmr
from jaxmr.cli.demo import write_study
from jaxmr.report.style import BLUE, GREY
from jaxmr.simulate.metabolome import metabolome

PAIRS = 2000
WARM, TWO, FIVE, COLD, CACHED = (
    "Warm scan",
    "Warm scan, two cores",
    "Warm scan, five instruments",
    "Whole command, empty cache",
    "Whole command, warm cache",
)
LONG, LONG_TWO, FIVE_TWO = "20,000 pairs", "20,000 pairs, two cores", "Five instruments, two cores"
APART = "Two separate processes at once"  # all that the machine's second core has to give


def scan_of(**design: int) -> Callable[..., pd.DataFrame]:
    study = metabolome(**design)
    model = {"outcomes": study.effects.columns, "covariates": study.covariates, "assay": jaxmr.Assay(lower=study.lower)}
    return partial(jaxmr.scan, study.table, instruments=study.instruments, **model)


@cache
def call(name: str) -> Callable[[], pd.DataFrame]:
    """Compiled, and ready to time."""
    warnings.simplefilter("ignore", jaxmr.DataWarning)  # the associations are confounded, and say so
    scan = scan_of(
        instruments=5 if name in (FIVE, FIVE_TWO) else 1, exposures=2000 if name in (LONG, LONG_TWO) else 200
    )
    rng, (table,), model = np.random.default_rng(1), scan.args, dict(scan.keywords)
    if name == "Weighted and clustered":
        survey = table.assign(weight=rng.gamma(4, size=len(table)), household=rng.integers(0, 4000, len(table)))
        scan = partial(jaxmr.scan, survey, weights="weight", cluster="household", **model)
    elif name == "With diagnostics":
        scan = partial(scan, diagnostics=True)
    elif name == "Linear association":
        scan = partial(jaxmr.associate, table, predictors=model.pop("instruments"), **model)
    assert (scan()["status"] == "ok").all()
    return scan


def time_warm(name: str) -> float:
    return float(np.median(timeit.repeat(call(name), number=1, repeat=5 if name in (WARM, TWO) else 1)))


def results_of(name: str) -> pd.DataFrame:
    return call(name)()


def measure(rounds: int, sample: int, folder: Path) -> tuple[pd.DataFrame, str, float]:
    """The seconds of each contender in each round; the baseline's name; and the largest gap, in standard errors."""
    one, two, other = (ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) for _ in range(3))
    with on_cores(2):
        two.submit(results_of, TWO).result()
    with on_cores(1, skip=1):
        other.submit(results_of, WARM).result()
    with one, two, other, on_cores(1):
        studies = {WARM: metabolome(), FIVE: metabolome(instruments=5)}
        results = {name: one.submit(results_of, name).result() for name in studies}
        scan = ["-m", "jaxmr", *write_study(studies[WARM], folder)]
        fit = ["-m", "jaxmr", "fit", scan[3], "--exposure", "metabolite_1", "--outcome", "trait_1", "--instruments"]
        fit += ["snp_1", "--covariates", "age", "sex", "pc*", "--lower", str(studies[WARM].lower["metabolite_1"])]
        for arguments in (scan, fit):
            run_python(arguments, folder / "warm")
        seconds, gaps = defaultdict(list), []
        for i in range(rounds):
            for name, study in studies.items():
                rows = results[name].sample(sample, random_state=i)
                pairs = [baselines.pair(study, row.exposure, row.outcome) for row in rows.itertuples()]
                baseline, each, estimates = baselines.time_best_available(pairs)
                seconds[f"baseline of {name}"].append(PAIRS * each)
                seconds[name].append(one.submit(time_warm, name).result())
                gaps.append(np.max(np.abs(estimates - rows["estimate"]) / rows["se"]))
                both = TWO if name == WARM else FIVE_TWO
                seconds[both].append(two.submit(time_warm, both).result())
                if name == WARM:
                    together = [pool.submit(time_warm, WARM) for pool in (one, other)]
                    seconds[APART].append(1 / sum(1 / future.result() for future in together))
            for name in ("Linear association", "Weighted and clustered", "With diagnostics", LONG, LONG_TWO):
                seconds[name].append((two if name == LONG_TWO else one).submit(time_warm, name).result())
            commands = {COLD: (scan, f"empty{i}"), CACHED: (scan, "warm"), "fit": (fit, "warm")}
            for name, (arguments, kept) in (commands | {"imports": (["-c", "import jax, pandas"], "")}).items():
                seconds[name].append(run_python(arguments, folder / kept).seconds)
    return pd.DataFrame(seconds), baseline, max(gaps)


def plot(ratios: pd.Series, baseline: str, path: Path) -> None:
    ax = Figure(figsize=(7, 3.2), layout="constrained").add_subplot()
    bars = ax.barh(ratios.index, ratios, color=[BLUE if name.startswith("Warm") else GREY for name in ratios.index])
    ax.bar_label(bars, fmt="{:,.0f}", padding=3)
    ax.set(xscale="log", xlim=(1, 2.5 * ratios.max()), xlabel=f"Times as fast as {baseline.split()[0]} on one core")
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    ax.figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="of which the median counts")
    parser.add_argument("--sample", type=int, default=20, help="pairs that the baseline fits in each round")
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    if not hasattr(os, "sched_setaffinity"):
        print("This system cannot pin a process to a core, so the ratios are not core for core.")
    with tempfile.TemporaryDirectory() as name:
        seconds, baseline, gap = measure(args.rounds, args.sample, Path(name))

    print(f"jaxmr {jaxmr.__version__}, JAX {jax.__version__} on {jax.default_backend()}. Baseline: {baseline}")
    each = seconds.filter(like="baseline").median() / PAIRS * 1e3
    print(f"It takes {each.iloc[0]:.0f} ms a pair, or {each.iloc[1]:.0f} with five instruments.")
    print(f"Its estimates differ from jaxmr's by at most {gap:.1e} standard errors.\n")
    names = [WARM, TWO, FIVE, "Linear association", "Weighted and clustered", "With diagnostics", COLD, CACHED]
    ratios = {name: seconds[f"baseline of {FIVE if name == FIVE else WARM}"] / seconds[name] for name in names}
    others = {"Two cores against one": (WARM, TWO), f"The same for {LONG}": (LONG, LONG_TWO)}
    others |= {"The same with five instruments": (FIVE, FIVE_TWO), APART: (WARM, APART)}
    others["Warm `jaxmr fit` against imports"] = "fit", "imports"
    lines = [(name, name, ratio) for name, ratio in ratios.items()]
    lines += [(label, b if "fit" not in a else a, seconds[a] / seconds[b]) for label, (a, b) in others.items()]
    for label, name, ratio in lines:
        spread = f"({ratio.min():.4g} to {ratio.max():.4g})"
        print(f"{label:<34}{seconds[name].median():7.3f} s {ratio.median():8.4g} x {spread}")
    if args.plot:
        plot(pd.DataFrame(ratios).median(), baseline, args.plot)


if __name__ == "__main__":
    main()
