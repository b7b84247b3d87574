"""Solvers that keep each parameter within bounds, and can end exactly on one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxmr.engine.expansion import Expansion, expand
from jaxmr.engine.linalg import eigh
from jaxmr.engine.precision import in_double_precision
from jaxmr.engine.solution import RUNNING, LogLikelihood, Solution, Status, choose, first_status, flatten, iterate

Vector = Float[Array, " param"]

_ARMIJO = 0.1  # of the gain that the slope promises; so much, to stop a step that is too long from swinging for ever
_SHORTEST = 2.0**-40  # of a full step
_ROUNDING = 1e-10  # relative error allowed in a log-likelihood
_NOISE = 1e-5  # within this many standard errors, a step that cannot gain is rounding in the gradient
_FLAT = 1e-10  # an eigenvalue of the information, scaled to a unit diagonal, that is only rounding


class Bounds(eqx.Module):
    """The least and greatest values, each shaped like the parameters. Equal bounds hold a parameter fixed."""

    lower: PyTree
    upper: PyTree

    def free(self, x: Vector) -> Bool[Array, " param"]:
        return (self.lower < x) & (x < self.upper)


class _Point(NamedTuple):
    x: Vector
    at: Expansion
    step: Vector  # as if there were no bounds ahead
    distance: Float[Array, ""]  # the step's length in standard errors
    concave: Bool[Array, ""]


class _State(NamedTuple):
    best: _Point
    fraction: Float[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]


class BoundedNewton(eqx.Module):
    """Newton's method with an active set: a step stops at the first bound, and a parameter stays there until the
    gradient draws it back. It has converged when the next step is shorter than `tolerance` standard errors.
    """

    bounds: Bounds
    tolerance: float = 1e-8
    max_iterations: int = 100

    @in_double_precision
    def run(self, loglik: LogLikelihood, start: PyTree, data: Any = None) -> Solution:
        """Maximise `loglik(params, data)` from `start`."""
        x, restore = flatten(start)
        found, _ = self.climb(lambda x: expand(lambda x: loglik(restore(x), data), x), x)
        return Solution(restore(found.params), found.loglik, found.status, found.iterations)

    def climb(self, expansion: Callable[[Array], Expansion], start: Vector) -> tuple[Solution, Expansion]:
        """`run` on any expansion of a function of one vector. Also returns the expansion at the end."""
        bounds = Bounds(flatten(self.bounds.lower)[0], flatten(self.bounds.upper)[0])
        # The start is tried as a step of zero from -inf, so `expansion` is traced and compiled only once.
        zero, infinity = jnp.zeros_like(start), jnp.asarray(jnp.inf, start.dtype)
        nowhere = _Point(start, Expansion(-infinity, zero, jnp.diag(zero)), zero, infinity, jnp.asarray(False))
        state = _State(nowhere, jnp.ones((), start.dtype), jnp.int32(-1), jnp.int32(RUNNING))
        best, _, iterations, status = iterate(lambda state: self._try_step(expansion, bounds, state), state)
        return Solution(best.x, best.at.value, status, jnp.maximum(iterations, 0)), best.at

    def _try_step(self, expansion: Callable[[Array], Expansion], bounds: Bounds, state: _State) -> _State:
        old = state.best
        x = _advance(old.x, old.step, state.fraction, bounds)
        new = _point(x, expansion(x), bounds)
        accepted = new.at.finite & _gains(old, new)
        best, iterations = choose(accepted, new, old), state.iterations + accepted
        stuck = ~accepted & (state.fraction < jnp.where(old.distance < _NOISE, 2.0**-6, _SHORTEST))
        # On the way to a maximum at infinity the standard errors grow, so steps look short but never shrink.
        settled = jnp.all(jnp.abs(best.step) <= jnp.sqrt(jnp.maximum(self.tolerance, 1e-6)) * (1 + jnp.abs(best.x)))
        arrived = settled & (best.distance < jnp.where(stuck, _NOISE, self.tolerance))
        status = first_status(
            (iterations < 0, Status.NON_FINITE),
            (arrived & ~best.concave, Status.SINGULAR_INFORMATION),
            (arrived, Status.OK),
            (iterations >= self.max_iterations, Status.NOT_CONVERGED),
            (stuck, Status.STALLED),
            otherwise=RUNNING,
        )
        return _State(best, jnp.where(accepted, 1.0, state.fraction / 2), iterations, status)


class GaussNewton(eqx.Module):
    """The Gauss-Newton iteration with step halving, as in Li, Boehnke, Abecasis and Song (2006).

    `terms(params, data)` gives the log-likelihoods of the independent units, which sum to the whole. The outer
    product of their scores stands in for the information, so no second derivative is taken.
    """

    terms: Callable[[Any, Any], Float[Array, " unit"]] = eqx.field(static=True)
    bounds: Bounds | None = None
    tolerance: float = 1e-8
    max_iterations: int = 1000

    @in_double_precision
    def run(self, loglik: LogLikelihood, start: PyTree, data: Any = None) -> Solution:
        """Maximise `loglik(params, data)` from `start`."""
        x, restore = flatten(start)

        def expansion(x: Vector) -> Expansion:
            scores, terms = jax.jacfwd(lambda x: (self.terms(restore(x), data),) * 2, has_aux=True)(x)
            return Expansion(terms.sum(), scores.sum(axis=0), scores.T @ scores)

        bounds = self.bounds or Bounds(x - jnp.inf, x + jnp.inf)
        found, _ = BoundedNewton(bounds, self.tolerance, self.max_iterations).climb(expansion, x)
        params = restore(found.params)
        return Solution(params, loglik(params, data), found.status, found.iterations)


def restrict(information: Float[Array, "param param"], free: Bool[Array, " param"]) -> Float[Array, "param param"]:
    """The free parameters' information, with the rows and columns of the identity for the others."""
    return jnp.where(free & free[:, None], information, jnp.eye(len(free)))


