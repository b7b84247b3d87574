"""The memory budget, and how many things each share of it holds. It does not depend on the machine."""

import re
from dataclasses import dataclass
from typing import Any

from jaxmr.errors import DataError

_SIZE = re.compile(r"(?P<number>\d+\.?\d*(?:e\+?\d\d?)?) ?(?:(?P<prefix>[kmgt])(?P<binary>i?))?b?")
_PREFIXES = "kmgt"
_LEAST = 10**6  # bytes

_FOR_SHARED = 1 / 3
_FOR_ONE_CHUNK = 1 / 12
_FOR_ALL_CHUNKS = 1 / 2


def as_bytes(memory: Any) -> int:
    """A number of bytes, or text such as "500MB" or "4G"."""
    size = 0.0
    if match := _SIZE.fullmatch(str(memory).strip().lower()):
        base = 1024 if match["binary"] else 1000
        power = 1 + _PREFIXES.index(match["prefix"]) if match["prefix"] else 0
        size = float(match["number"]) * base**power
    if size < _LEAST:
        raise DataError(f"`memory` must be at least 1MB, with its unit, as in '500MB' or '4GB'; but it is {memory!r}.")
    return int(size)


@dataclass(frozen=True)
class MemoryBudget:
    """Each method gives at least 1, since the work must go on."""

    size: int  # bytes

    def items_shared(self, bytes_each: int) -> int:
        """How many items the chunks of a stage can share."""
        return self._count(_FOR_SHARED, bytes_each)

    def items_in_chunk(self, bytes_each: int) -> int:
        return self._count(_FOR_ONE_CHUNK, bytes_each)

    def chunks_in_flight(self, bytes_each: int) -> int:
        return self._count(_FOR_ALL_CHUNKS, bytes_each)

    def _count(self, share: float, bytes_each: int) -> int:
        return max(1, int(share * self.size // bytes_each))
