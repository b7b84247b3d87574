"""One pair as the solvers see it: censored rows in tiles, and the likelihood's derivatives over them.

Every pair of a batch has room for the same number of tiles, so there is one shape to compile. A loop visits
only the tiles in use, so the spare room costs no arithmetic.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmr.engine.expansion import Expansion, expand, expand_index, side_by_side
from jaxmr.exposure.model import Censored, Data, censored_term, exact_term, outcome_term
from jaxmr.exposure.parameters import Canonical, Scalar, split

Total = TypeVar("Total")


class Problem(eqx.Module):
    """A pair on the standardised scale."""

    data: Data
    # Curvature for the directions of w in which the likelihood is flat. It enters the information alone, so
    # it holds w still along them and changes nothing else.
    slack: Float[Array, "column column"]
    midpoint: Scalar  # how far below a lower limit EM's first imputation lies
    n_tiles: Int[Array, ""]  # in use; one number for a whole batch

    @property
    def exact_gram(self) -> Float[Array, "column column"]:
        """B, made invertible for a start: a level may have only censored people."""
        return self.data.gram_exact + self.slack + 1e-10 * self.data.n_exact * jnp.eye(len(self.slack))


def batch_axes(_: Problem) -> Problem:
    return Problem(0, 0, 0, None)  # type: ignore[arg-type]


def add_tiles(term: Callable[[Censored], Total], total: Total, problem: Problem) -> Total:
    """`total`, plus `term` of each tile of censored rows."""

    def add(tile: Int[Array, ""], total: Total) -> Total:
        rows = jax.tree.map(lambda a: jax.lax.dynamic_index_in_dim(a, tile, 0, False), problem.data.censored)
        return jax.tree.map(jnp.add, total, term(rows))

    return jax.lax.fori_loop(0, problem.n_tiles, add, total)


def canonical_loglik(point: Canonical, problem: Problem) -> Scalar:
    normal = outcome_term(point.u, problem.data) + exact_term(point.w, problem.data)
    return add_tiles(lambda rows: censored_term(point.w @ rows.values, rows), normal, problem)


def expand_exposure(w: Float[Array, " column"], problem: Problem) -> Expansion:
    """The derivatives of log f(S | Y, G, Z)."""
    exact = expand(partial(exact_term, data=problem.data), w)
    total = Expansion(exact.value, exact.gradient, exact.information + problem.slack)
    return add_tiles(lambda rows: expand_index(partial(censored_term, rows=rows), rows.values, w), total, problem)


def expand_canonical(point: Float[Array, " canonical"], problem: Problem) -> Expansion:
    u, w = split(point)
    return with_outcome(u, expand_exposure(w, problem), problem.data)


def with_outcome(u: Float[Array, " column-1"], exposure: Expansion, data: Data) -> Expansion:
    """The derivatives of the whole likelihood in (u, w), given those of its part in w."""
    return side_by_side(expand(partial(outcome_term, data=data), u), exposure)
