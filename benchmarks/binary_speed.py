"""The standard scan with binary outcomes, against two-stage residual inclusion in statsmodels, on one core.

python benchmarks/binary_speed.py
"""

import os
import resource
import sys
import time

if hasattr(os, "sched_setaffinity"):  # before NumPy and JAX count the cores
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import numpy as np
import statsmodels.api as sm

import jaxmr
from jaxmr.simulate.metabolome import metabolome


def two_stage(y: np.ndarray, s: np.ndarray, g: np.ndarray, z: np.ndarray) -> float:
    residual = sm.OLS(s, np.c_[z, g]).fit().resid
    return sm.Logit(y, np.c_[z, residual, s]).fit(disp=0).bse[-1]


def main() -> None:
    study, complete = metabolome(), metabolome(assayed=9000, mean_below=0)
    exposures, outcomes = list(study.instruments), list(study.effects.columns)
    table, full = (  # the top fifth of each trait are its cases
        t.assign(**{name: (1.0 * (t[name] > t[name].quantile(0.8))).where(t[name].notna()) for name in outcomes})
        for t in (study.table, complete.table)
    )
    z, assay = np.c_[np.ones(9000), full[study.covariates]], jaxmr.Assay(lower=study.lower)
    model = {"outcomes": outcomes, "covariates": study.covariates, "assay": assay, "family": "binomial"}

    def peak() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9

    jaxmr.scan(table, exposures=exposures[:20], instruments=study.instruments, **model)
    before, ours, theirs, fitted = peak(), 0.0, 0.0, 0
    for part in np.array_split(exposures, 10):  # in turn, so that a busy moment touches both alike
        start = time.perf_counter()
        results = jaxmr.scan(table, exposures=part.tolist(), instruments=study.instruments, **model)
        ours += time.perf_counter() - start
        fitted += (results["status"] == "ok").sum()
        for row in results.itertuples():
            columns = (full[name].fillna(0).to_numpy(float) for name in (row.outcome, row.exposure))
            arrays = *columns, full[study.instruments[row.exposure]].to_numpy(float), z
            start = time.perf_counter()
            two_stage(*arrays)
            theirs += time.perf_counter() - start
    jaxmr.scan(table, instruments=study.instruments, **model)
    print(f"{fitted:,} of 2,000 pairs fitted: {ours / 2:.1f} ms a pair; statsmodels {theirs / 2:.1f} ms")
    print(f"Ratio {ours / theirs:.2f}. Peak memory {before:.2f} GB after 200 pairs, and {peak():.2f} GB after 2,000")


if __name__ == "__main__":
    main()
