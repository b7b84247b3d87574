"""How a scan is cut up: its outcomes into slabs, and each slab's exposures into chunks that fit the memory budget.

The plan depends on the pairs, the table's size and the budget. It does not depend on the machine.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxmr.batch.block import Index
from jaxmr.batch.packing import lanes_for
from jaxmr.cohort.cohort import Cohort
from jaxmr.errors import DataError
from jaxmr.mr.pairs import Pairs

_UNITS = {"k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_LEAST_MEMORY = 10**6
_SLAB, _CHUNK, _IN_FLIGHT = 1 / 3, 1 / 12, 1 / 2  # shares of the budget
_MOST_OUTCOMES, _MOST_EXPOSURES = 128, 32
_SLOW_PAIRS = 64  # in a chunk, where each pair takes a pass over the people


class Chunk(NamedTuple):
    rows: Index  # among the scan's pairs, sorted by exposure
    width: int  # the columns of instruments


class SlabPlan(NamedTuple):
    outcomes: Int[np.ndarray, " outcome"]
    chunks: list[Chunk]
    in_flight: int  # how many of them the budget holds at once


def as_bytes(memory: Any) -> int:
    """A number of bytes, or text such as "500MB" or "4G"."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d\d?)?) ?(?:([kmgt])(i?))?b?", str(memory).strip().lower())
    unit = 1 if not (match and match[2]) else 1024 ** (1 + "kmgt".index(match[2])) if match[3] else _UNITS[match[2]]
    if not match or float(match[1]) * unit < _LEAST_MEMORY:
        raise DataError(f"`memory` must be at least 1MB, with its unit, as in '500MB' or '4GB'; but it is {memory!r}.")
    return int(float(match[1]) * unit)


def plan(pairs: Pairs, cohort: Cohort, memory: int, slow: bool) -> tuple[list[SlabPlan], int]:
    """The slabs, and the lanes of the compiled kernel."""
    n, widths = cohort.n, _widths(pairs)
    per_slab = int(np.clip(_SLAB * memory // (26 * n), 1, _MOST_OUTCOMES))  # three copies of each, and two masks
    is_binary = np.array([cohort.families[name] == "binomial" for name in pairs.outcomes])
    slabs, counts = [], []
    for binary in np.unique(is_binary):
        alike = np.flatnonzero(is_binary == binary)
        for outcomes in np.array_split(alike, -(-len(alike) // per_slab)):
            rows = np.flatnonzero(np.isin(pairs.outcome_of, outcomes, kind="table"))
            rows = rows[np.argsort(pairs.exposure_of[rows], kind="stable")]
            counts.append(np.bincount(pairs.exposure_of[rows]))
            most = max(1, _SLOW_PAIRS // counts[-1].max()) if slow or binary else _MOST_EXPOSURES
            chunks, largest = [], 0
            for width in np.unique(widths[pairs.exposure_of[rows]]).tolist():
                each = _bytes_for_exposure(n, width, len(cohort.design.names), len(outcomes))
                size = int(np.clip(_CHUNK * memory // each, 1, min(most, _MOST_EXPOSURES)))
                own = rows[widths[pairs.exposure_of[rows]] == width]
                chunks += [Chunk(part, width) for part in _split(own, pairs.exposure_of, size)]
                largest = max(largest, size * each)
            slabs.append(SlabPlan(outcomes, chunks, max(1, int(_IN_FLIGHT * memory // largest))))
    return slabs, lanes_for(np.concatenate(counts))


def _bytes_for_exposure(n: int, width: int, covariates: int, outcomes: int) -> int:
    """Up to three copies of its columns, and its pairs' Gram matrices."""
    return 24 * n * (width + 1) + 32 * outcomes * (width + covariates + 2) ** 2


def _widths(pairs: Pairs) -> Int[np.ndarray, " exposure"]:
    """Each exposure's instrument columns. Counts of 0, 1, 2 to 8, 9 to 32 and so on share a compiled shape."""
    k = np.array([item.n_instruments for item in pairs.exposures])
    group = np.searchsorted([0, 1, *(2 * 4 ** np.arange(1, 12))], k)
    widest = np.zeros(group.max() + 1, int)
    np.maximum.at(widest, group, k)
    return widest[group]


def _split(rows: Index, column_of: Index, size: int) -> Iterator[Index]:
    """Rows that are sorted by column, in parts that use at most `size` columns each."""
    firsts = np.flatnonzero(np.diff(column_of[rows], prepend=-1))
    yield from np.split(rows, firsts[size::size])
