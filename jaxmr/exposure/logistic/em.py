"""The EM algorithm of Lin, Zeng and Couper (2020, appendix B), extended to the control function.

The M-step is least squares for the exposure, and one Newton step for the logistic regression.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmr.cohort.codes import EXACT, UNMEASURED
from jaxmr.engine.expansion import Expansion, expand
from jaxmr.engine.linalg import cholesky, solve_factored
from jaxmr.engine.quadrature import Quadrature
from jaxmr.exposure.em import regress
from jaxmr.exposure.logistic.model import Row
from jaxmr.exposure.logistic.parameters import to_reduced
from jaxmr.exposure.logistic.problem import KINDS, Problem, Tiles, add_tiles
from jaxmr.exposure.model import normal_term
from jaxmr.exposure.parameters import Canonical, Scalar, split

Matrix = Float[Array, "column column"]


class Expected(NamedTuple):
    """The complete data's summaries, expected given what was observed."""

    n: Scalar
    gram: Matrix  # of d = (G, Z, S)
    score: Float[Array, " column"]  # of the logistic regression on d
    information: Matrix


def expect(point: Canonical, problem: Problem) -> Expected:
    """The E-step."""
    b, w = split(to_reduced(jnp.concatenate(point)))

    def term(kind: int, tile: Tiles) -> Expected:
        x, log_odds = tile.values[:-1], b[:-1] @ tile.values[:-1]
        points, prior = _nodes(kind, w @ tile.values, tile.side, problem.rule)
        posterior = prior * jax.nn.sigmoid((2 * tile.outcome - 1) * (log_odds + b[-1] * points))
        posterior *= tile.weight / posterior.sum(axis=0)
        s, chance = (points - w[:-1] @ x) / w[-1], jax.nn.sigmoid(log_odds + b[-1] * points)

        def gram(weights: Float[Array, "node row"]) -> Matrix:
            xs = x @ (weights * s).sum(axis=0)
            return jnp.block([[(x * weights.sum(axis=0)) @ x.T, xs[:, None]], [xs, jnp.sum(weights * s * s)]])

        error = posterior * (tile.outcome - chance)
        score = jnp.append(x @ error.sum(axis=0), jnp.sum(error * s))
        return Expected(tile.weight.sum(), gram(posterior), score, gram(posterior * chance * (1 - chance)))

    absent = problem.slack[: len(w), : len(w)]  # the directions that nobody has
    sums = (add_tiles(kind, partial(term, kind), problem) for kind in KINDS)
    return jax.tree.map(lambda *parts: sum(parts), Expected(jnp.zeros(()), absent, 0 * w, absent), *sums)


def _nodes(kind: int, residual: Row, side: Row, rule: Quadrature) -> tuple[Float[Array, " node #row"], ...]:
    """Values of the standardised residual, and their chances before the outcome is seen."""
    if kind == EXACT:
        return residual[None], jnp.ones((1, 1))
    if kind == UNMEASURED:
        return tuple(jnp.asarray(part)[:, None] for part in rule.whole_line())
    points, weights = rule.below(side * residual)
    return side * points, weights


def _step(found: Expected, directions: Float[Array, "column free"]) -> Float[Array, " free"]:
    return solve_factored(cholesky(directions.T @ found.information @ directions), directions.T @ found.score)


def update_separately(
    point: Canonical, problem: Problem, in_u: Int[np.ndarray, " a"], in_w: Int[np.ndarray, " b"]
) -> Canonical:
    """Where the two regressions share no parameter. Each has the coefficients at these positions."""
    found, directions = expect(point, problem), jnp.eye(len(point.u))[:, in_u]
    return Canonical(point.u + directions @ _step(found, directions), regress(found.gram, found.n, in_w))


def update_jointly(point: Canonical, problem: Problem, k: int) -> Canonical:
    """With several instruments, alpha is in both regressions: u_G = -lambda alpha_G. Each is updated in turn."""
    found, (u, w) = expect(point, problem), point
    alpha, eye = -w[:-1] / w[-1], jnp.eye(len(u))
    directions = jnp.column_stack([-eye[:, :k] @ alpha[:k], eye[:, k:]])
    step = _step(found, directions)
    control = step[0] - (u[:k] @ alpha[:k]) / (alpha[:k] @ alpha[:k])

    along = -control * eye[:, :-1].at[k:].set(0)  # how u moves with alpha
    score = along.T @ (found.score - found.information @ directions @ step) - w[-1] * (found.gram @ -w)[:-1]
    move = solve_factored(cholesky(w[-1] ** 2 * found.gram[:-1, :-1] + along.T @ found.information @ along), score)
    residual = jnp.append(-(alpha + move), 1.0)
    return Canonical(
        u + directions @ step + along @ move, residual * jnp.sqrt(found.n / (residual @ found.gram @ residual))
    )


def expand_complete(point: Float[Array, " canonical"], problem: Problem) -> Expansion:
    """The expected complete-data log-likelihood, around the point at which it is expected."""
    found = expect(split(point), problem)

    def quadratic(x: Float[Array, " canonical"]) -> Scalar:
        move, w = split(x - point).u, split(x).w
        return move @ (found.score - 0.5 * found.information @ move) + normal_term(w[-1], found.n, w @ found.gram @ w)

    return expand(quadratic, point)
