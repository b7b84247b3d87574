"""Memory that one chunk frees, kept at hand for the next."""

from functools import cache

import numpy as np

_JUST_UNDER_THE_CEILING = 31 * 2**20  # bytes; glibc does not raise its threshold beyond 32 MiB


@cache
def keep_freed_memory() -> None:
    """Take a block and free it, untouched. On Linux, that can take an eighth off the standard scan's time.

    glibc hands freed memory back to the system once it has twice the largest block that it has yet unmapped; see
    M_MMAP_THRESHOLD in mallopt(3). Every chunk then pays to have its pages mapped afresh. After this, a thread's heap
    may keep 62 MiB. No setting is changed, so any that the user has made still holds.
    """
    np.empty(_JUST_UNDER_THE_CEILING, np.uint8)
