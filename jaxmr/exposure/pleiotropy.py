"""Estimates that survive some invalid instruments. Each uses the whole one-sample covariance of the effects."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmr.exposure.effects import EXPOSURE, OUTCOME, Effects, Matrices, PerPair, Vectors, direction, solve, times

_DRAWS = 2000


class Egger(NamedTuple):
    estimate: PerPair
    se: PerPair
    intercept: PerPair
    intercept_se: PerPair


def each_alone(effects: Effects) -> Float[np.ndarray, "2 pair k"]:
    """The estimate and standard error from each instrument."""
    return np.stack([effects.instruments(np.array([j])).minimum_distance()[:2] for j in range(effects.k)], axis=-1)


def each_left_out(effects: Effects) -> Float[np.ndarray, "2 pair k"]:
    """The estimate and standard error from all instruments but one, which may then act on the outcome directly."""
    if effects.k == 1:
        return np.full((2, len(effects.values), 1), np.nan)
    others = (np.delete(np.arange(effects.k), j) for j in range(effects.k))
    return np.stack([effects.instruments(kept).minimum_distance()[:2] for kept in others], axis=-1)


def weighted_median(effects: Effects) -> tuple[PerPair, PerPair]:
    """That of Bowden et al. (2016), with their weights. Its standard error is from a parametric bootstrap.

    The draws are fixed, and are dealt in a standard order and sign, so that neither the other pairs nor the coding
    of the instruments can change the result.
    """
    k, pair = effects.k, np.arange(len(effects.values))[:, None]
    on_outcome, on_exposure = effects.values.swapaxes(0, 1)
    order = np.argsort(on_outcome / on_exposure, axis=1)
    se = np.sqrt(np.einsum("pii->pi", effects.covariance(OUTCOME, OUTCOME)))
    standard = effects.mapped(np.eye(k)[order] * (np.sign(on_exposure) / se)[pair, order][..., None])

    noise, found = np.random.default_rng(0).standard_normal((_DRAWS, 2 * k)), np.empty((2, len(pair)))
    for i, (values, cov) in enumerate(zip(standard.values, standard.cov, strict=True)):
        draws = values + (noise @ np.linalg.cholesky(cov.reshape(2 * k, 2 * k)).T).reshape(_DRAWS, 2, k)
        medians = _median(np.r_[values[None, 0] / values[1], draws[:, 0] / draws[:, 1]], values[1] ** 2)
        found[:, i] = medians[0], medians[1:].std(ddof=1)
    return found[0], found[1]


def _median(ratios: Float[np.ndarray, "draw k"], weights: Float[np.ndarray, " k"]) -> Float[np.ndarray, " draw"]:
    order, draw = np.argsort(ratios, axis=1), np.arange(len(ratios))[:, None]
    shares = (np.cumsum(weights[order], axis=1) - weights[order] / 2) / weights.sum()
    around = np.clip(np.sum(shares < 0.5, axis=1), 1, len(weights) - 1)[:, None] + [-1, 0]
    (low, high), (before, after) = ratios[draw, order[draw, around]].T, shares[draw, around].T
    return low + (high - low) * (0.5 - before) / (after - before)


def egger(per_allele: Effects) -> Egger:
    """MR-Egger (Bowden et al. 2015): pi_Y = intercept + g pi_S + pleiotropy, with every pi_S made positive.

    An ordinary regression is biased here, since the two effects have correlated errors. This minimises the
    Anderson-Rubin distance instead. The pleiotropy's variance brings that distance down to its k - 2 degrees of
    freedom, as in Paule and Mandel (1982).
    """
    from scipy.optimize.elementwise import find_root  # late, because it is slow to import

    k = per_allele.k
    effects = per_allele.mapped(np.eye(k) * np.sign(per_allele.values[:, 1, :, None]))
    differences = np.diff(np.eye(k), axis=0)[None]  # which are free of the intercept

    def excess(variance: PerPair, which: Int[np.ndarray, " pair"]) -> PerPair:
        return _inflated(effects.pairs(which), variance).mapped(differences).minimum_distance()[2] - (k - 2)

    variance, pairs = np.zeros(len(effects.values)), np.arange(len(effects.values))
    if (which := pairs[excess(variance, pairs) > 0]).size:
        ample = 2 * k * effects.values[which, 0].var(axis=1) / (k - 2)
        variance[which] = find_root(excess, (0 * ample, ample), args=(which,), tolerances={"fatol": 1e-10}).x
    effects = _inflated(effects, variance)
    estimate, se, _ = effects.mapped(differences).minimum_distance()
    return Egger(estimate, se, *_intercept(effects, estimate, se))


def _inflated(effects: Effects, variance: PerPair) -> Effects:
    cov = effects.cov.copy()
    cov[:, 0, :, 0] += variance[:, None, None] * np.eye(effects.k)
    return Effects(effects.values, cov)


def _intercept(effects: Effects, estimate: PerPair, se: PerPair) -> tuple[PerPair, PerPair]:
    """The residuals' weighted mean, whose error includes the slope's."""
    b = direction(estimate)
    variance: Matrices = effects.covariance(b, b)
    residual, cross = effects.residual(b), effects.covariance(b, EXPOSURE)
    weights: Vectors = solve(variance, np.ones_like(residual))
    total = weights.sum(axis=1)
    intercept = np.vecdot(weights, residual) / total
    x = solve(variance, residual - intercept[:, None])
    slope = np.vecdot(weights, effects.residual(EXPOSURE) - times(cross + cross.mT, x)) / total
    return intercept, np.sqrt(1 / total + (slope * se) ** 2)
