"""The derivatives of a likelihood whose people share terms, a tile at a time.

Such a log-likelihood is f(T), where T holds sums over people. One sweep finds T, and its change along each direction.
Given f'(T) and its changes, a person's derivatives depend on nobody else, so a second sweep finds them tile by tile.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmr.engine.tiles import Take, Total, sum_over_people, take_tile
from jaxmr.outcome.likelihood import Derivatives, Place, Predictors

Sums = Any  # T, as arrays with a column for each fit


class OfSums(Protocol):
    @property
    def weight(self) -> Float[Array, " person"]: ...

    def no_sums(self, fits: int) -> Sums: ...

    def add_to_sums(self, sums: Sums, predictors: Predictors, take: Take) -> Sums:
        """With the terms of the people of one tile, whose predictors these are."""

    def of_sums(self, sums: Sums) -> Float[Array, " fit"]: ...


def in_two_sweeps(
    likelihood: OfSums, place: Callable[[Take], Place], term: Callable[[Take, Derivatives], Total], tile: int
) -> Total:
    """As `Likelihood.add_up_derivatives`."""
    room = len(likelihood.weight)
    n_directions, _, fits = jax.eval_shape(lambda: place(take_tile(jnp.int32(0), tile))).directions.shape
    zero = likelihood.no_sums(fits)

    def add_tile(i: Int[Array, ""], so_far: tuple[Sums, Sums]) -> tuple[Sums, Sums]:
        take = take_tile(i, tile)
        sums, changes = so_far
        predictors, directions = place(take)
        along = partial(jax.jvp, partial(likelihood.add_to_sums, take=take), (sums, predictors))
        return jax.vmap(along, out_axes=(None, 0))((changes, directions))

    no_changes = jax.tree.map(lambda part: jnp.zeros((n_directions, *part.shape)), zero)
    sums, changes = jax.lax.fori_loop(0, room // tile, add_tile, (zero, no_changes))
    pull, push = jax.linearize(jax.grad(lambda sums: likelihood.of_sums(sums).sum()), sums)
    changes_of_pull = jax.vmap(push)(changes)

    def of_tile(take: Take) -> Total:
        def slopes_at(pull: Sums, predictors: Predictors) -> Predictors:
            _, pull_back = jax.vjp(partial(likelihood.add_to_sums, zero, take=take), predictors)
            return pull_back(pull)[0]

        predictors, directions = place(take)
        slopes, push = jax.linearize(slopes_at, pull, predictors)
        return term(take, Derivatives(directions, slopes, -jax.vmap(push)(changes_of_pull, directions)))

    return sum_over_people(of_tile, room, tile)
