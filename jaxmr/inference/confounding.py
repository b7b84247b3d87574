"""The test that there is no confounding, so that a plain regression would have been right."""

import numpy as np
from jaxtyping import Float

from jaxmr.inference.effects import PerPair, solve, times


def confounding_statistic(
    values: Float[np.ndarray, "pair 2*k+1"], cov: Float[np.ndarray, "pair 2*k+1 2*k+1"]
) -> PerPair:
    """A chi-squared on one degree of freedom, from (pi_Y, pi_S, slope) and their covariance.

    Without confounding, the causal effect is the slope of Y on S given (G, Z), so r = pi_Y - slope pi_S vanishes. It is
    tested along the part of pi_S that is independent of r, as in Kleibergen (2002), which keeps the level with weak
    instruments. On complete data this is the Durbin-Wu-Hausman test.
    """
    k = values.shape[1] // 2
    on_outcome, on_exposure, slope = np.split(values, [k, 2 * k], axis=1)
    identity = np.broadcast_to(np.eye(k), (len(values), k, k))
    jacobian = np.concatenate([identity, -slope[..., None] * identity, -on_exposure[..., None]], axis=-1)
    variance = jacobian @ cov @ jacobian.mT
    weighted_residual = solve(variance, on_outcome - slope * on_exposure)
    independent = on_exposure - times(cov[:, k:-1] @ jacobian.mT, weighted_residual)
    return np.vecdot(independent, weighted_residual) ** 2 / np.vecdot(independent, solve(variance, independent))
