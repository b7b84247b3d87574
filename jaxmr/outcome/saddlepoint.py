"""The tails of a score by the saddlepoint approximation, for few cases or a rare allele.

Along a direction v of the linear predictor, the score s = v' dl/d eta has, under no effect, the cumulant generating
function K(t) = l(eta) - l(eta + t v) + t s. For a disease that is exactly the function of Dey et al. (2017). For a time
to an event, it draws each event from those at risk at its time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy import special

from jaxmr.engine.compiled import kernel
from jaxmr.engine.roots import Scalar, rising_root
from jaxmr.engine.tiles import Take
from jaxmr.outcome.likelihood import Likelihood

_FURTHEST_TILT = 20.0  # of any person's linear predictor, beyond which sums of exponentials lose their precision


class ScoreLaw(NamedTuple):
    """The distribution of a score under no effect."""

    likelihood: Likelihood
    predictor: Float[ArrayLike, " person"]
    direction: Float[ArrayLike, " person"]  # adjusted for the covariates, and scaled so that the variance is 1

    def non_normality(self) -> float:
        """The squared skewness, plus the size of the excess kurtosis: about one over the cases that inform it."""
        return float(_non_normality(self))

    def chi_squared(self) -> float:
        """The statistic on one degree of freedom whose p-value is the chance of a score at least as far from zero.

        A tail is Phi(-(w + log(u / w) / w)), where at the saddlepoint w^2 / 2 = t K'(t) - K(t) and u = |t| K''(t)^1/2
        (Barndorff-Nielsen 1986). It is never more than exp(-w^2 / 2), by Chernoff's bound, which is exact at the end of
        the score's range.
        """
        exponent, u = jax.device_get(_saddlepoints(self))
        w = np.sqrt(2 * exponent)
        log_tails = np.fmin(special.log_ndtr(-(w + np.log(u / w) / w)), -exponent)
        log_pvalue = min(0.0, np.logaddexp(*log_tails))
        return float(special.ndtri_exp(log_pvalue - np.log(2)) ** 2)

    def loglik(self, t: Scalar) -> Scalar:
        def term(theirs: Likelihood, take: Take) -> Scalar:
            law = ScoreLaw(theirs, take(self.predictor), take(self.direction))
            return theirs.loglik((t * law.tilt + law.predictor)[:, None])[0]

        return self.likelihood.add_up(term)

    @property
    def tilt(self) -> Float[Array, " person"]:
        return jnp.where(self.likelihood.weight > 0, self.direction, 0)


@kernel(stored=True)
def _non_normality(law: ScoreLaw) -> Scalar:
    third_derivative = _derivative(_derivative(_derivative(law.loglik)))
    third, fourth = jax.jvp(third_derivative, (0.0,), (1.0,))
    return third**2 + jnp.abs(fourth)


@kernel(stored=True, small=True, scatters=True)
def _saddlepoints(law: ScoreLaw) -> tuple[Float[Array, " 2"], Float[Array, " 2"]]:
    """w^2 / 2 and u, where K'(t) is the score's size and minus that. u is NaN if the score cannot go further."""
    at_null, score = jax.jvp(law.loglik, (0.0,), (1.0,))
    size = jnp.abs(score)
    furthest = _FURTHEST_TILT / jnp.abs(law.tilt).max()

    def cumulants(t: Scalar) -> Scalar:
        return at_null - law.loglik(t) + t * score

    mean = _derivative(cumulants)
    variance = _derivative(mean)

    def saddlepoint(side: Scalar) -> tuple[Scalar, Scalar]:
        is_inside = side * mean(side * furthest) > size * (1 + 1e-6)

        def excess(t: Scalar) -> Scalar:
            return jnp.where(is_inside, side * mean(side * t) - size, t - furthest)

        t = rising_root(excess, jnp.minimum(size, furthest), jnp.zeros(()), furthest)
        return t * size - cumulants(side * t), jnp.where(is_inside, t * jnp.sqrt(variance(side * t)), jnp.nan)

    return jax.lax.map(saddlepoint, jnp.array([1.0, -1.0]))


def _derivative(function: Callable[[Scalar], Scalar]) -> Callable[[Scalar], Scalar]:
    return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))[1]
