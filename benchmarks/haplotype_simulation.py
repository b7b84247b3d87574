"""The pattern of Table S.1 of Hu, Lin and Zeng (2010); coverage in each design; and the size of the windows' test.

python benchmarks/haplotype_simulation.py [shrinkage] [coverage] [windows] [--replicates N]
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd

from jaxmr import DataWarning, haplotype
from jaxmr.simulate.haplotypes import haplotype_sample

MODEL = {"snps": ["snp1", "snp2", "snp3"], "environment": ["x"]}
TRUTH = pd.Series({"101": 0.3, "101:x": 0.4})
DESIGNS = {
    "linear": {"design": "cross_sectional"},
    "logistic": {"design": "cross_sectional", "family": "binomial"},
    "Poisson": {"design": "cross_sectional", "family": "poisson"},
    "rare disease": {"design": "rare"},
    "known rate": {"design": "known_rate", "disease_rate": 0.1},
    "proportional hazards": {"design": "cohort"},
    "proportional odds": {"design": "cohort", "transformation": 1.0},
}


def outcome(design: dict) -> dict[str, str]:
    return {"outcome": "time", "event": "event"} if design["design"] == "cohort" else {"outcome": "y"}


def figures(found: pd.DataFrame, truth: float) -> dict[str, float]:
    fitted = found.dropna(subset="estimate")
    error, covered = fitted["estimate"] - truth, (fitted["ci_low"] < truth) & (truth < fitted["ci_high"])
    spread = {"bias_mc": error.sem(), "sd": error.std(), "mean_se": fitted["se"].mean(), "mse": np.mean(error**2)}
    return {"bias": error.mean(), **spread, "coverage": covered.mean(), "failed": len(found) - len(fitted)}


def shrinkage(replicates: int) -> list[dict]:
    """600 cases and 600 controls, of a disease that 0.5% have."""
    rows = []
    for mode, zeta in product(["dominant", "recessive"], [0.0, -0.4]):
        found, labels = [], list(product(haplotype.shrinkage.ESTIMATORS, TRUTH.index))
        for seed in range(replicates):
            table = haplotype_sample(1200, "rare", zeta=zeta, mode=mode, disease_rate=0.005, seed=seed)
            fit = haplotype.fit(table, **MODEL, outcome="y", design="rare", effects=["101"], mode=mode, dependence=True)
            found.append((fit.empirical_bayes().params if fit.status == "ok" else fit.params[:0]).reindex(labels))
        for i, (estimator, name) in enumerate(labels):
            one = figures(pd.concat(found).iloc[i :: len(labels)], TRUTH[name])
            rows.append({"mode": mode, "zeta": zeta, "parameter": name, "estimator": estimator, **one})
    return rows


def coverage(replicates: int) -> list[dict]:
    """1,000 people, and a normal environment that depends on the target."""
    rows = []
    for label, design in DESIGNS.items():
        found, model = [], {**MODEL, **design, **outcome(design), "effects": ["101"], "dependence": True}
        rate = {"disease_rate": 0.001} if label == "rare disease" else {}
        for seed in range(replicates):
            table = haplotype_sample(1000, **design, **rate, zeta=-0.4, environment="normal", seed=seed)
            found.append(haplotype.fit(table, **model).params)
        for name, truth in {**TRUTH, "zeta[101:x]": -0.4}.items():
            rows.append({"design": label, "parameter": name, **figures(pd.concat(found).loc[name], truth)})
    return rows


def windows(replicates: int) -> list[dict]:
    """No haplotype has an effect. Each window is a block of its own, so the tests are independent."""
    rows = []
    for label in ("linear", "rare disease", "proportional hazards"):
        design, null = DESIGNS[label], {"effect": 0, "interaction": 0}
        blocks = [haplotype_sample(1000, seed=seed + 1)[MODEL["snps"]] for seed in range(replicates)]
        calls = pd.DataFrame(np.hstack(blocks)).add_prefix("rs")
        table = haplotype_sample(1000, **design, **null).join(calls)
        model = {**design, **outcome(design), "snps": list(calls), "environment": ["x"]}
        found = haplotype.windows(table, **model, width=3, step=3)
        rejected = (found.loc[found["status"] == "ok", ["pvalue", "wald_pvalue", "interaction_pvalue"]] < 0.05).mean()
        rows.append({"design": label, **rejected, "failed": np.sum(found["status"] != "ok")})
    return rows


def main() -> None:
    parts = {part.__name__: part for part in (shrinkage, coverage, windows)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--replicates", type=int, default=1000)
    args = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    for name in args.parts:
        print(pd.DataFrame(parts[name](args.replicates)).round(3).to_string(index=False), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
