"""Pairs packed into batches of one shape for the compiled kernel."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxmr.batch.aside import Asides
from jaxmr.batch.block import Block, Index
from jaxmr.exposure.model import Grams, Tiles
from jaxmr.exposure.problem import Problem

TILE = 64  # censored rows
_FEWEST_TILES = 128  # a pool grows from here by factors of 4, so that few shapes are ever compiled
_FURTHEST_MIDPOINT = 3.0  # in standard deviations; log 2 can be far more on a scale that is no logarithm
_SMALL_SCAN, _USUAL_LANES, _MOST_LANES = 1000, 4, 16  # below this many pairs, a shape of its own cannot pay
_GROUP_COST = 4  # what a group costs beside its lanes, in pairs


class Batch(NamedTuple):
    problems: Any
    size: int  # of the kernel's results, which include padding
    slots: Index  # where the pairs are among them


def lanes_for(outcomes: Int[np.ndarray, " exposure"]) -> int:
    """How many of an exposure's outcomes to solve side by side, given how many each has."""
    if outcomes.sum() < _SMALL_SCAN:
        return _USUAL_LANES
    return min(range(1, _MOST_LANES + 1), key=lambda lanes: (-(-outcomes // lanes)).sum() * (lanes + _GROUP_COST))


def groups_in_batch() -> int:
    return 16 if jax.default_backend() == "cpu" else 128


def binary_pairs_in_batch() -> int:
    return 1 if jax.default_backend() == "cpu" else 16  # a row for everyone is work enough for a CPU


def tiles_for(censored: Any) -> Any:
    return -(-censored // TILE)


class Pool:
    """The censored rows of a batch's groups, written in place."""

    def __init__(self, tiles: int, columns: int, lanes: int) -> None:
        self.room = _FEWEST_TILES
        while self.room < tiles:
            self.room *= 4
        self._arrays = [_aligned(self.room, *axes, TILE) for axes in ((columns - 1,), (lanes,), (), (lanes,))]
        self.tiles = Tiles(*self._arrays)  # type: ignore[arg-type]

    def fill(self, *parts: Float[np.ndarray, "... row"]) -> Tiles:
        """From the fields of `Tiles`, with all their rows along the last axis: a whole number of tiles."""
        count = parts[0].shape[-1] // TILE
        for array, part in zip(self._arrays, parts, strict=True):
            array[:count] = np.moveaxis(part.reshape(*part.shape[:-1], count, TILE), -2, 0)
        return self.tiles


def _aligned(*shape: int) -> Float[np.ndarray, "..."]:
    """Zeros on a 64-byte boundary, which JAX reads on a CPU without a copy."""
    raw = np.zeros(math.prod(shape) + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + math.prod(shape)].reshape(shape)


_no_slack = lru_cache(4)(_aligned)  # never written


def tilts(
    below: Float[np.ndarray, " exposure"], above: Float[np.ndarray, " exposure"]
) -> Float[np.ndarray, "exposure 2"]:
    """`Problem.tilt` for the intercept and for S, from the shares of the assayed beyond each limit.

    It is the change in the natural parameters of a normal S, whose exact values have mean 0 and variance 1.
    """
    ends = special.ndtri(np.clip([below, 1 - above], 1e-12, 1 - 1e-12))
    with np.errstate(all="ignore"):
        low, high = density = np.exp(-(ends**2) / 2) / math.sqrt(2 * math.pi) / (1 - below - above)
        variance = 1 + np.subtract(*ends * density) - (low - high) ** 2
        found = np.stack([(low - high) * np.sqrt(variance), variance - 1], axis=1)
    return np.where(((below + above > 0) & (variance > 0.01))[:, None], found, 0)


def batches(block: Block, e: Index, o: Index, asides: Asides, lanes: int, groups: int) -> Iterator[tuple[Index, Batch]]:
    """Positions in `e` and `o`, which are sorted by exposure, and their batch. Each overwrites the one before."""
    starts = np.flatnonzero((np.arange(len(e)) - np.searchsorted(e, e)) % lanes == 0)
    stops = np.append(starts[1:], len(e))
    members = np.minimum(starts[:, None] + np.arange(lanes), stops[:, None] - 1)  # a short group repeats its last
    needed = tiles_for(np.array([len(people) for people in block.censored]))[e[starts]]
    packer, ends, first = (
        _Packer(block, asides, Pool(needed.max(initial=0), block.gram_exact.shape[-1], lanes)),
        needed.cumsum(),
        0,
    )
    while first < len(starts):
        last = min(first + groups, int(np.searchsorted(ends, ends[first] - needed[first] + packer.pool.room, "right")))
        own = members[first:last]
        slots = np.flatnonzero(own == own[:, :1] + np.arange(lanes))
        problems = packer.pack(e[own[:, 0]], o[own], needed[first:last], groups)
        yield np.arange(starts[first], stops[last - 1]), Batch(problems, groups * lanes, slots)
        first = last


class _Packer:
    def __init__(self, block: Block, asides: Asides, pool: Pool) -> None:
        self.block, self.asides, self.pool = block, asides, pool
        self._midpoints = np.minimum([math.log(2) / column.scale for column in block.exposures], _FURTHEST_MIDPOINT)
        self._tilts = np.zeros((len(block.exposures), block.gram_exact.shape[-1]))
        censored, net = np.array([(len(sides), sides.sum()) for sides in block.sides]).T
        assayed = np.maximum(censored + block.exact_values, 1)  # whatever their outcomes, so no pair sways another
        self._tilts[:, [block.width, -1]] = tilts((censored + net) / 2 / assayed, (censored - net) / 2 / assayed)

    def pack(self, e: Index, o: Int[np.ndarray, "group lane"], needed: Index, groups: int) -> Problem:
        """The groups that fill the batch's shape repeat the last, with no censored rows, and so cost little."""
        block, z, ends = self.block, self.block.covariates, needed.cumsum()
        tiles, span = self._tiles(e, o, needed), np.zeros((groups, 2), np.int32)
        span[: len(e)] = np.stack([ends - needed, ends], axis=1)
        padded = np.minimum(np.arange(groups), len(e) - 1)
        at = e[padded, None], o[padded]
        (n, n_exact), gram_all, gram_exact = (
            np.moveaxis(block.totals[at], -1, 0),
            block.gram_all[at],
            block.gram_exact[at],
        )
        slack = np.zeros(gram_exact.shape) if self.asides else _no_slack(*gram_exact.shape)
        for group, lane in np.ndindex(at[1].shape) if self.asides else []:
            if aside := self.asides.get((int(at[0][group, 0]), int(at[1][group, lane]))):
                gram_all[group, lane, z, z] += n_exact[group, lane] * aside.absent @ aside.absent.T
                slack[group, lane, z, z] = n_exact[group, lane] * aside.flat @ aside.flat.T
                if group < len(e):
                    tile, row = np.divmod(np.flatnonzero(aside.dropped), TILE)
                    tiles.weight[span[group, 0] + tile, lane, row] = 0
        tilt = self._tilts[e[padded]] * (span[:, 1:] > span[:, :1])
        return Problem(Grams(n, n_exact, gram_all, gram_exact), slack, tilt, self._midpoints[e[padded]], span, tiles)  # type: ignore[arg-type]

    def _tiles(self, e: Index, o: Int[np.ndarray, "group lane"], needed: Index) -> Tiles:
        block, sizes = self.block, TILE * needed
        people, side = np.zeros(sizes.sum(), np.intp), np.zeros(sizes.sum())
        shared = np.zeros((block.covariates.stop + 1, len(people)))
        for exposure, start in zip(e.tolist(), (sizes.cumsum() - sizes).tolist(), strict=True):
            own = block.censored[exposure]
            rows = slice(start, start + len(own))
            people[rows], side[rows] = own, block.sides[exposure]
            shared[: block.width, rows] = block.genotypes[exposure].take(own, -1)
            shared[-1, rows] = block.exposures[exposure].values[own]
        block.design.basis.take(people, -1, shared[block.covariates], "clip")
        cells = (o.T * block.outcomes.values.shape[1]).repeat(sizes, axis=1) + people
        weight = block.outcomes.known.take(cells) * (np.abs(side) * block.weights[people])
        return self.pool.fill(shared, block.outcomes.values.take(cells), side, weight)


def complete(grams: Float[np.ndarray, "fit column column"], n: Float[np.ndarray, " fit"]) -> Grams:
    """For fits in which every value is exact."""
    return Grams(1.0 * n, 1.0 * n, grams[:, :-1, :-1], grams)  # type: ignore[arg-type]


def one_lane(data: Grams, pool: Pool, span: Int[np.ndarray, "fit 2"] | None = None) -> Problem:
    """A batch of fits that share nothing. Without `span`, they have no censored rows."""
    zeros, span = np.zeros(data.gram_exact.shape), np.zeros((len(data.n), 2), np.int32) if span is None else span
    data, slack = jax.tree.map(lambda part: part[:, None], (data, zeros))
    return Problem(data, slack, zeros[:, 0], zeros[:, 0, 0], span, pool.tiles)  # type: ignore[arg-type]
