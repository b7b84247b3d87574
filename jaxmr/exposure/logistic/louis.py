"""The observed information of the logistic model by the formula of Louis (1982), derived by hand.

It shares no arithmetic with the likelihood, nor its nodes. With e = S - alpha'X, eta = beta'Z + gamma S + lambda e
and p = expit(eta), one person's complete-data log-likelihood is

    Y eta - log(1 + exp(eta))  -  (log var + e^2 / var) / 2.

In (alpha, beta, gamma, var, lambda), eta has the gradient D = (-lambda X, Z, S, 0, e), and its only second derivative
is -X, for alpha with lambda. The score is (Y - p) D + (e X / var, 0, 0, (e^2 / var - 1) / (2 var), 0).
"""

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from jaxmr.cohort.codes import ABOVE, BELOW, EXACT
from jaxmr.exposure.logistic.parameters import Params
from jaxmr.exposure.people import People

_CHUNK = 256  # people


def louis_information(params: Params, data: People) -> Float[np.ndarray, "param param"]:
    """Minus the Hessian of the log-likelihood at any `params`, in the order of their fields."""
    params, data = jax.tree.map(np.asarray, (params, data))
    exact, total = np.asarray(data.codes == EXACT), np.zeros(())
    for people in (np.flatnonzero(exact), np.flatnonzero(~exact)):
        for start in range(0, len(people), _CHUNK):
            total = total + _information(params, data, people[start : start + _CHUNK])
    return total


def _nodes(
    residual: Float[np.ndarray, " person"], codes: np.ndarray, slope: float
) -> tuple[Float[np.ndarray, "node person"], Float[np.ndarray, "node person"]]:
    """Values of e in standard deviations, and their log weights."""
    if codes[0] == EXACT:
        return residual[None], np.zeros((1, 1))
    reach = 8 + slope
    low = np.where(codes == ABOVE, residual, np.where(codes == BELOW, np.minimum(residual, 0), 0) - reach)
    high = np.where(codes == BELOW, residual, np.where(codes == ABOVE, np.maximum(residual, 0), 0) + reach)
    low, high = np.maximum(low, np.minimum(high, 0) - reach), np.minimum(high, np.maximum(low, 0) + reach)
    nodes, weights = special.roots_legendre(int(60 + 12 * slope * reach / 2))
    points = low + (high - low) * (nodes[:, None] + 1) / 2
    return points, np.log(weights[:, None]) - points**2 / 2


def _information(params: Params, data: People, people: np.ndarray) -> Float[np.ndarray, "param param"]:
    g, z, y, s, codes, weight = (
        np.asarray(a)[..., people]
        for a in (data.instruments, data.covariates, data.outcome, data.exposure, data.codes, data.weight)
    )
    gamma, var, control = float(params.gamma), float(params.var_exposure), float(params.lambda_)
    x, sd = np.vstack([g, z]), np.sqrt(var)
    mean = np.asarray(params.alpha) @ x
    points, log_weights = _nodes((s - mean) / sd, codes, abs(gamma + control) * sd)
    e = sd * points
    eta = np.asarray(params.beta) @ z + gamma * (mean + e) + control * e
    posterior = special.softmax(log_weights + special.log_expit((2 * y - 1) * eta), axis=0)
    p, q, zero = special.expit(eta), len(x), 0 * e

    def expected(values: Float[np.ndarray, "... node person"]) -> Float[np.ndarray, "... person"]:
        return np.sum(posterior * values, axis=-2)

    def outer(a: Float[np.ndarray, "param node person"], times: Float[np.ndarray, "node person"]) -> np.ndarray:
        return (a * times * posterior * weight).reshape(len(a), -1) @ a.reshape(len(a), -1).T

    gradient = np.concatenate([-control * x[:, None] + zero, z[:, None] + zero, [mean + e, zero, e]])
    score = (y - p) * gradient
    score[:q] += x[:, None] * e / var
    score[-2] = (e**2 / var - 1) / (2 * var)

    complete, cross = outer(gradient, p * (1 - p)), np.zeros((len(score), len(score)))
    complete[:q, :q] += (x * weight) @ x.T / var
    complete[-2, -2] += weight @ expected(e**2 / var - 0.5) / var**2
    cross[:q, -2], cross[:q, -1] = x @ (weight * expected(e)) / var**2, x @ (weight * expected(y - p))
    return complete + cross + cross.T - outer(score - expected(score)[:, None], 1 + zero)
