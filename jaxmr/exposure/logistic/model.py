"""The observed-data likelihood of a binary outcome, written once.

A person's likelihood is P(what is known of e) E(P(Y | e) | what is known of e), where e is the exposure's standardised
residual. The kinds of observation differ only in that `Prior`: a point, the whole line or a tail.
"""

from typing import NamedTuple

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

Row = Float[Array, "*row"]


class Prior(NamedTuple):
    """What a person's exposure says of e, before the outcome is seen."""

    log_mass: Row
    points: Float[Array, "node *#row"]
    weights: Float[Array, "node *#row"]


def exact_prior(residual: Row, inverse_sd: Row) -> Prior:
    return Prior(normal_term(inverse_sd, 1, residual**2), residual[None], jnp.ones((1, 1)))


def unmeasured_prior(rule: Quadrature) -> Prior:
    return Prior(jnp.zeros(()), *(jnp.asarray(part)[:, None] for part in rule.whole_line()))


def censored_prior(residual: Row, side: Row, rule: Quadrature) -> Prior:
    """`side` is +1 below the limit and -1 above."""
    points, weights = rule.below(side * residual)
    return Prior(log_cdf(side * residual), side * points, weights)


def joint(prior: Prior, log_odds: Row, slope: Row, outcome: Row) -> Float[Array, " node *row"]:
    """Each node's weight times the chance of the outcome there. `log_odds` is at e = 0."""
    return prior.weights * jax.nn.sigmoid((2 * outcome - 1) * (log_odds + slope * prior.points))


def person_term(prior: Prior, log_odds: Row, slope: Row, outcome: Row) -> Row:
    return prior.log_mass + jnp.log(joint(prior, log_odds, slope, outcome).sum(axis=0))


def _indices(point: Float[Array, " canonical"], people: People) -> tuple[Row, Scalar, Row, Scalar]:
    """The log odds at e = 0, its slope, the residual of S or its limit, and the inverse standard deviation."""
    b, w = split(to_reduced(point))
    return people.index(b[:-1]), b[-1], people.index(w[:-1]) + w[-1] * people.exposure, w[-1]


def logliks(point: Float[Array, " canonical"], people: People) -> Float[Array, " person"]:
    log_odds, slope, residual, inverse_sd = _indices(point, people)
    priors = exact_prior(residual, inverse_sd), unmeasured_prior(people.rule)
    exact, unmeasured, censored = (
        person_term(prior, log_odds, slope, people.outcome)
        for prior in (*priors, censored_prior(residual, people.side, people.rule))
    )
    return people.weight * jnp.select(
        [people.codes == EXACT, people.codes == UNMEASURED], [exact, unmeasured], censored
    )


def residuals(point: Float[Array, " canonical"], people: People) -> tuple[Float[Array, " person"], ...]:
    """Pearson's residual of Y given (G, Z), and the normal score of S or its limit given Y."""
    log_odds, slope, residual, _ = _indices(point, people)
    chance = jnp.exp(person_term(unmeasured_prior(people.rule), log_odds, slope, people.outcome))
    side = jnp.where(residual < 0, 1.0, -1.0)  # the smaller tail keeps its digits
    tail = jnp.exp(person_term(censored_prior(residual, side, people.rule), log_odds, slope, people.outcome)) / chance
    return (2 * people.outcome - 1) * jnp.sqrt(1 / chance - 1), side * ndtri(tail)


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
