"""Expectations over a standard normal Z, on the whole line or below a limit."""

from functools import cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

_TAIL = 6.4  # standard deviations beyond the integrand's mode, past which lies less than 2e-10 of it
_NODES = {0.75: (14, 30), 1.5: (32, 48), 4.0: (96, 146), 8.0: (256, 390)}  # for each slope: whole line, truncated
_MOST_HERMITE = 20  # with more nodes than this, the trapezoid rule is the better


class Quadrature(eqx.Module):
    """The smallest rules that give E expit(a + c Z) to 1e-8, relative, for any a and for |c| up to `slope`.

    Each method returns points and weights, with nodes along the first axis; the weights sum to 1. A rule suits any
    function that is as smooth as that one.
    """

    slope: float = eqx.field(static=True)  # rounded up to 0.75, 1.5, 4 or 8

    def __init__(self, slope: float = 4.0) -> None:
        if not abs(slope) <= STEEPEST:
            raise ValueError(f"No rule is accurate for a slope of {slope}. The steepest is {STEEPEST:g}.")
        self.slope = min(reach for reach in _NODES if reach >= abs(slope))

    def whole_line(self) -> tuple[Float[np.ndarray, " node"], Float[np.ndarray, " node"]]:
        """Gauss-Hermite for a gentle slope. A steep one brings poles near the line, which even spacing bears better."""
        count = _NODES[self.slope][0]
        if count <= _MOST_HERMITE:
            points, weights = np.polynomial.hermite_e.hermegauss(count)
        else:
            points = np.linspace(-1, 1, count) * (_TAIL + self.slope)
            weights = np.exp(-0.5 * points**2)
        return points, weights / weights.sum()

    def below(
        self, limit: Float[ArrayLike, "*shape"]
    ) -> tuple[Float[Array, " node *shape"], Float[Array, " node *shape"]]:
        """For the expectation given Z < `limit`: Gauss-Legendre, over the range that holds the mass."""
        limit = jnp.asarray(limit)
        nodes, weights = (a.reshape(-1, *[1] * limit.ndim) for a in _legendre(_NODES[self.slope][1]))
        high = jnp.minimum(limit, _TAIL + self.slope)
        low = -self.slope - jnp.sqrt(jnp.minimum(limit + self.slope, 0) ** 2 + _TAIL**2)
        points = low + (high - low) * nodes
        density = weights * jnp.exp(0.5 * (jax.lax.stop_gradient(jnp.minimum(limit, 0) ** 2) - points**2))
        return points, density / density.sum(axis=0)


STEEPEST = max(_NODES)


@cache
def _legendre(count: int) -> tuple[Float[np.ndarray, " node"], Float[np.ndarray, " node"]]:
    """On the range from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights
