"""The profile likelihood of the causal effect."""

from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from jaxmr.engine.compiled import kernel
from jaxmr.engine.expansion import expand_through
from jaxmr.engine.newton import Newton
from jaxmr.engine.solution import Solution
from jaxmr.errors import DataError
from jaxmr.exposure import em
from jaxmr.exposure.effects import EXPOSURE, Effects
from jaxmr.exposure.models import GAUSSIAN, Model, Point
from jaxmr.exposure.parameters import Canonical, split

_GRID = 48
_FAR = 300  # critical values out, a fit that fails cannot matter, and the quadratic approximation stands in

_Coordinates = tuple[Float[Array, " param"], Callable[[Array], Point]]


@kernel("model")
def profile_fit(b: Float[Array, " 2"], free: Point, problem: Any, model: Model) -> Solution:
    """The maximum at the effect -b[1] / b[0], as a canonical point, from the least restricted fit."""
    x, to_point = (_for_association if model.is_association else _for_instruments)(b, free, problem, model)
    expand = partial(expand_through, lambda point: model.family.expand(point, problem), to_point)
    found, _ = Newton(max_iterations=500).climb(expand, x)
    return Solution(to_point(found.params), found.loglik, found.status, found.iterations)


def _for_instruments(b: Float[Array, " 2"], free: Point, problem: Any, model: Model) -> _Coordinates:
    k, (u, w) = model.k, split(free)
    if model.family == GAUSSIAN:  # one EM step lands on the constraint, even far from the maximum
        u, w = em.liml(em.expected_gram(w, problem), problem.data.n, k, jnp.stack([-b[1], b[0]]))

    def to_point(x: Float[Array, " param"]) -> Point:
        return model.from_restricted(jnp.append(model.family.angle_of(b, split(x[k:])), x))

    angle = model.family.angle_of(b, Canonical(u, w))
    return jnp.concatenate([jnp.sin(angle) * u[:k] + jnp.cos(angle) * w[:k], u[k:], w[k:]]), to_point


def _for_association(b: Float[Array, " 2"], free: Point, _: Any, model: Model) -> _Coordinates:
    x, to_point = model.around(free)
    gamma = len(x) + model.gamma + 1  # the confounding is not among them
    return jnp.delete(x, gamma), lambda x: to_point(jnp.insert(x, gamma, -b[1] / b[0]))


def profile_interval(deviance: Callable[[float], float], estimate: float, se: float, level: float) -> list[float]:
    """For an association: the first effect on each side at which the deviance reaches its critical value."""
    from scipy import optimize  # late, because it is slow to import

    def excess(z: float) -> float:
        if np.isnan(value := deviance(estimate + z * se)):
            raise DataError("The profile likelihood did not converge. Use the Wald interval.", "not_converged")
        return value - special.chdtri(1, 1 - level)

    outside = [next((z for z in side * 1.5 ** np.arange(30) if excess(z) > 0), side * np.inf) for side in (-1, 1)]
    return [estimate + se * (optimize.brentq(excess, 0, z, xtol=1e-10) if np.isfinite(z) else z) for z in outside]


def profile_set(
    deviance: Callable[[Float[np.ndarray, " 2"]], float], effects: Effects, estimate: float, level: float
) -> tuple[Float[np.ndarray, " end"], bool]:
    """The ends of the set where one pair's `deviance(b)` is below its critical value, and whether it is unbounded.

    It goes once round the circle of directions, from the estimate. The grid's peaks and troughs are refined, so a
    gap or an island that is narrower than the grid is still found.
    """
    from scipy import optimize  # late, because it is slow to import

    critical = special.chdtri(1, 1 - level)
    axes = np.stack([effects.at_angle(np.array([angle]))[0] for angle in (0, np.pi / 2)], axis=1)

    def at(angle: float) -> Float[np.ndarray, " 2"]:
        return axes @ [np.cos(angle), np.sin(angle)]

    least = effects.minimum_distance()[2][0]

    def beyond(b: Float[np.ndarray, " 2"]) -> float:
        value = deviance(b)
        if np.isnan(value) and (value := effects.statistic(b[None])[0] - least) < _FAR * critical:
            raise DataError("The profile likelihood did not converge. Use the Anderson-Rubin set.", "not_converged")
        return value - critical

    excess = cache(lambda angle: beyond(at(angle)))

    start = np.arctan2(*np.linalg.solve(axes, [1, -estimate])[::-1])
    angles = (start + np.linspace(0, np.pi, _GRID + 1)).tolist()
    for bracket in list(zip(angles, angles[1:], angles[2:], strict=False)):
        before, here, after = map(excess, bracket)
        sign = np.sign(here)
        if abs(here) < min(sign * before, sign * after):
            angles.append(optimize.brent(lambda angle: sign * excess(angle), brack=bracket, tol=1e-5))  # noqa: B023
    crossed = [(a, b) for a, b in pairwise(sorted(angles)) if (excess(a) < 0) != (excess(b) < 0)]
    ends = [at(optimize.brentq(excess, a, b, xtol=1e-13)) for a, b in crossed]
    return np.sort([-b[1] / b[0] for b in ends]), bool(beyond(EXPOSURE[0]) < 0)
