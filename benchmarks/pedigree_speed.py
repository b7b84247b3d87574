"""A scan of 400 Poisson sib trios at 100 positions, against SciPy; and its time as the families multiply.

python benchmarks/pedigree_speed.py [--sample POSITIONS]
"""

import argparse
import os
import time

if __name__ == "__main__" and hasattr(os, "sched_setaffinity"):  # before NumPy and JAX count the cores
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from jaxmr import pedigree
from jaxmr.simulate.families import pedigrees

MODEL = {"trait": "count", "margin": "poisson"}
POSITIONS = [float(position) for position in range(100)]


def trios(n: int) -> pedigree.Families:
    families = pedigrees(n)
    table = families.table
    table["count"] = stats.poisson.ppf(special.ndtr(table["trait"].where(table["child"])), 1)
    return families


def scipy_fit(families: pedigree.Families, position: float, start: list[float]) -> tuple[float, float]:
    """The greatest log-likelihood at a position, and the seconds that it took once the IBD was known."""
    counts = families.table["count"].dropna().to_numpy().reshape(-1, 3)
    sibs = pedigree.ibd(families, positions=[position]).query("id2 not in ['1', '2']")
    sharing, (i, j) = np.zeros((len(counts), 3, 3)), np.tril_indices(3, -1)
    sharing[:, i, j] = sharing[:, j, i] = (sibs["p1"] / 2 + sibs["p2"]).to_numpy().reshape(-1, 3)

    def loss(x: np.ndarray) -> float:
        lower, upper = special.ndtri(stats.poisson.cdf([counts - 1, counts], np.exp(x[0])))
        correlations = np.where(np.eye(3), 1, x[1] * sharing + (1 - x[1]) * x[2] / 2)
        boxes = zip(lower, upper, correlations, strict=True)
        chances = [stats.multivariate_normal.cdf(high, cov=own, lower_limit=low, rng=0) for low, high, own in boxes]
        return -np.log(chances).mean()

    began = time.process_time()
    found = optimize.minimize(loss, start, bounds=[(-2, 2), (0, 0.95), (0, 1)], tol=1e-6)
    return -found.fun * len(counts), time.process_time() - began


def timed_scan(n: int, positions: list[float]) -> tuple[pd.DataFrame, float]:
    """Of new families, so that the time includes their IBD."""
    families, began = trios(n), time.process_time()
    return pedigree.linkage(families, **MODEL, positions=positions), time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sample", type=int, default=2, help="the positions at which SciPy is timed")
    sample = np.linspace(0, 100, parser.parse_args().sample + 2)[1:-1].astype(int)
    (_, cold), (results, warm) = timed_scan(400, POSITIONS), timed_scan(400, POSITIONS)
    print(f"jaxmr, {(results['status'] == 'ok').sum()} positions: {cold:.1f} s of CPU cold, {warm:.1f} s warm")

    null = pedigree.fit(families := trios(400), **MODEL).params["estimate"]
    start = [null["beta[intercept]"], 0, null["h2_polygenic"]]
    logliks, seconds = np.transpose([scipy_fit(families, POSITIONS[k], start) for k in sample])
    gap = np.abs(logliks - results["loglik"][sample]).max() / np.log(10)
    print(f"SciPy: {seconds.round(1)} s a position, {100 * seconds.mean() / warm:.0f} times as long")
    print(f"The LOD scores differ by at most {gap:.1g}", flush=True)

    for n in (100, 400, 1600, 6400):
        _, (_, warm) = timed_scan(n, POSITIONS[:4]), timed_scan(n, POSITIONS[12::25])
        print(f"{n} families, 4 positions: {warm:.2f} s, or {1000 * warm / n:.2f} ms a family", flush=True)


if __name__ == "__main__":
    main()
