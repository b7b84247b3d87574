"""A binary outcome's pair as the solvers see it: everyone in tiles, each of one kind of observation."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmr.cohort.codes import BELOW, EXACT, UNMEASURED
from jaxmr.engine.expansion import Expansion, expand_indices, expand_through
from jaxmr.engine.quadrature import Quadrature
from jaxmr.exposure.logistic.model import Prior, Row, censored_prior, exact_prior, person_term, unmeasured_prior
from jaxmr.exposure.logistic.parameters import to_reduced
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
    slack: Float[Array, "canonical canonical"]  # curvature for the directions in which the likelihood is flat
    start: Float[Array, " canonical"]
    rule: Quadrature


def batch_axes(problems: Problem) -> Problem:
    return Problem(Tiles(None, None, 0, 0), None, 0, 0, problems.rule)  # type: ignore[arg-type]


def prior_of(kind: int, tile: Tiles, rule: Quadrature, residual: Row, inverse_sd: Row) -> Prior:
    if kind == UNMEASURED:
        return unmeasured_prior(rule)
    return exact_prior(residual, inverse_sd) if kind == EXACT else censored_prior(residual, tile.side, rule)


def add_tiles(term: Callable[[int, Tiles], Total], total: Total, problem: Problem) -> Total:
    """`total`, plus `term(kind, tile)` for each tile."""

    def add(kind: int, i: Int[Array, ""], total: Total) -> Total:
        tile = jax.tree.map(lambda a: jax.lax.dynamic_index_in_dim(a, i, 0, False), problem.tiles)
        return jax.tree.map(jnp.add, total, term(kind, tile))

    for i, kind in enumerate(KINDS):
        total = jax.lax.fori_loop(problem.bounds[i], problem.bounds[i + 1], partial(add, kind), total)
    return total


def _tile_term(kind: int, tile: Tiles, rule: Quadrature, log_odds: Row, slope: Row, *exposure: Row) -> Scalar:
    residual, inverse_sd = (*exposure, None, None)[:2]
    prior = prior_of(kind, tile, rule, residual, inverse_sd)  # type: ignore[arg-type]
    return tile.weight @ person_term(prior, log_odds, slope, tile.outcome)


def _designs(kind: int, tile: Tiles) -> list[tuple[Float[Array, "size row"], int]]:
    """The designs of `_tile_term`'s indices, and where their coefficients begin in `to_reduced`."""
    m, ones = len(tile.values), jnp.ones_like(tile.weight)[None]
    designs = [(tile.values[:-1], 0), (ones, m - 1), (tile.values, m), (ones, 2 * m - 1)]
    return designs[: {UNMEASURED: 2, BELOW: 3, EXACT: 4}[kind]]


def canonical_loglik(point: Canonical, problem: Problem) -> Scalar:
    x = to_reduced(jnp.concatenate(point))

    def term(kind: int, tile: Tiles) -> Scalar:
        indices = (x[start : start + len(design)] @ design for design, start in _designs(kind, tile))
        return _tile_term(kind, tile, problem.rule, *indices)

    return add_tiles(term, jnp.zeros(()), problem)


def expand_canonical(point: Float[Array, " canonical"], problem: Problem) -> Expansion:
    def reduced(x: Float[Array, " canonical"]) -> Expansion:
        def term(kind: int, tile: Tiles) -> Expansion:
            return expand_indices(partial(_tile_term, kind, tile, problem.rule), _designs(kind, tile), x)

        return add_tiles(term, Expansion(jnp.zeros(()), jnp.zeros_like(x), problem.slack), problem)

    return expand_through(reduced, to_reduced, point)


def slope_of(point: Float[Array, " canonical"]) -> Scalar:
    """Of the log odds, for a standard deviation of the exposure's residual. It sets the nodes that are needed."""
    u, w = split(point)
    return jnp.abs(u[-1] / w[-1])
