"""The compiled kernels that pass over every person of one pair."""

from functools import partial

import jax
from jaxtyping import Array, Float

from jaxmr.engine.sandwich import Clusters, influence, sandwich
from jaxmr.exposure.models import Family, Point
from jaxmr.exposure.people import People
from jaxmr.exposure.solved import Linear

_compiled = partial(jax.jit, static_argnames="family")


@_compiled
def influences(linear: Linear, people: People, family: Family) -> Float[Array, "out person"]:
    return influence(lambda point: family.logliks(point, people), *linear)


@_compiled
def sandwiches(
    linears: tuple[Linear, ...], people: People, clusters: Clusters, family: Family
) -> list[Float[Array, "out out"]]:
    return [sandwich(influences(linear, people, family), clusters) for linear in linears]


@_compiled
def residuals(point: Point, people: People, family: Family) -> tuple[Float[Array, " person"], ...]:
    return family.residuals(point, people)
