"""What incompleteness costs, and how well the normal model fits."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmr.engine.compiled import kernel
from jaxmr.engine.expansion import expand_through
from jaxmr.engine.information import delta_method
from jaxmr.exposure.comparison import draw_beyond
from jaxmr.exposure.louis import truncated_moments
from jaxmr.exposure.models import Model, Point
from jaxmr.exposure.parameters import Scalar
from jaxmr.exposure.solved import Linear

Values = Float[np.ndarray, " person"]


@kernel("model", stored=True)
def information_lost(linear: Linear, problems: Any, model: Model) -> Float[Array, " pair"]:
    """The share of the complete data's information on gamma that is missing, as in the formula of Louis (1982).

    It is 1 - Var(gamma | complete data) / Var(gamma | observed data). The solver has found the latter already: it is
    J I^-1 J', the slope of gamma along its own direction in `linear`.
    """

    def gamma(point: Point) -> Float[Array, " 1"]:
        return model.values(point)[model.gamma, None]

    def lost(problem: Any, point: Point, direction: Point) -> Scalar:
        x, to_point = model.around(point)
        complete = expand_through(lambda point: model.family.expand_complete(point, problem), to_point, x)
        _, if_complete = delta_method(lambda x: gamma(to_point(x)), x, complete.information)
        _, as_observed = jax.jvp(gamma, (point,), (direction,))
        return jnp.maximum(1 - if_complete.squeeze() / as_observed.squeeze(), 0)

    of_gamma = model.place_of_gamma(linear.directions.shape[1])
    return model.family.each_pair(lost, problems, linear.point, linear.directions[:, of_gamma])


def partial_f(
    instruments: Float[np.ndarray, "k person"], covariates: Float[np.ndarray, "covariate person"], exposure: Values
) -> float:
    """The classical F of the instruments, given the covariates: (explained / k) / (residual / (n - rank - k))."""
    columns = np.vstack([instruments, exposure])
    coefficients, _, rank, _ = np.linalg.lstsq(covariates @ covariates.T, covariates @ columns.T, rcond=1e-10)
    adjusted = columns - coefficients.T @ covariates
    factor = np.linalg.cholesky(adjusted @ adjusted.T)
    k = len(instruments)
    explained = factor[-1, :k] @ factor[-1, :k]
    residual = factor[-1, -1] ** 2
    return float(explained / k / (residual / (len(exposure) - rank - k)))


def partial_f_of_grams(
    grams: Float[np.ndarray, "pair column column"], width: int, k: Int[np.ndarray, " pair"], n: Int[np.ndarray, " pair"]
) -> Float[np.ndarray, " pair"]:
    """`partial_f`, from Gram matrices of (G, Z, Y, S) that have full rank, but for the columns of G beyond `k`."""
    p = grams.shape[-1] - width - 2
    order = np.r_[width : width + p, :width, -1]
    ordered = grams[:, order[:, None], order]
    of_instruments = np.arange(p, p + width)
    ordered[:, of_instruments, of_instruments] += np.arange(width) >= k[:, None]
    squares = np.linalg.cholesky(ordered)[:, -1] ** 2
    return squares[:, p:-1].sum(axis=1) / np.where(k > 0, k, np.nan) / (squares[:, -1] / (n - p - k))


def residual_shape(residuals: Values, side: Values, weight: Values) -> tuple[float, float]:
    """Skewness E z^3 and excess kurtosis E z^4 - 3. A censored residual adds its moments beyond its limit."""
    censored = side != 0
    moments = truncated_moments(side[censored] * residuals[censored])
    third = residuals**3
    third[censored] = side[censored] * moments.third
    fourth = residuals**4
    fourth[censored] = moments.fourth
    return float(np.average(third, weights=weight)), float(np.average(fourth, weights=weight) - 3)


def quantile_residuals(residuals: Values, side: Values, seed: int) -> Values:
    """Those of Dunn and Smyth (1996): a censored one is drawn from the normal tail beyond its limit."""
    rng = np.random.default_rng(seed).spawn(1)[0]  # or data simulated from the same seed would share its draws
    return np.where(side == 0, residuals, draw_beyond(residuals, side, rng.random(len(side))))
