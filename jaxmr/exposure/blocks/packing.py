"""Pairs gathered into batches of one shape for the solver's kernel.

A batch has a fixed number of groups, each of one exposure with a fixed number of outcomes, its lanes. The censored rows
of all its groups lie in one pool of tiles. Only the lists of positions are made here, in NumPy; the values are gathered
on the device.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from scipy import special

from jaxmr.engine.compiled import kernel
from jaxmr.exposure.blocks.block import Block, BlockPairs, Positions
from jaxmr.exposure.blocks.grams import BlockGrams, OwnColumns, SharedColumns
from jaxmr.exposure.blocks.set_aside import SetAsideByPair
from jaxmr.exposure.model import Grams, Tiles
from jaxmr.exposure.pool import TILE, pool_for, tiles_for
from jaxmr.exposure.problem import UNUSED, Problem

_FURTHEST_MIDPOINT = 3.0  # in standard deviations; log 2 can be far more on a scale that is no logarithm
_SMALL_SCAN = 1000  # pairs; below this, a shape of its own cannot pay
_LARGE_CHUNK = 400  # pairs
_TILES_FOR_GROUP = 5  # a pool has at least this many for each group
_USUAL_LANES = 4
_MOST_LANES = 64  # with 50 outcomes in a large cohort, 50 lanes take a quarter less time than 13
_MANY_LANES = 16  # beyond this, a batch has fewer groups, and a large pool has no more
_LARGE_POOL = 2048  # tiles
_GROUP_COST = 4  # what a group costs beside its lanes, in pairs


class Batch(NamedTuple):
    positions: Positions  # of its pairs, among those that were asked for
    problems: Any  # the kernel's input
    slots: Positions  # where the pairs are among the kernel's results, which include padding


class _Layout(NamedTuple):
    """Where a batch's values are found in the block."""

    exposure: Int[Array, " group"]
    outcomes: Int[Array, "group lane"]
    group_of_tile: Int[Array, " tile"]
    places: Int[Array, "tile row"]  # among the assayed
    side: Float[Array, "tile row"]  # zero on padding
    known: Bool[Array, "assayed outcome"]


def lanes_for(outcomes: Int[np.ndarray, " exposure"]) -> int:
    """How many of an exposure's outcomes to solve side by side, given how many each has."""
    if outcomes.sum() < _SMALL_SCAN:
        return _USUAL_LANES

    def cost(lanes: int) -> int:
        return np.ceil(outcomes / lanes).sum() * (lanes + _GROUP_COST)

    return min(range(1, _MOST_LANES + 1), key=cost)


def groups_in_batch(pairs_in_chunk: int, lanes: int) -> int:
    """Small chunks share one shape. For large ones, fewer and larger batches take a tenth off a scan's time."""
    if jax.default_backend() != "cpu":
        return 128 if lanes <= _MANY_LANES else 32
    return 64 if pairs_in_chunk >= _LARGE_CHUNK and lanes <= _MANY_LANES else 16


def batches(block: Block, pairs: BlockPairs, set_aside: SetAsideByPair) -> Iterator[Batch]:
    tiles_of_exposure = tiles_for(np.array([len(rows.people) for rows in block.censored]))
    pool = max(pool_for(tiles_of_exposure[pairs.exposure].max(initial=0)), _TILES_FOR_GROUP * block.shape.groups)
    packer = _Packer(block, pool)
    lanes = block.shape.lanes if pool < _LARGE_POOL else min(block.shape.lanes, _MANY_LANES)
    rank_in_exposure = np.arange(pairs.size) - np.searchsorted(pairs.exposure, pairs.exposure)
    starts = np.flatnonzero(rank_in_exposure % lanes == 0)
    stops = np.append(starts[1:], pairs.size)
    tiles = tiles_of_exposure[pairs.exposure[starts]]

    first = 0
    while first < len(starts):
        fitting = np.searchsorted(tiles[first:][: block.shape.groups].cumsum(), packer.pool, "right")
        groups = slice(first, first + int(fitting))
        members = starts[groups, None] + np.arange(lanes)
        slots = np.flatnonzero(members < stops[groups, None])
        members = np.minimum(members, stops[groups, None] - 1)  # a short group repeats its last pair
        problems = packer.pack(pairs.take(members), tiles[groups])
        positions = members.ravel()[slots]
        if set_aside:
            problems = _with_set_aside(problems, block, pairs.take(members), set_aside)
        yield Batch(positions, problems, slots)
        first = groups.stop


