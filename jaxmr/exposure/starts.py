"""Starting points for several instruments, whose likelihood can have more than one local maximum.

At a fixed angle the restriction u_G cos(angle) = w_G sin(angle) is linear, so the likelihood is still
concave: local maxima differ in the angle alone. The unrestricted fit gives a quadratic approximation to the
profile over the angle, and every peak of that becomes a start.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxmr.engine.expansion import Expansion
from jaxmr.engine.information import factorize
from jaxmr.engine.linalg import cholesky, eigh, solve_factored, solve_lower
from jaxmr.engine.solution import Solution, Status, choose
from jaxmr.exposure.model import Grams
from jaxmr.exposure.parameters import Canonical, Scalar, split

_GRID = np.arange(128) * np.pi / 128
_SPREAD = np.arange(_GRID.size) % 16 == 0  # tried as well where the approximation is in doubt
_DOUBT = 0.1  # a chi-squared of this much for each exact value is beyond the reach of a quadratic
_FAR = 100  # and for a binary outcome, this much in all
_TIE = 1e-7  # log-likelihoods this close belong to one maximum


class Starts(NamedTuple):
    """The unrestricted fit, and the angles at which to project it onto the model."""

    free: Float[Array, " canonical"]
    with_u: Float[Array, "canonical instrument"]  # its covariance with u_G
    with_w: Float[Array, "canonical instrument"]  # and with w_G
    angles: Float[Array, " grid"]
    misfit: Float[Array, " grid"]  # a chi-squared; infinite at the angles not worth trying


def find_starts(
    free: Float[Array, " canonical"], information: Float[Array, "canonical canonical"], k: int, data: Grams | None
) -> Starts:
    """`data` is a continuous outcome's, whose u and w are independent; None is for a binary one."""
    in_u, in_w = np.arange(k), free.size // 2 + np.arange(k)
    cov = solve_factored(factorize(information)[0], np.eye(free.size)[:, np.r_[in_u, in_w]])
    with_u, with_w = cov[:, :k], cov[:, k:]
    # The ratio of the two parts' standard errors spaces the grid evenly.
    angles = jnp.arctan2(np.sin(_GRID) * jnp.sqrt(with_u[in_u[0], 0] / with_w[in_w[0], 0]), np.cos(_GRID))
    starts = Starts(free, with_u, with_w, angles, angles)
    if data is None:
        misfit = jax.vmap(lambda angle: _violation(free, angle, k) @ _pull(starts, angle)[1])(angles)
    else:
        # In this basis Var(w_G) is the identity and Var(u_G) is diagonal.
        whiten = solve_lower(cholesky(with_w[in_w]), jnp.eye(k))
        ratios, rotation = eigh(whiten @ with_u[in_u] @ whiten.T)
        u, w = (rotation.T @ whiten @ free[part] for part in (in_u, in_w))
        cos, sin = jnp.cos(angles)[:, None], jnp.sin(angles)[:, None]
        misfit = jnp.sum((cos * u - sin * w) ** 2 / (cos**2 * ratios + sin**2), axis=1)
    doubt = _FAR if data is None else _DOUBT * data.n_exact
    peak = (misfit <= jnp.roll(misfit, 1)) & (misfit <= jnp.roll(misfit, -1))
    return starts._replace(misfit=jnp.where(peak | (_SPREAD & (misfit.min() > doubt)), misfit, jnp.inf))


def project(starts: Starts, angle: Scalar) -> Canonical:
    """The point nearest to the unrestricted fit, in standard errors, that has this angle."""
    cov, pull = _pull(starts, angle)
    return split(starts.free - cov @ pull)


def _violation(x: Float[Array, "canonical ..."], angle: Scalar, k: int) -> Float[Array, "instrument ..."]:
    return jnp.cos(angle) * x[:k] - jnp.sin(angle) * x[len(x) // 2 :][:k]


def _pull(starts: Starts, angle: Scalar) -> tuple[Float[Array, "canonical instrument"], Float[Array, " instrument"]]:
    """The unrestricted fit's covariance with the violation, and the violation over its variance."""
    k, cov = starts.with_u.shape[1], jnp.cos(angle) * starts.with_u - jnp.sin(angle) * starts.with_w
    return cov, solve_factored(factorize(_violation(cov, angle, k))[0], _violation(starts.free, angle, k))


def best_from(
    climb: Callable[[Int[Array, ""]], tuple[Solution, Expansion]], misfit: Float[Array, " start"], size: int
) -> tuple[Solution, Expansion]:
    """`best_of`, for a solver that also gives its last derivatives."""

    def run(start: Int[Array, ""]) -> Solution:
        found, at = climb(start)
        return Solution((found.params, at), found.loglik, found.status, found.iterations)

    x = jnp.zeros(size)
    best = best_of(run, misfit, (x, Expansion(jnp.zeros(()), x, jnp.diag(x))))
    return Solution(best.params[0], best.loglik, best.status, best.iterations), best.params[1]


def best_of(run: Callable[[Int[Array, ""]], Solution], misfit: Float[Array, " start"], blank: PyTree) -> Solution:
    """The highest of `run(i)` over the starts with a finite misfit. `blank` is shaped like its params."""

    def attempt(carry: tuple[Solution, Float[Array, " start"]]) -> tuple[Solution, Float[Array, " start"]]:
        best, waiting = carry
        start = jnp.argmin(waiting)
        new = run(start)
        margin = jnp.where((new.status == Status.OK) & (best.status != Status.OK), -_TIE, _TIE)
        return choose(new.loglik > best.loglik + margin, new, best), waiting.at[start].set(jnp.inf)

    nothing = Solution(blank, jnp.full((), -jnp.inf), jnp.int32(Status.NON_FINITE), jnp.int32(0))
    return jax.lax.while_loop(lambda carry: jnp.isfinite(carry[1]).any(), attempt, (nothing, misfit))[0]
