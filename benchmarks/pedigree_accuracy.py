"""The error of a discrete family's log-likelihood, and the time for IBD, as families grow.

python benchmarks/pedigree_accuracy.py
"""

import time

import jax
import numpy as np
from scipy import optimize, special, stats

from jaxmr import engine, pedigree
from jaxmr.simulate.families import pedigrees


def one_factor_box(lower: np.ndarray, upper: np.ndarray, loadings: np.ndarray) -> float:
    """With one common factor, a box's probability is an integral over that factor alone."""
    z = np.linspace(-30, 30, 6001)
    low, high = ((end - np.outer(z, loadings)) / np.sqrt(1 - loadings**2) for end in (lower, upper))
    low, high = np.where(low + high > 0, [-high, -low], [low, high])
    near = special.log_ndtr(high)
    terms = near + np.log1p(-np.exp(special.log_ndtr(low) - near))
    return float(special.logsumexp(terms.sum(axis=1) + stats.norm.logpdf(z)) + np.log(z[1] - z[0]))


def box_errors(size: int, margin: stats.rv_discrete, count: int = 100) -> np.ndarray:
    """Families drawn from the model, with correlations from 0.1 to 0.6 and the rarest values first."""
    rng, errors = np.random.default_rng(size), []
    for _ in range(count):
        loadings = np.sqrt(rng.uniform(0.1, 0.6, size))
        y = margin.ppf(special.ndtr(loadings * rng.normal() + np.sqrt(1 - loadings**2) * rng.normal(size=size)))
        order = np.argsort(margin.pmf(y), kind="stable")
        ends, loadings = special.ndtri(margin.cdf([y[order] - 1, y[order]])), loadings[order]
        factor = np.linalg.cholesky(np.outer(loadings, loadings) + np.diag(1 - loadings**2))
        with jax.enable_x64():
            errors.append(float(jax.jit(engine.log_box)(*ends, factor)) - one_factor_box(*ends, loadings))
    return np.abs(errors)


def fit_errors(size: int, n: int = 50) -> str:
    """The polygenic model of a binary trait in sibships has one common factor, and so an exact likelihood."""
    families = pedigrees(n, children=size, h2_major=0, h2_polygenic=0.6, markers=1, seed=size)
    table = families.table
    table["affected"] = (1.0 * (table["trait"] > 0.5)).where(table["child"])
    kinds, counts = np.unique(table.groupby("family")["affected"].sum(), return_counts=True)

    def exact(x: np.ndarray) -> float:
        affected, loadings = np.arange(size) < kinds[:, None], np.full(size, np.sqrt(x[1] / 2))
        ends = zip(np.where(affected, -x[0], -np.inf), np.where(affected, np.inf, -x[0]), strict=True)
        return float(counts @ [one_factor_box(*own, loadings) for own in ends])

    start = time.process_time()
    fit = pedigree.fit(families, trait="affected", margin="binary", link="probit")
    seconds, ours = time.process_time() - start, fit.params["estimate"].to_numpy()
    best = optimize.minimize(lambda x: -exact(x), ours, bounds=[(-2, 2), (0.01, 1)], tol=1e-12)
    apart = np.abs((ours - best.x) / fit.params["se"]).max()
    return f"loglik off by {abs(fit.loglik + best.fun):.1e}, estimates by {apart:.1e} SE; {seconds:.0f} s of CPU"


def main() -> None:
    for size in (3, 5, 10, 15, 20):
        for name, margin in [("poisson", stats.poisson(1)), ("binary", stats.bernoulli(0.3))]:
            errors = box_errors(size, margin)
            print(f"{size} members, {name}: mean error {errors.mean():.1e}, largest {errors.max():.1e}", flush=True)
    for size in (3, 5, 10, 20):
        print(f"50 sibships of {size}: {fit_errors(size)}", flush=True)
    for children in (7, 9, 11):
        family, start = pedigrees(1, children=children, missing=0.1), time.process_time()
        pedigree.ibd(family)
        print(f"{2 * children - 2} bits, 10 markers: {time.process_time() - start:.2f} s of CPU", flush=True)


if __name__ == "__main__":
    main()
