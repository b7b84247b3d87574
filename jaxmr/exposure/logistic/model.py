"""The observed-data likelihood of a binary outcome, written once.

A person's likelihood is P(what is known of S) E(P(Y | S) | what is known of S). The expectation is over the exposure's
standardised residual e, which is known, standard normal, or normal beyond a limit.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmr.cohort.codes import ABOVE, BELOW, EXACT, UNMEASURED
from jaxmr.engine.normal import log_cdf
from jaxmr.engine.quadrature import Quadrature
from jaxmr.exposure.logistic.parameters import Params, to_canonical, to_reduced
from jaxmr.exposure.model import normal_term
from jaxmr.exposure.parameters import Scalar, split
from jaxmr.exposure.people import People

Row = Float[Array, " row"]


def exact_term(log_odds: Row, outcome: Row) -> Row:
    """log P(Y | S). The density of S is `normal_term`, as for a continuous outcome."""
    return jax.nn.log_sigmoid((2 * outcome - 1) * log_odds)


def unmeasured_term(log_odds: Row, slope: Row, outcome: Row, rule: Quadrature) -> Row:
    """`log_odds` is at e = 0, and `slope` is its change for a unit of e."""
    return jnp.log(rule.logistic_mean((2 * outcome - 1) * log_odds, slope))  # e and -e are alike


def censored_term(log_odds: Row, slope: Row, residual: Row, side: Row, outcome: Row, rule: Quadrature) -> Row:
    """`residual` is the limit's, and `side` is +1 below it and -1 above."""
    sign, limit = 2 * outcome - 1, side * residual
    return log_cdf(limit) + jnp.log(rule.logistic_mean(sign * log_odds, sign * side * slope, limit))


def _indices(point: Float[Array, " canonical"], people: People) -> tuple[Row, Row, Row]:
    """The log odds at e = 0, their slope, and the residual of S or its limit."""
    b, w = split(to_reduced(point))
    return people.index(b[:-1]), jnp.full_like(people.outcome, b[-1]), people.index(w[:-1]) + w[-1] * people.exposure


def logliks(point: Float[Array, " canonical"], people: People) -> Row:
    (log_odds, slope, residual), y = _indices(point, people), people.outcome
    exact = exact_term(log_odds + slope * residual, y) + normal_term(point[-1], 1, residual**2)
    unmeasured = unmeasured_term(log_odds, slope, y, people.rule)
    censored = censored_term(log_odds, slope, residual, people.side, y, people.rule)
    return people.weight * jnp.where(people.codes == EXACT, exact, jnp.where(people.side == 0, unmeasured, censored))


def residuals(point: Float[Array, " canonical"], people: People) -> tuple[Row, Row]:
    """Pearson's residual of Y given (G, Z), and the normal score of S or its limit given Y."""
    (log_odds, slope, residual), y = _indices(point, people), people.outcome
    marginal = unmeasured_term(log_odds, slope, y, people.rule)
    side = jnp.where(residual < 0, 1.0, -1.0)  # the smaller tail keeps its digits
    tail = jnp.exp(censored_term(log_odds, slope, residual, side, y, people.rule) - marginal)
    return (2 * y - 1) * jnp.sqrt(jnp.expm1(-marginal)), side * ndtri(tail)


def loglik(params: Params, data: People) -> Scalar:
    """The observed-data log-likelihood, with all constants. It is NaN beyond the slope that `data` allows for."""
    u, w = to_canonical(params)
    return logliks(jnp.append(u, w), data).sum() + jnp.where(jnp.abs(u[-1] / w[-1]) <= data.rule.slope, 0, jnp.nan)


def summarize(
    *,
    outcome: Float[ArrayLike, " person"],
    exposure: Float[ArrayLike, " person"],
    censoring: Int[ArrayLike, " person"],
    instruments: Float[ArrayLike, "person instrument"],
    covariates: Float[ArrayLike, "person covariate"] | None = None,
    slope: float = 4.0,
) -> People:
    """As `jaxmr.exposure.summarize`, for an outcome of 0 and 1; any other makes the likelihood NaN.

    `slope` is the largest |gamma + lambda| sqrt(var_exposure) to allow for. A smaller one needs fewer nodes.
    """
    y, s, code = (jnp.atleast_1d(jnp.asarray(column)) for column in (outcome, exposure, censoring))
    g, z = (jnp.reshape(jnp.asarray([] if x is None else x), (y.size, -1)).T for x in (instruments, covariates))
    valid = jnp.isin(code, jnp.array([EXACT, BELOW, ABOVE, UNMEASURED])) & ((y == 0) | (y == 1))
    s, weight = jnp.where(code == UNMEASURED, 0.0, s), jnp.where(valid, 1.0, jnp.nan)
    return People(1.0 * g, jnp.vstack([jnp.ones(y.size), z]), 1.0 * y, s, code, weight, Quadrature(slope))
