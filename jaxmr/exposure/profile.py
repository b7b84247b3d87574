"""The profile likelihood of the causal effect."""

from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from jaxmr.engine.expansion import expand_through
from jaxmr.engine.newton import Newton
from jaxmr.errors import DataError
from jaxmr.exposure import em
from jaxmr.exposure.effects import EXPOSURE, Effects
from jaxmr.exposure.parameters import Scalar, from_restricted, split
from jaxmr.exposure.problem import Problem, expand_canonical

_GRID = 48
_FAR = 300  # critical values out, a fit that fails cannot matter, and the quadratic approximation stands in


@partial(jax.jit, static_argnames="k")
def profile_loglik(
    b: Float[Array, " 2"], free: Float[Array, " canonical"], problem: Problem, k: int
) -> tuple[Scalar, Int[Array, ""]]:
    """The maximum where b_Y pi_Y + b_S pi_S = 0, and the solver's status. It starts one EM step from `free`."""

    def angle(rest: Float[Array, " rest"]) -> Scalar:
        u, w = split(rest)
        return jnp.arctan2(-b[1] * u[-1], b[0] * w[-1] - b[1] * w[-2])

    def to_canonical(x: Float[Array, " param"]) -> Float[Array, " canonical"]:
        return jnp.concatenate(from_restricted(jnp.append(angle(x[k:]), x), k))

    u, w = em.liml(em.expected_gram(split(free).w, problem), problem.data.n, k, jnp.stack([-b[1], b[0]]))
    rest = jnp.append(u[k:], w[k:])
    start = jnp.append(jnp.sin(angle(rest)) * u[:k] + jnp.cos(angle(rest)) * w[:k], rest)
    found, _ = Newton(max_iterations=500).climb(
        lambda x: expand_through(lambda point: expand_canonical(point, problem), to_canonical, x), start
    )
    return found.loglik, found.status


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
