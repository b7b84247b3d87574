"""Profile-likelihood sets: the effects at which twice the lost log-likelihood, the deviance, is below a bound."""

from collections.abc import Callable
from functools import cache
from itertools import pairwise

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxmr.errors import DataError
from jaxmr.inference.anderson_rubin import Sets
from jaxmr.inference.circle import Circle
from jaxmr.inference.effects import EXPOSURE, Effects, effect_of
from jaxmr.inference.minimum_distance import minimum_distance

OneDirection = Float[np.ndarray, " 2"]

_GRID_POINTS = 48
_FAR = 300  # critical values out, a fit that fails cannot matter, and the quadratic approximation stands in


def profile_interval(deviance: Callable[[float], float], estimate: float, se: float, level: float) -> list[float]:
    """With no instruments: the first effect on each side at which the deviance reaches its critical value."""
    from scipy import optimize  # late, because it is slow to import

    def excess(z: float) -> float:
        if np.isnan(value := deviance(estimate + z * se)):
            raise DataError("The profile likelihood did not converge. Use the Wald interval.", "not_converged")
        return value - special.chdtri(1, 1 - level)

    def end(side: int) -> float:
        outside = next((z for z in side * 1.5 ** np.arange(30) if excess(z) > 0), None)
        return side * np.inf if outside is None else estimate + se * optimize.brentq(excess, 0, outside, xtol=1e-10)

    return [end(-1), end(1)]


def profile_set(deviance: Callable[[OneDirection], float], effects: Effects, estimate: float, level: float) -> Sets:
    """For one pair with instruments. `deviance` takes a direction, and is NaN where its fit fails.

    It goes once round the circle of directions, from the estimate. The grid's peaks and troughs are refined, so a
    gap or an island that is narrower than the grid is still found.
    """
    from scipy import optimize  # late, because it is slow to import

    critical = special.chdtri(1, 1 - level)
    circle = Circle(effects)
    least_statistic = minimum_distance(effects).statistic[0]

    def direction_at(angle: float) -> OneDirection:
        return circle.direction(np.array([angle]))[0]

    def excess_along(b: OneDirection) -> float:
        value = deviance(b)
        if np.isnan(value):
            value = effects.statistic(b[None])[0] - least_statistic
            if value < _FAR * critical:
                raise DataError("The profile likelihood did not converge. Use the Anderson-Rubin set.", "not_converged")
        return value - critical

    @cache
    def excess(angle: float) -> float:
        return excess_along(direction_at(angle))

    cos, sin = np.linalg.solve(np.column_stack([direction_at(0), direction_at(np.pi / 2)]), [1, -estimate])
    angles = (np.arctan2(sin, cos) + np.linspace(0, np.pi, _GRID_POINTS + 1)).tolist()
    for bracket in list(zip(angles, angles[1:], angles[2:], strict=False)):
        before, here, after = map(excess, bracket)
        sign = np.sign(here)
        if abs(here) < min(sign * before, sign * after):  # it turns towards the critical value
            angles.append(optimize.brent(lambda angle: sign * excess(angle), brack=bracket, tol=1e-5))  # noqa: B023
    crossed = [(a, b) for a, b in pairwise(sorted(angles)) if (excess(a) < 0) != (excess(b) < 0)]
    ends = [effect_of(direction_at(optimize.brentq(excess, a, b, xtol=1e-13))) for a, b in crossed]
    return Sets(np.sort(ends)[None], np.array([excess_along(EXPOSURE[0]) < 0]))
