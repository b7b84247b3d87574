"""A binary outcome's pair as the solvers see it: everyone in tiles, each of one kind of observation."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmr.cohort.codes import BELOW, EXACT, UNMEASURED
from jaxmr.engine.expansion import Blocks, Expansion, expand, expand_index, expand_indices, expand_through, side_by_side
from jaxmr.engine.quadrature import Quadrature
from jaxmr.exposure.logistic.model import Row, censored_term, exact_term, unmeasured_term
from jaxmr.exposure.logistic.parameters import to_reduced
from jaxmr.exposure.model import normal_term
from jaxmr.exposure.parameters import Canonical, Scalar, split

Total = TypeVar("Total")

KINDS = (EXACT, BELOW, UNMEASURED)  # the order of the tiles; BELOW stands for either side


class Tiles(NamedTuple):
    values: Float[Array, "*tile column row"]  # d = (G, Z, S), with the limit for a censored S
    side: Float[Array, "*tile row"]
    outcome: Float[Array, "*tile row"]
    weight: Float[Array, "*tile row"]  # zero on padding, and without the outcome


class Problem(eqx.Module):
    """A pair on the standardised scale. The pairs of a batch share their exposure."""

    tiles: Tiles
    bounds: Int[Array, " 4"]  # the tiles of kind i lie from bounds[i] to bounds[i + 1]
    n_exact: Scalar
    gram_exact: Float[Array, "column column"]
    slack: Float[Array, "canonical canonical"]  # curvature for the directions in which the likelihood is flat
    start: Float[Array, " canonical"]
    rule: Quadrature


def each_pair(function: Callable[..., Total], problems: Problem, *extra: Array) -> Total:
    """`function(problem, *extra)` over a batch."""
    axes = Problem(Tiles(None, None, 0, 0), None, 0, 0, 0, 0, problems.rule)  # type: ignore[arg-type]
    return jax.vmap(function, (axes, *[0] * len(extra)))(problems, *extra)


def first_pair(problems: Problem) -> Problem:
    tiles = problems.tiles._replace(outcome=problems.tiles.outcome[0], weight=problems.tiles.weight[0])
    own = problems.n_exact[0], problems.gram_exact[0], problems.slack[0], problems.start[0]
    return Problem(tiles, problems.bounds, *own, problems.rule)


def add_tiles(kind: int, term: Callable[[Tiles], Total], problem: Problem) -> Total:
    """The sum of `term` over the tiles of one kind."""

    @jax.jit  # so that it is traced once
    def at(i: Int[Array, ""]) -> Total:
        return term(jax.tree.map(lambda a: jax.lax.dynamic_index_in_dim(a, i, 0, False), problem.tiles))

    start, stop = problem.bounds[KINDS.index(kind) :][:2]
    zero = jax.tree.map(jnp.zeros_like, at.eval_shape(start))
    return jax.lax.fori_loop(start, stop, lambda i, total: jax.tree.map(jnp.add, total, at(i)), zero)


def _exact(tile: Tiles, log_odds: Row) -> Scalar:
    return tile.weight @ exact_term(log_odds, tile.outcome)


def _exposure(problem: Problem, w: Float[Array, " column"]) -> Scalar:
    return normal_term(w[-1], problem.n_exact, w @ problem.gram_exact @ w)


def _incomplete(rule: Quadrature, tile: Tiles, log_odds: Row, slope: Row, residual: Row | None = None) -> Scalar:
    if residual is None:
        return tile.weight @ unmeasured_term(log_odds, slope, tile.outcome, rule)
    return tile.weight @ censored_term(log_odds, slope, residual, tile.side, tile.outcome, rule)


def _indices(kind: int, tile: Tiles, x: Float[Array, " canonical"]) -> tuple[list[Array], list[Array]]:
    """The designs of `_incomplete`'s indices, and their coefficients, which are the parts of `to_reduced`."""
    (b, w), count = split(x), 2 if kind == UNMEASURED else 3
    return [tile.values[:-1], jnp.ones_like(tile.side)[None], tile.values][:count], [b[:-1], b[-1:], w][:count]


def canonical_loglik(point: Canonical, problem: Problem) -> Scalar:
    def incomplete(kind: int, tile: Tiles) -> Scalar:
        designs, xs = _indices(kind, tile, to_reduced(jnp.concatenate(point)))
        return _incomplete(problem.rule, tile, *map(jnp.matmul, xs, designs))

    exact = add_tiles(EXACT, lambda tile: _exact(tile, point.u @ tile.values), problem) + _exposure(problem, point.w)
    return exact + sum(add_tiles(kind, partial(incomplete, kind), problem) for kind in (BELOW, UNMEASURED))


def expand_canonical(point: Float[Array, " canonical"], problem: Problem) -> Expansion:
    """Exact values part u from w. The others are cheapest in the coordinates of `to_reduced`."""

    def incomplete(x: Float[Array, " canonical"]) -> Expansion:
        def term(kind: int, tile: Tiles) -> Blocks:
            return expand_indices(partial(_incomplete, problem.rule, tile), *_indices(kind, tile, x))

        censored, unmeasured = (add_tiles(kind, partial(term, kind), problem).join() for kind in (BELOW, UNMEASURED))
        nothing = Expansion(jnp.zeros(()), jnp.zeros(len(x) // 2), jnp.zeros((len(x) // 2,) * 2))
        slack = Expansion(jnp.zeros(()), jnp.zeros_like(x), problem.slack)
        return censored + side_by_side(unmeasured, nothing) + slack

    u, w = split(point)
    of_outcome = add_tiles(EXACT, lambda tile: expand_index(partial(_exact, tile), tile.values, u), problem)
    exact = side_by_side(of_outcome, expand(partial(_exposure, problem), w))
    return exact + expand_through(incomplete, to_reduced, point)


def slope_of(point: Float[Array, " canonical"]) -> Scalar:
    """Of the log odds, for a standard deviation of the exposure's residual. It sets the nodes that are needed."""
    u, w = split(point)
    return jnp.abs(u[-1] / w[-1])
