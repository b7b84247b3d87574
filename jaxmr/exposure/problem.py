"""One pair as the solvers see it: censored rows in tiles, and the likelihood's derivatives over them.

A batch has a fixed number of groups, each of one exposure with a fixed number of outcomes, and one pool of tiles; so
there is one shape to compile. A loop visits only a group's own tiles, so the spare room costs no arithmetic.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmr.engine.expansion import Expansion, Packed, expand_form, expand_shared, side_by_side
from jaxmr.exposure.model import Censored, Data, Grams, Tiles, censored_term, exact_term, normal_term, outcome_term
from jaxmr.exposure.parameters import Canonical, Scalar, split

Total = TypeVar("Total")


class Problem(eqx.Module):
    """A pair on the standardised scale.

    In a batch, `data` and `slack` have the leading axes (group, lane), and the next three have (group). The tiles'
    outcomes and weights are (tile, lane, row).
    """

    data: Grams
    # Curvature for the directions of w in which the likelihood is flat. It enters the information alone, so
    # it holds w still along them and changes nothing else.
    slack: Float[Array, "column column"]
    tilt: Float[Array, " column"]  # what truncation took from w w_S, as far as the counts of the censored can tell
    midpoint: Scalar  # how far below a lower limit EM's first imputation lies
    span: Int[Array, " 2"]  # its first tile, and the one after its last
    tiles: Tiles

    @property
    def exact_gram(self) -> Float[Array, "column column"]:
        """B, made invertible for a start: a level may have only censored people."""
        return self.data.gram_exact + self.slack + 1e-10 * self.data.n_exact * jnp.eye(len(self.slack))

    def untruncated(self, w: Float[Array, " column"]) -> Float[Array, " column"]:
        """A start, from the regression on the exact values. Selection on S alone leaves the law of the other columns
        given S as it was, so of the precision's row for S it changes only the intercept and the diagonal.
        """
        row = w * w[-1] + jnp.where(w[-1] ** 2 + self.tilt[-1] > 0.1 * w[-1] ** 2, self.tilt, 0)
        return row / jnp.sqrt(row[-1])

    def as_data(self) -> Data:
        """Only for a batch of one, whose pool holds nothing else."""
        data, tiles = self.data, self.tiles
        return Data(
            data.n, data.n_exact, data.gram_all, data.gram_exact, Censored(tiles.values, tiles.side, tiles.weight)
        )


_LANES = Problem(0, 0, None, None, None, Tiles(None, 1, None, 1))  # type: ignore[arg-type]


def takes_turns() -> bool:
    """A CPU solves one group after another, so that each stays in cache and waits for no other."""
    return jax.default_backend() == "cpu"


def each_pair(function: Callable[..., Total], problems: Problem, *extra: Array) -> Total:
    """`function(problem, *extra)` over a batch. `extra` and the result have a row for each lane of each group."""

    def group(own: tuple[Any, ...], extra: list[Array]) -> Total:
        return jax.vmap(function, (_LANES, *[0] * len(extra)))(Problem(*own, problems.tiles), *extra)  # type: ignore[call-arg]

    own = problems.data, problems.slack, problems.tilt, problems.midpoint, problems.span
    grouped = [part.reshape(*problems.data.n.shape, *part.shape[1:]) for part in extra]
    found = jax.lax.map(lambda parts: group(*parts), (own, grouped)) if takes_turns() else jax.vmap(group)(own, grouped)
    return jax.tree.map(lambda part: part.reshape(problems.data.n.size, *part.shape[2:]), found)


def first_pair(problems: Problem) -> Problem:
    tiles, own = problems.tiles, (problems.tilt, problems.midpoint, problems.span)
    data, slack = jax.tree.map(lambda part: part[0, 0], (problems.data, problems.slack))
    tiles = Tiles(tiles.shared, tiles.outcome[:, 0], tiles.side, tiles.weight[:, 0])
    return Problem(data, slack, *(part[0] for part in own), tiles)  # type: ignore[call-arg, arg-type]


def add_tiles(term: Callable[[Tiles], Total], total: Total, problem: Problem) -> Total:
    """`total`, plus `term` of each tile of censored rows."""

    def add(tile: Int[Array, ""], total: Total) -> Total:
        take = partial(jax.lax.dynamic_index_in_dim, index=tile, keepdims=False, allow_negative_indices=False)
        return jax.tree.map(jnp.add, total, term(jax.tree.map(take, problem.tiles)))

    return jax.lax.fori_loop(problem.span[0], problem.span[1], add, total)


def canonical_loglik(point: Canonical, problem: Problem) -> Scalar:
    normal = outcome_term(point.u, problem.data) + exact_term(point.w, problem.data)
    return add_tiles(lambda rows: censored_term(point.w @ rows.values, rows), normal, problem)


def expand_normal(x: Float[Array, " size"], n: Scalar, gram: Float[Array, "size size"]) -> Expansion:
    """The derivatives of `outcome_term` or `exact_term`."""
    return expand_form(lambda inverse_sd, squares: normal_term(inverse_sd, n, squares), gram, x)


def expand_exposure(w: Float[Array, " column"], problem: Problem) -> Expansion:
    """The derivatives of log f(S | Y, G, Z)."""
    apart = jnp.append(w[:-2], w[-1]), w[-2]

    def term(rows: Tiles) -> Packed:
        return expand_shared(partial(censored_term, rows=rows), rows.shared, rows.outcome, apart)

    censored = add_tiles(term, Packed.zero(len(w) - 1), problem).unpack(len(w) - 2)
    total = censored + expand_normal(w, problem.data.n_exact, problem.data.gram_exact)
    return Expansion(total.value, total.gradient, total.information + problem.slack)


def expand_canonical(point: Float[Array, " canonical"], problem: Problem) -> Expansion:
    u, w = split(point)
    return side_by_side(expand_normal(u, problem.data.n, problem.data.gram_all), expand_exposure(w, problem))
