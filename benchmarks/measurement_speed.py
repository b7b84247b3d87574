"""CPU time beside backfitting with statsmodels, and the time and memory of 100,000 people.

python benchmarks/measurement_speed.py FRAMINGHAM.csv

The file is the data set `framingham` of the R package deconvolve. Pin it to one core, as with `taskset -c 0`.
"""

import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm

from jaxmr import measurement
from jaxmr.simulate.measurement import measurement_sample

FRAMINGHAM = {"outcome": "FIRSTCHD", "mismeasured": "w", "smooth": "AGE", "family": "binomial"}
ERROR_VARIANCE = 0.0126
FAMILIES = ["gaussian", "binomial", "poisson", "gamma"]


def framingham(path: Any) -> pd.DataFrame:
    """With the transformed blood pressures of exams 3 (w) and 2 (w2)."""
    table = pd.read_csv(path)
    return table.assign(w=np.log((table.SBP31 + table.SBP32) / 2 - 50), w2=np.log((table.SBP21 + table.SBP22) / 2 - 50))


def backfit_glm(
    y: Any, x: Any, z: Any, bandwidth: float, error_variance: float = 0.0, family: Any = None, tolerance: float = 1e-8
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and curve, by equations 2.9 and 2.10 of Liu (2007), with a GLM for each distinct z.

    Only a logistic model may have an error, which is in the first column. Each GLM starts where it last ended.
    """
    family, y, x, z = family or sm.families.Binomial(), np.asarray(y), np.asarray(x), np.asarray(z)
    x, z = x - x.mean(axis=0), (z - z.min()) / np.ptp(z)
    points, place = np.unique(z, return_inverse=True)
    start = sm.GLM(y, np.c_[x, np.ones(len(z)), z, z**2], family).fit().params
    beta, lines = start[:-3], np.c_[np.polyval(start[:-4:-1], points), 0 * points]
    for _ in range(200):
        delta = x.copy()
        delta[:, 0] += (y - 0.5) * error_variance * beta[0]
        for j, point in enumerate(points):
            near = np.abs(u := (z - point) / bandwidth) < 1
            design, weights = np.c_[np.ones(near.sum()), u[near]], 1 - u[near] ** 2
            lines[j] = sm.GLM(y[near], design, family, delta[near] @ beta, var_weights=weights).fit(lines[j]).params
        old, beta = beta, sm.GLM(y, delta, family, lines[place, 0]).fit(beta).params
        if np.abs(beta - old).max() < tolerance:
            return beta, lines[:, 0]
    raise RuntimeError("Backfitting did not converge.")


def timed(call: Callable[[], Any], repeats: int) -> tuple[float, float, Any]:
    """The first call's CPU seconds, the median of the later ones, and the result."""
    times = []
    for _ in range(1 + repeats):
        start, found = time.process_time(), call()
        times.append(time.process_time() - start)
    return times[0], float(np.median(times[1:])), found


def against_statsmodels(table: pd.DataFrame) -> None:
    cold, warm, fit = timed(
        lambda: measurement.fit(table, **FRAMINGHAM, error_variance=ERROR_VARIANCE, bandwidth=0.2), 21
    )
    print(f"Framingham: first {cold:.1f} s, warm {warm:.3f} s")
    for variances in ([ERROR_VARIANCE], [ERROR_VARIANCE, 0.0]):
        arrays = table.FIRSTCHD, table[["w"]], table.AGE, 0.2
        _, theirs, found = timed(lambda: [backfit_glm(*arrays, variance) for variance in variances], 5)  # noqa: B023
        what = "corrected" + " and naive" * (len(variances) > 1)
        apart = abs(found[0][0][0] - fit.estimate)
        print(f"statsmodels, {what}: {theirs:.2f} s, ratio {theirs / warm:.1f}; estimates {apart:.0e} apart")


def large(family: str, bandwidth: float | None) -> None:
    table = measurement_sample(100_000, family)
    model = {"outcome": "y", "mismeasured": "w", "smooth": "z", "covariates": "v", "error_variance": 0.5}
    start, fit = time.process_time(), measurement.fit(table, **model, family=family, bandwidth=bandwidth)
    used = (
        f"{time.process_time() - start:.1f} s, peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB"
    )
    print(
        f"{family}, bandwidth {fit.bandwidth:.3f}: {used}; {fit.status}, {fit.estimate:.4f} ({fit.se:.4f})", flush=True
    )


def main() -> None:
    warnings.simplefilter("ignore")
    if sys.argv[1] in FAMILIES:  # a process of its own, for its peak memory
        return large(sys.argv[1], float(sys.argv[2]) if sys.argv[2:] else None)
    for case in [*([family] for family in FAMILIES), ["binomial", "0.5"]]:  # first: a child inherits its parent's peak
        subprocess.run([sys.executable, __file__, *case], check=True)
    against_statsmodels(framingham(sys.argv[1]))


if __name__ == "__main__":
    main()