class _Packer:
    def __init__(self, block: Block, pool: int) -> None:
        self.pool = pool
        self._block = block
        self._midpoints = np.minimum([math.log(2) / column.scale for column in block.exposures], _FURTHEST_MIDPOINT)
        n_censored = np.array([len(rows.side) for rows in block.censored])
        n_below = np.array([np.count_nonzero(rows.side > 0) for rows in block.censored])
        assayed = np.maximum(n_censored + block.n_exact_values, 1)  # whatever their outcomes, so no pair sways another
        self._tilts = np.zeros((len(block.exposures), block.covariates.stop + 2))
        intercept_and_exposure = [block.covariates.start, -1]
        self._tilts[:, intercept_and_exposure] = truncation_tilts(n_below / assayed, (n_censored - n_below) / assayed)

    def pack(self, members: BlockPairs, tiles: Int[np.ndarray, " group"]) -> Problem:
        """The groups that fill the batch's shape repeat the last, with no censored rows, and are marked as unused."""
        block = self._block
        padded = members.take(np.minimum(np.arange(block.shape.groups), len(tiles) - 1))
        exposure = padded.exposure[:, 0]
        span = np.full((block.shape.groups, 2), UNUSED, np.int32)
        span[: len(tiles)] = np.stack([tiles.cumsum() - tiles, tiles.cumsum()], axis=1)

        group_of_tile = np.zeros(self.pool, np.int32)
        places = np.zeros((self.pool, TILE), np.int32)
        side = np.zeros((self.pool, TILE))
        for group, (start, stop) in enumerate(span[: len(tiles)].tolist()):
            censored = block.censored[exposure[group]]
            rows = slice(start * TILE, start * TILE + len(censored.people))
            group_of_tile[start:stop] = group
            places.ravel()[rows] = censored.places
            side.ravel()[rows] = censored.side

        layout = _Layout(exposure, padded.outcome, group_of_tile, places, side, block.known_among_assayed)  # type: ignore[arg-type]
        with jax.enable_x64():
            shared = block.group.on_device().columns
            grams, slack, pool = gather(shared, block.own_on_device, block.grams_on_device, layout)
        data = Grams(block.weight_all[padded], block.weight_exact[padded], *grams)
        has_censored = span[:, 1:] > span[:, :1]
        return Problem(data, slack, self._tilts[exposure] * has_censored, self._midpoints[exposure], span, Tiles(*pool))  # type: ignore[arg-type]


@kernel(stored=True)
def gather(
    shared: SharedColumns, own: OwnColumns, grams: BlockGrams, layout: _Layout
) -> tuple[BlockGrams, Float[Array, "group lane column column"], tuple[Array, Array, Array, Array]]:
    """A batch's Gram matrices, a slack of zero, and the fields of its `Tiles`, which a stored kernel cannot return."""

    def pick(array: Array, *index: Int[ArrayLike, "..."]) -> Array:
        return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    p = shared.n_covariates
    exposure = pick(layout.exposure, layout.group_of_tile)[:, None, None]
    outcome = pick(layout.outcomes, layout.group_of_tile)[:, :, None]
    places = layout.places[:, None, :]
    people = pick(own.assayed, places)
    columns = [
        pick(own.genotypes, exposure, np.arange(own.genotypes.shape[1])[:, None], people),
        pick(shared.values, people, np.arange(p)[:, None]),
        pick(own.values, exposure, places),
    ]
    weight = pick(layout.known, places, outcome) * (pick(shared.weights, people) * jnp.abs(layout.side)[:, None])
    tiles = jnp.concatenate(columns, axis=1), pick(shared.values, people, p + outcome), layout.side, weight
    grams = BlockGrams(*(pick(gram, layout.exposure[:, None], layout.outcomes) for gram in grams))
    return grams, jnp.zeros_like(grams.gram_exact), tiles


def _with_set_aside(problems: Problem, block: Block, members: BlockPairs, set_aside: SetAsideByPair) -> Problem:
    """Give curvature to the directions that the data do not fix, and no weight to the censored rows there."""
    problems = jax.tree.map(np.array, problems)
    z = block.covariates
    for group, lane in np.ndindex(members.exposure.shape):
        if levels := set_aside.get(members.at((group, lane))):
            n_exact = problems.data.n_exact[group, lane]
            problems.data.gram_all[group, lane, z, z] += n_exact * levels.absent @ levels.absent.T
            problems.slack[group, lane, z, z] = n_exact * levels.flat @ levels.flat.T
            tile, row = np.divmod(np.flatnonzero(levels.dropped), TILE)
            problems.tiles.weight[problems.span[group, 0] + tile, lane, row] = 0
    return problems


def truncation_tilts(
    below: Float[np.ndarray, " exposure"], above: Float[np.ndarray, " exposure"]
) -> Float[np.ndarray, "exposure 2"]:
    """`Problem.tilt` for the intercept and for S, from the shares of the assayed beyond each limit.

    It is the change in the natural parameters of a normal S, whose exact values have mean 0 and variance 1.
    """
    limits = special.ndtri(np.clip([below, 1 - above], 1e-12, 1 - 1e-12))
    with np.errstate(all="ignore"):
        density = np.exp(-(limits**2) / 2) / math.sqrt(2 * math.pi) / (1 - below - above)
        mean = density[0] - density[1]  # of a standard normal between the limits
        variance = 1 + np.subtract(*limits * density) - mean**2
        tilts = np.stack([mean * np.sqrt(variance), variance - 1], axis=1)
    is_usable = (below + above > 0) & (variance > 0.01)
    return np.where(is_usable[:, None], tilts, 0)
