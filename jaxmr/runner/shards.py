"""A job cut into shards, each a run of rows that a separate process can solve."""

import re

from jaxmr.errors import DataError


def parse_shard(text: str) -> tuple[int, int]:
    """From "3/10" to (3, 10)."""
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not (match and 1 <= int(match[1]) <= int(match[2])):
        raise DataError(f"--shard must be I/N, with I from 1 to N, as in 3/10; but it is {text!r}.")
    return int(match[1]), int(match[2])


def rows_of_shard(shard: tuple[int, int] | None, n_rows: int, noun: str) -> range:
    """All the rows if there is no shard. Stored shards depend on this rule."""
    index, count = shard or (1, 1)
    if count > n_rows:
        raise DataError(f"There are more shards, {count:,}, than {noun}, {n_rows:,}. Ask for fewer.")
    return range(n_rows * (index - 1) // count, n_rows * index // count)
