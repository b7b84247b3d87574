"""The compiled kernels that pass over every person of one pair."""

from functools import partial

from jaxtyping import Array, Float

from jaxmr.engine.compiled import kernel
from jaxmr.engine.sandwich import Clusters, influence, sandwich
from jaxmr.exposure.models import Family, Point
from jaxmr.exposure.people import People
from jaxmr.exposure.solved import Linear


@kernel("family")
def influences(linear: Linear, people: People, family: Family) -> Float[Array, "out person"]:
    return influence(partial(family.logliks, people=people), *linear)


@kernel("family")
def sandwiches(
    linears: tuple[Linear, ...], people: People, clusters: Clusters, family: Family
) -> list[Float[Array, "out out"]]:
    return [sandwich(influence(partial(family.logliks, people=people), *linear), clusters) for linear in linears]


@kernel("family")
def residuals(point: Point, people: People, family: Family) -> tuple[Float[Array, " person"], ...]:
    return family.residuals(point, people)
