"""Pairs packed into batches of one shape for the compiled kernel."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxmr.batch.aside import Asides
from jaxmr.batch.block import Block, Index
from jaxmr.exposure.model import Censored, Data
from jaxmr.exposure.problem import Problem

TILE = 64  # censored rows
_FEWEST_TILES = 32  # room grows from here by factors of 4, so that few shapes are ever compiled
_BATCH_BYTES = 2**28
_FURTHEST_MIDPOINT = 3.0  # in standard deviations; log 2 can be far more on a scale that is no logarithm


class _Tiles(NamedTuple):
    """The fields of `Censored`, to be written in place."""

    values: Float[np.ndarray, "pair tile column row"]
    side: Float[np.ndarray, "pair tile row"]
    weight: Float[np.ndarray, "pair tile row"]


def batch_size(block: Block) -> int:
    """On a CPU, few enough pairs that their tiles stay in cache."""
    wanted = 32 if jax.default_backend() == "cpu" else 512
    return max(1, min(wanted, _BATCH_BYTES // (8 * _room(block) * TILE * block.gram_exact.shape[-1])))


def batches(block: Block, e: Index, o: Index, asides: Asides, size: int) -> Iterator[tuple[Index, Problem]]:
    """Positions in `e` and `o`, and their problems; the last batch repeats a pair to fill its shape.

    Pairs with like numbers of censored people go together. Each batch overwrites the one before.
    """
    n_censored = np.array([len(people) for people in block.censored])
    order = np.lexsort((o, e, n_censored[e]))
    room, m, z = _room(block), block.gram_exact.shape[-1], block.covariates
    tiles = _Tiles(aligned(size, room, m, TILE), aligned(size, room, TILE), aligned(size, room, TILE))
    midpoints = np.minimum([math.log(2) / exposure.scale for exposure in block.exposures], _FURTHEST_MIDPOINT)
    for start in range(0, len(order), size):
        chosen = order[start : start + size]
        slots = chosen[np.minimum(np.arange(size), len(chosen) - 1)]
        at = e[slots], o[slots]
        n_tiles = -(-n_censored[at[0]].max() // TILE)
        _fill(tiles, block, *at, n_tiles)
        n, n_exact = block.totals[at].T
        gram_all, gram_exact, slack = block.gram_all[at], block.gram_exact[at], np.zeros((size, m, m))
        for slot, pair in enumerate(zip(*at, strict=True) if asides else []):
            if aside := asides.get(pair):
                gram_all[slot, z, z] += n_exact[slot] * aside.absent @ aside.absent.T
                slack[slot, z, z] = n_exact[slot] * aside.flat @ aside.flat.T
                tiles.weight[slot].flat[np.flatnonzero(aside.dropped)] = 0
        data = Data(n, n_exact, gram_all, gram_exact, Censored(*tiles))  # type: ignore[arg-type]
        yield chosen, Problem(data, slack, midpoints[at[0]], np.int32(n_tiles))  # type: ignore[arg-type]


def _room(block: Block) -> int:
    return room_for(max(map(len, block.censored)))


def room_for(censored: int) -> int:
    """In tiles."""
    room = _FEWEST_TILES
    while room * TILE < censored:
        room *= 4
    return room


def aligned(*shape: int) -> Float[np.ndarray, "..."]:
    """Zeros on a 64-byte boundary, which JAX reads on a CPU without a copy."""
    raw = np.zeros(math.prod(shape) + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + math.prod(shape)].reshape(shape)


def _fill(tiles: _Tiles, block: Block, e: Index, o: Index, n_tiles: int) -> None:
    for start, stop in pairwise([0, *np.flatnonzero(np.diff(e)) + 1, len(e)]):
        exposure, outcomes = e[start], o[start:stop]
        people, side = np.zeros(n_tiles * TILE, np.intp), np.zeros(n_tiles * TILE)
        used = len(block.censored[exposure])
        people[:used], side[:used] = block.censored[exposure], block.sides(exposure)
        rows, known = block.rows(exposure, outcomes, people), block.outcomes.known[outcomes[:, None], people]
        tiles.values[start:stop, :n_tiles] = rows.reshape(*rows.shape[:2], n_tiles, TILE).swapaxes(1, 2)
        tiles.side[start:stop, :n_tiles] = (known * side).reshape(len(outcomes), n_tiles, TILE)
        weight = known * (np.abs(side) * block.weights[people])
        tiles.weight[start:stop, :n_tiles] = weight.reshape(len(outcomes), n_tiles, TILE)
