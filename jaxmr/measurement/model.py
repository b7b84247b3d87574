"""The conditional log-likelihood, whose gradient is the sufficiency score.

The linear predictor is x'beta + theta(z), and W = X + U is seen in place of the first few x. If U is normal with the
covariance S, then Delta = W + Y S t is sufficient for X, where t is the natural parameter's slope in X: beta over the
dispersion, negated for the gamma family. So the density of Y given Delta is free of X.
"""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmr.measurement.families import FAMILIES


class Params(eqx.Module):
    coefficients: Float[Array, " column"]
    dispersion: Float[Array, ""]  # not used for binary outcomes and counts
    curve: Float[Array, " person"]  # theta at each person's smooth covariate


class Data(eqx.Module):
    """Delta is held fixed in the likelihood, and so is part of the data. `given` forms it anew."""

    outcome: Float[Array, " person"]
    design: Float[Array, "person column"]  # the mismeasured columns come first; there is no intercept
    share: Float[Array, " person"]  # of the error covariance: 1 over the number of measurements averaged
    weight: Float[Array, " person"]  # zero on padding
    error_covariance: Float[Array, "mismeasured mismeasured"]
    tilt: Float[Array, " mismeasured"]  # the t in Delta
    pivot: Float[Array, ""]  # Delta has Y less this, which changes no density, but centres the score
    family: str = eqx.field(static=True)

    def given(self, params: Params) -> "Data":
        """With Delta formed at `params`. The gradient of `loglik` there is the sufficiency score."""
        return replace(self, tilt=_slopes(params, self))


def loglik(params: Params, data: Data) -> Float[Array, ""]:
    """The log-likelihood of the outcomes given Delta, with all constants."""
    return jnp.sum(logliks(params, data))


def logliks(params: Params, data: Data) -> Float[Array, " person"]:
    """Each person's weighted term. It also takes one person, with no axis for people."""
    family, slopes, dispersion = FAMILIES[data.family], _slopes(params, data), _dispersion(params, data)
    pull = data.error_covariance @ slopes
    q = data.share * (slopes @ pull)
    naive = family.sign * (params.curve + data.design @ params.coefficients) / dispersion
    a = naive + data.share * (data.outcome - data.pivot) * (data.tilt @ pull) + data.pivot * q
    harmless = jnp.where(data.weight > 0, a, -1.0)
    return data.weight * family.log_density(data.outcome, harmless, q, dispersion)


def _dispersion(params: Params, data: Data) -> Float[Array, ""]:
    if not FAMILIES[data.family].dispersed:
        return jnp.ones(())
    return jnp.where(params.dispersion > 0, params.dispersion, jnp.nan)


def _slopes(params: Params, data: Data) -> Float[Array, " mismeasured"]:
    return FAMILIES[data.family].sign * params.coefficients[: len(data.tilt)] / _dispersion(params, data)
