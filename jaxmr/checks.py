"""Checks on a call's own arguments."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from jaxmr.errors import DataError, listing


def between(value: Any, name: str, low: float, high: float, ends: str = "()") -> float:
    """`ends` is as in an interval: "[)" allows `low` but not `high`."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (low < number < high or (number == low and ends[0] == "[") or (number == high and ends[1] == "]")):
        bounds = [
            f"{'at least' if ends[0] == '[' else 'above'} {low:g}" * math.isfinite(low),
            f"{'at most' if ends[1] == ']' else 'below'} {high:g}" * math.isfinite(high),
        ]
        raise DataError(f"`{name}` must be {' and '.join(filter(None, bounds)) or 'a number'}, but it is {value!r}.")
    return number


def whole(value: Any, name: str, least: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise DataError(f"`{name}` must be a whole number of at least {least}, but it is {value!r}.")
    return int(value)


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise DataError(f"`{name}` must be one of {listing(choices)}, but it is {value!r}.")
    return value


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise DataError(f"`{name}` must be True or False, but it is {value!r:.40}.")
    return bool(value)
