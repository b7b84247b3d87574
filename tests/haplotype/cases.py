"""The reference studies, and a likelihood that shares no code with jaxmr."""

import json
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from jaxmr import haplotype

REFERENCE = Path(__file__).parents[1] / "reference" / "haplotype"
EXPECTED = json.loads((REFERENCE / "expected.json").read_text())
SNPS = ["snp1", "snp2", "snp3"]
DESIGNS = {
    "cross_sectional": {"outcome": "y"},
    "rare": {"outcome": "y"},
    "known_rate": {"outcome": "y", "disease_rate": EXPECTED["disease_rate"]},
    "cohort": {"outcome": "time", "event": "event"},
}


def study(design):
    return pd.read_csv(REFERENCE / f"{'case_control' if design in ('rare', 'known_rate') else design}.csv")


def fit(design, table=None, **changes):
    """One term and one binary covariate, so that the fits of a design share their compiled code."""
    model = {"snps": SNPS, "design": design, "effects": ["101"], "environment": ["x"], **DESIGNS.get(design, {})}
    return haplotype.fit(study(design) if table is None else table, **model | changes)


@cache
def reference(design, dependence=True):
    return fit(design, dependence=dependence, haplotypes=EXPECTED["haplotypes"])


def assert_same(first, second, tolerance=1e-6):
    assert first.status == second.status == "ok"
    se = second.params.se.to_numpy()
    np.testing.assert_allclose(first.params.estimate / se, second.params.estimate / se, rtol=0, atol=tolerance)
    np.testing.assert_allclose(first.params.se, se, rtol=tolerance)


def joint_chances(table, values, frequencies, masses, jumps, design, mode="additive", setting=0.0, family="gaussian"):
    """P(what is seen, H) for each person and ordered pair, from the reported parameters.

    `masses` has a jump of F for each person, and `jumps` is the baseline hazard by time.
    """
    pairs = list(product(frequencies, repeat=2))
    calls = np.array([[int(a) + int(b) for a, b in zip(*pair, strict=True)] for pair in pairs])
    seen = table[SNPS].to_numpy()[:, None]
    fits = np.all((seen == calls) | np.isnan(seen), axis=2)
    prior = np.array([frequencies[a] * frequencies[b] for a, b in pairs])
    index, tilt = np.zeros((2, len(table), len(pairs)))
    for name, value in values.items():
        term = 1.0
        for part in name.removeprefix("zeta[").removesuffix("]").split(":"):
            if part in frequencies:
                copies = np.array([pair.count(part) for pair in pairs])
                codes = {"additive": copies, "dominant": copies > 0, "recessive": copies > 1}
                term = term * (copies if name.startswith("zeta") else codes[mode])
            elif part in table:
                term = term * table[[part]].to_numpy()
        if name != "var_outcome":
            (tilt if name.startswith("zeta") else index)[:] += value * term
    given = masses[:, None] * np.exp(tilt)
    population = given / given.sum(axis=0) * prior

    y = table[["event" if design == "cohort" else "y"]].to_numpy()
    if design == "rare":
        outcome = np.where(y, np.exp(index) / np.sum(population * np.exp(index)), 1)
    elif design == "known_rate":
        a = optimize.brentq(lambda a: np.sum(population * special.expit(a + index)) - setting, -50, 50, xtol=1e-14)
        outcome = np.where(y, special.expit(a + index) / setting, special.expit(-a - index) / (1 - setting))
    elif design == "cohort":
        time = table[["time"]].to_numpy()
        hazard = ((jumps.index.to_numpy() <= time) @ jumps.to_numpy())[:, None] * np.exp(index)
        survival = (1 + setting * hazard) ** (-1 / setting) if setting else np.exp(-hazard)
        own = jumps.reindex(time[:, 0]).to_numpy()[:, None]
        outcome = survival * np.where(y, own * np.exp(index) / (1 + setting * hazard), 1)
    elif family == "gaussian":
        outcome = stats.norm.pdf(y, index, np.sqrt(values["var_outcome"]))
    else:
        outcome = stats.poisson.pmf(y, np.exp(index)) if family == "poisson" else special.expit((2 * y - 1) * index)
    return pairs, fits * outcome * population * len(table)


def assert_is_the_maximum(found, table, **model):
    """The plain likelihood has the fit's value and posterior at its estimates, and no slope along any direction."""
    params, data = found.arrays()
    masses = np.exp(np.append(0, params.log_masses))[data.point] if params.log_masses.size else np.ones(len(table))
    jumps = pd.Series([], dtype=float) if found.baseline is None else found.baseline.set_index("time").jump
    frequencies, rng = found.frequencies.estimate, np.random.default_rng(0)

    def chances(step=0.0, along=(0, 0, 0, 0)):
        shares = frequencies * np.exp(step * along[1])
        values = found.params.estimate + step * along[0] * found.params.se
        nuisance = masses * np.exp(step * along[2]), jumps * np.exp(step * along[3])
        return joint_chances(table, values, dict(shares / shares.sum()), *nuisance, design=found.design, **model)

    def loglik(*move):
        return np.log(chances(*move)[1].sum(axis=1)).sum()

    np.testing.assert_allclose(loglik(), found.loglik, rtol=1e-11)
    for _ in range(3):
        along = [rng.normal(size=len(part)) for part in (found.params, frequencies, masses, jumps)]
        assert abs(loglik(1e-4, along) - loglik(-1e-4, along)) / 2e-4 < 1e-4
        assert loglik(0.01, along) < found.loglik

    (pairs, joint), posterior = chances(), found.posterior()
    places = [pairs.index(pair) for pair in zip(posterior["first"], posterior["second"], strict=True)]
    expected = (joint / joint.sum(axis=1, keepdims=True))[posterior.index, places]
    np.testing.assert_allclose(posterior.probability, expected * (1 + (posterior["first"] != posterior["second"])))
    np.testing.assert_allclose(posterior.probability.groupby(level=0).sum(), np.ones(len(table)))


def assert_informations_agree(found, methods=("louis", "profile")):
    for method in methods:
        error = (np.linalg.inv(found.information(method)) - found.cov) / np.outer(found.params.se, found.params.se)
        assert np.abs(error.to_numpy()).max() < {"louis": 1e-7, "profile": 1e-4}[method], method