def _advance(x: Vector, step: Vector, fraction: Float[Array, ""], bounds: Bounds) -> Vector:
    """Go a fraction of the way to the step's end or to the first bound, whichever is nearer."""
    wall = jnp.where(step > 0, bounds.upper, bounds.lower)
    room = jnp.where(step == 0, jnp.inf, (wall - x) / step)
    length = fraction * jnp.minimum(room.min(), 1)
    return jnp.clip(jnp.where(room <= length, wall, x + length * step), bounds.lower, bounds.upper)


def _gains(old: _Point, new: _Point) -> Bool[Array, ""]:
    """Where rounding would hide the gain, it is taken from the slopes at the two ends."""
    move, gain = new.x - old.x, new.at.value - old.at.value
    promised, rounding = old.at.gradient @ move, _ROUNDING * (1 + jnp.abs(new.at.value))
    by_slopes = (promised + new.at.gradient @ move) / 2
    moved = jnp.any(move != 0) | jnp.isinf(gain)
    return moved & (jnp.where(jnp.abs(gain) < rounding, by_slopes, gain) >= _ARMIJO * promised)


def _point(x: Vector, at: Expansion, bounds: Bounds) -> _Point:
    """The Newton step in the parameters that neither the gradient nor the step itself presses against a bound."""

    def pressed(direction: Vector) -> Bool[Array, " param"]:
        return ((x <= bounds.lower) & (direction <= 0)) | ((x >= bounds.upper) & (direction >= 0))

    def solve(carry: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        free = carry[0]
        step, concave = _uphill(jnp.where(free, at.gradient, 0), restrict(at.information, free))
        blocked = free & pressed(step)
        return free & ~blocked, jnp.where(free, step, 0), concave, blocked.any()

    first = ~pressed(at.gradient), jnp.zeros_like(x), jnp.asarray(False), at.finite
    _, step, concave, _ = jax.lax.while_loop(lambda carry: carry[3], solve, first)
    return _Point(x, at, step, jnp.sqrt(jnp.abs(at.gradient @ step)), concave)


def _uphill(gradient: Vector, information: Float[Array, "param param"]) -> tuple[Vector, Bool[Array, ""]]:
    """Newton's step with every curvature taken as downward, and whether they all were."""
    scale = jnp.sqrt(jnp.abs(jnp.diagonal(information)))
    scale = jnp.where(scale > 0, scale, 1.0)
    values, vectors = eigh(jnp.nan_to_num(information / jnp.outer(scale, scale)))
    step = vectors @ (gradient / scale @ vectors / jnp.maximum(jnp.abs(values), _FLAT))
    return step / scale, values[0] > _FLAT
