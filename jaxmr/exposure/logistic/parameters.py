"""The logistic model's coordinates.

With d = (G, Z, S), the canonical ones are (u, w): u'd is the log odds, and w'd the exposure's standardised residual.
Complete data make the likelihood concave in them. As for a continuous outcome, the instruments' parts of u and w are
parallel.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmr.exposure.parameters import Canonical, Scalar, split


class Params(eqx.Module):
    """S = alpha'(G, Z) + e and logit P(Y = 1) = beta'Z + gamma S + lambda e, with e normal.

    G holds the instruments, and Z the intercept and then the covariates. Flattened, the fields are in the order of
    `Fit.params`.
    """

    alpha: Float[Array, " regressor"]
    beta: Float[Array, " covariate"]
    gamma: Scalar
    var_exposure: Scalar
    lambda_: Scalar


def to_canonical(params: Params) -> Canonical:
    on_regressors = jnp.pad(params.beta, (params.alpha.size - params.beta.size, 0)) - params.lambda_ * params.alpha
    u = jnp.append(on_regressors, params.gamma + params.lambda_)
    return Canonical(u, jnp.append(-params.alpha, 1.0) / jnp.sqrt(params.var_exposure))


def to_params(point: Canonical, k: int, gamma: Scalar) -> Params:
    u, w = point
    alpha, control = -w[:-1] / w[-1], u[-1] - gamma
    return Params(alpha, (u[:-1] + control * alpha)[k:], gamma, w[-1] ** -2, control)


def to_reduced(x: Float[Array, " canonical"]) -> Float[Array, " canonical"]:
    """With u rewritten for (G, Z, residual) in place of (G, Z, S), so that an unmeasured person needs nothing else."""
    u, w = split(x)
    slope = u[-1] / w[-1]
    return jnp.concatenate([u[:-1] - slope * w[:-1], slope[None], w])


def instrument_effects(point: Canonical, k: int) -> Float[Array, " 2*k+1"]:
    """The instruments' effects on the log odds and on the exposure, and then the log odds' slope on S given (G, Z)."""
    u, w = point
    on_exposure = -w[:k] / w[-1]
    return jnp.concatenate([u[:k] + u[-1] * on_exposure, on_exposure, u[-1:]])


def angle_of(b: Float[Array, " 2"], rest: Canonical) -> Scalar:
    """The angle between the instruments' parts of u and w at which b_Y pi_Y + b_S pi_S = 0."""
    return jnp.arctan2(b[0] * rest.u[-1] + b[1], b[0] * rest.w[-1])
