"""The probability that a multivariate normal vector lies in a box, by sequential conditioning (Genz 1992).

Each variable in turn is placed within its interval, given those before it, and the intervals' probabilities are
multiplied. The places come from a fixed lattice, so the result is smooth and can be differentiated. Nothing is
subtracted but the two ends of one interval, and that in logarithms, so a tiny probability keeps its digits.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtri
from jaxtyping import Array, ArrayLike, Float

from jaxmr.engine.normal import LOG_SQRT_2PI, log_cdf, mills_ratio
from jaxmr.engine.precision import in_double_precision

FAR = 1e4  # stands for infinity, which would turn derivatives into NaN
LARGEST_BOX = 20
# Up to each dimension, the points of the coarse rule and the fine one. All are prime.
_POINTS = {1: (1, 1), 2: (13, 61), 3: (47, 233), 4: (151, 761), 5: (383, 2039), LARGEST_BOX: (1021, 8191)}
_MOST_SMOOTHED = 5  # beyond this dimension, the weights that flatten the ends vary more than the integrand
_UNDERFLOW = -700.0


@jax.custom_jvp
def quantile_of_log(log_p: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The inverse of `log_cdf`. It is precise in the lower tail, however far out."""
    square = -2 * (jnp.minimum(log_p, _UNDERFLOW) + LOG_SQRT_2PI)
    log = jnp.log(square)
    series = square - log + (log - 2) / square + (log * log / 2 - 3 * log + 7) / square**2
    return jnp.where(log_p < _UNDERFLOW, -jnp.sqrt(series), ndtri(jnp.minimum(jnp.exp(log_p), 1 - 2e-16)))


quantile_of_log.defjvps(lambda change, quantile, _: change / mills_ratio(quantile))


@in_double_precision
def log_box(
    lower: Float[ArrayLike, " size"],
    upper: Float[ArrayLike, " size"],
    factor: Float[ArrayLike, "size size"],
    fine: bool = True,
) -> Float[Array, ""]:
    """log P(lower < X < upper), where X is normal with mean zero and the lower Cholesky factor `factor`.

    It is most accurate with the least likely intervals first. `fine=False` takes a fifth of the time or less.
    """
    factor = jnp.asarray(factor)
    places, log_weights = _rule(len(factor), fine)
    scale = jnp.diagonal(factor)
    lower, upper = (jnp.clip(jnp.asarray(end), -FAR, FAR) / scale for end in (lower, upper))
    slopes = factor / scale[:, None]

    def condition(carry: tuple[Array, Array], step: tuple) -> tuple[tuple[Array, Array], None]:
        (means, total), (low, high, column, place) = carry, step
        log_mass, z, *_ = _place(low - means[0], high - means[0], place)
        return (jnp.roll(means, -1, axis=0) + column[:, None] * z, total + log_mass), None

    ahead = (np.arange(len(factor))[:, None] + 1 + np.arange(len(factor))) % len(factor)  # as `means` is rolled
    columns = jnp.take_along_axis(slopes.T, ahead, axis=1)
    start = jnp.zeros(places.shape, scale.dtype), jnp.asarray(log_weights, scale.dtype)
    (_, total), _ = jax.lax.scan(condition, start, (lower, upper, columns, places))
    return logsumexp(total)


def point_count(size: int, fine: bool = False) -> int:
    if size > LARGEST_BOX:
        raise ValueError(f"No rule is accurate for a box of {size} dimensions. The largest is {LARGEST_BOX}.")
    return _POINTS[min(most for most in _POINTS if most >= size)][fine]


@jax.custom_jvp
def _place(lower: Array, upper: Array, share: Array) -> tuple[Array, ...]:
    """The log-probability of an interval and the point below which lies `share` of it; then their slopes at its ends.

    The derivatives of all six follow from the six themselves, so no special function is ever differentiated.
    """
    mirror = lower + upper > 0  # so that the work is done in the lower tail
    far, near = log_cdf(jnp.where(mirror, -jnp.stack([upper, lower]), jnp.stack([lower, upper])))
    kept = -jnp.expm1(far - near)
    z = quantile_of_log(near + jnp.log1p(-kept * jnp.where(mirror, share, 1 - share)))
    log_mass, low, high = near + jnp.log(kept), -lower * lower / 2, -upper * upper / 2
    of_mass = -jnp.exp(low - LOG_SQRT_2PI - log_mass), jnp.exp(high - LOG_SQRT_2PI - log_mass)
    of_point = (1 - share) * jnp.exp(low + z * z / 2), share * jnp.exp(high + z * z / 2)
    return log_mass, jnp.where(mirror, -z, z), *of_mass, *of_point


@_place.defjvp
def _place_change(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[tuple, tuple]:
    (lower, upper, _), (d_lower, d_upper, _) = primals, tangents
    _, z, a, b, c, d = found = _place(*primals)
    d_mass, d_z, low, high = a * d_lower + b * d_upper, c * d_lower + d * d_upper, -lower * d_lower, -upper * d_upper
    return found, (d_mass, d_z, a * (low - d_mass), b * (high - d_mass), c * (low + z * d_z), d * (high + z * d_z))


@cache
def _rule(size: int, fine: bool) -> tuple[Float[np.ndarray, "size point"], Float[np.ndarray, " point"]]:
    """Points in the unit cube, and their log-weights. A lattice needs a periodic integrand, so it is bent or folded."""
    count = point_count(size, fine)
    steps = np.outer(_generator(count, size), np.arange(count)) % count
    if size <= _MOST_SMOOTHED:  # Sidi's (1993) transformation
        angles = 2 * np.pi * (steps + 0.5) / count
        places, weights = (angles - np.sin(angles)) / (2 * np.pi), np.prod(1 - np.cos(angles[:-1]), axis=0)
    else:  # the tent transformation, with a shift that keeps points out of the corners
        shifts = np.random.default_rng(0).integers(count, size=(size, 1))
        places, weights = np.abs(2 * ((steps + shifts) % count + 0.25) / count - 1), np.ones(count)
    return places, np.log(weights / weights.sum())


def _generator(count: int, size: int) -> list[int]:
    """A lattice's generating vector, built component by component (Sloan and Reztsov 2002), earlier ones first."""
    index = np.arange(count)
    share = index / count - 0.5
    smoothed = size <= _MOST_SMOOTHED
    kernel = -(share**4 - share**2 / 2 + 7 / 240) * 2 * np.pi**4 / 3 if smoothed else (share**2 - 1 / 12) * 2 * np.pi**2
    candidates = np.arange(1, count // 2 + 2)[:: 1 + count // 512]
    table, product, found = kernel[np.outer(candidates, index) % count], np.ones(count), []
    for j in range(size):
        errors = table @ product
        best = int(np.argmax(errors <= errors.min() + 1e-9))  # the first of a tie, whatever the rounding
        product *= 1 + table[best] * (1.0 if smoothed else 0.1 * 0.85**j)
        found.append(int(candidates[best]))
    return found
