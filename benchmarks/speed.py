"""Every analysis against its peer and its floor, on one core; and the standard scan on two, and as a command.

    python benchmarks/speed.py [--only GROUP ...] [--plot docs/figures/speed.png]

The contenders take turns, round after round, so that a busy moment touches all alike. A peer that is not installed is
left out; for MRIE, a plain NumPy EM stands in, and the table says so. It needs 6 GB of memory.
"""

import argparse
import compileall
import multiprocessing
import os
import tempfile
import time
import timeit
import warnings
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import baselines
import floors
import jax
import numpy as np
import pandas as pd
import speed_cases
from commands import on_cores, run_python
from matplotlib.figure import Figure
from scans import Scan, scan_of
from speed_cases import STANDARD, Case

import jaxmr
from jaxmr.cli.demo import write_study
from jaxmr.report.style import BLUE
from jaxmr.simulate.metabolome import metabolome

PAIRS = 2000
LONG_ROUNDS = 3
DESIGNS = {STANDARD: {}, "20,000 pairs": {"exposures": 2000}, "Five instruments": {"instruments": 5}}


def median_seconds(call: Callable[[], object], at_least: float = 1.0) -> float:
    """Of as many calls as fill that time."""
    times = []
    start = time.perf_counter()
    while time.perf_counter() - start < at_least:
        times.append(timeit.timeit(call, number=1))
    return float(np.median(times))


def spread(ratios: pd.Series, digits: str = ",.1f") -> str:
    return f"{ratios.median():{digits}} ({ratios.min():{digits}} to {ratios.max():{digits}})"


def time_cases(only: list[str], rounds: int, folder: Path) -> pd.Series:
    """Print the table, and return each case's ratio to its peer."""
    warnings.simplefilter("ignore")  # the associations are confounded, and say so
    groups = speed_cases.groups(folder)
    cases = [case for name, group in groups.items() if name == "continuous" or name in only for case in group()]
    for case in cases:
        if not case.base:  # a scan has been run already
            case.call()
    ours = defaultdict(list)
    theirs = defaultdict(list)
    for turn in range(rounds):
        for case in cases:
            if turn < LONG_ROUNDS or not case.is_long:
                ours[case.name].append(median_seconds(case.call) / case.count)
                theirs[case.name].append(case.peer.seconds() if case.peer else np.nan)

    rate = floors.operations_a_second() / 1e9
    print(f"This core: {rate:.0f} GFLOP/s, and {1e9 * floors.seconds_a_row():.1f} ns for an exponential and a log.")
    print(f"MRIE's estimates differ from ours by at most {max(speed_cases.gaps_from_mrie):.0e} standard errors.")
    print("| Analysis | For a | ms | Times its base | Peer | Peer's ms | Times as fast | Times the floor |")
    for case in cases:
        print(row_of(case, pd.Series(ours[case.name]), pd.Series(theirs[case.name]), ours), flush=True)
    return pd.Series(
        {
            f"{one.name} ({one.peer.name})": np.median(np.divide(theirs[one.name], ours[one.name]))
            for one in cases
            if one.peer
        }
    )


def row_of(case: Case, ours: pd.Series, theirs: pd.Series, all_ours: dict[str, list[float]]) -> str:
    against_base = spread(ours / pd.Series(all_ours[case.base]), ".2f") if case.base else ""
    against_peer = ["", "", ""]
    if case.peer:
        against_peer = [case.peer.name, f"{1e3 * theirs.median():,.1f}", spread(theirs / ours, ",.0f")]
    against_floor = f"{ours.median() * case.count / case.floor:.0f}"
    cells = [case.name, case.unit, f"{1e3 * ours.median():.3g}", against_base, *against_peer, against_floor]
    return f"| {' | '.join(cells)} |"


@cache
def compiled_scan(design: str) -> Scan:
    warnings.simplefilter("ignore", jaxmr.DataWarning)
    scan = scan_of(metabolome(**DESIGNS[design]))
    scan()
    return scan


def time_design(design: str) -> float:
    return median_seconds(compiled_scan(design))


def process_on(cores: int, skip: int = 0) -> ProcessPoolExecutor:
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with on_cores(cores, skip):
        pool.submit(os.getpid).result()
    return pool


def time_cores(rounds: int) -> None:
    """Two separate processes show all that the machine's second core has to give."""
    gains = defaultdict(list)
    with process_on(1) as one, process_on(1, skip=1) as other, process_on(2) as two:
        other.submit(time_design, STANDARD).result()
        for _ in range(rounds):
            for design in DESIGNS:
                alone = one.submit(time_design, design).result()
                gains[design].append(alone / two.submit(time_design, design).result())
                if design == STANDARD:
                    together = [pool.submit(time_design, design) for pool in (one, other)]
                    gains["Two processes"].append(sum(alone / future.result() for future in together))
    for name, own in gains.items():
        print(f"Two cores against one. {name}: {spread(pd.Series(own), '.2f')}", flush=True)


def time_commands(rounds: int, folder: Path) -> None:
    compileall.compile_dir(Path(jaxmr.__file__).parent, quiet=1)  # as an installer does
    warnings.simplefilter("ignore", jaxmr.DataWarning)
    study = metabolome()
    peer = speed_cases.mrie(study)
    scan = ["-m", "jaxmr", *write_study(study, folder)]
    seconds = defaultdict(list)
    with on_cores(1):
        for turn in range(rounds):
            seconds[peer.name].append(PAIRS * peer.seconds())
            for name in ("The command, with an empty cache", "The command, with a warm cache"):
                seconds[name].append(run_python(scan, folder / f"cache{turn}").seconds)
            seconds["Importing JAX and pandas"].append(run_python(["-c", "import jax, pandas"], folder).seconds)
    table = pd.DataFrame(seconds)
    for name in table.columns[1:]:
        print(
            f"{name}: {table[name].median():.2f} s, {spread(table[peer.name] / table[name], '.0f')} times {peer.name}"
        )


def plot(ratios: pd.Series, path: Path) -> None:
    ax = Figure(figsize=(7, 3.4), layout="constrained").add_subplot()
    ax.bar_label(ax.barh(ratios.index, ratios, color=BLUE), fmt="{:,.0f}", padding=3)
    ax.set(xscale="log", xlim=(1, 2.5 * ratios.max()), xlabel="Times as fast as the peer, on one core")
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    ax.figure.savefig(path, dpi=110)


def main() -> None:
    parts = [*speed_cases.groups(Path()), "cores", "command"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--rounds", type=int, default=5, help="of which the median counts")
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    if not hasattr(os, "sched_setaffinity"):
        print("This system cannot pin a process to a core, so the ratios are not core for core.")
    print(f"jaxmr {jaxmr.__version__}, JAX {jax.__version__} on {jax.default_backend()}; R on {baselines.mrie_blas()}")
    with tempfile.TemporaryDirectory() as name:
        if set(args.only) - {"cores", "command"}:
            with process_on(1) as one:
                ratios = one.submit(time_cases, args.only, args.rounds, Path(name)).result()
            if args.plot:
                plot(ratios, args.plot)
        if "cores" in args.only:
            time_cores(args.rounds)
        if "command" in args.only:
            time_commands(args.rounds, Path(name))


if __name__ == "__main__":
    main()
