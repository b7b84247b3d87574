"""How the exposures were measured, and so which values are exact, censored or unmeasured."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxmr.cohort.codes import ABOVE, BELOW, EXACT, UNMEASURED
from jaxmr.cohort.table import Table
from jaxmr.errors import DataError, listing, suggestion

Limit = float | str | None
Values = Float[np.ndarray, " row"]
Codes = Int[np.ndarray, " row"]

_FIELDS = ("censoring", "lower", "upper")


@dataclass(frozen=True, kw_only=True)
class Assay:
    """How the exposures were measured. Each field may also be a mapping that gives each exposure its own.

    Attributes:
        censoring: A column coded 0 exact, 1 below a limit, 2 above a limit, 3 unmeasured. For a censored
            person the exposure's column holds the limit; for an unmeasured one it may hold anything.
            Without this column, a missing value means unmeasured.
        lower: The lower detection limit, as a number or a column. A value at or below it is censored at it.
        upper: The upper detection limit, likewise.
    """

    censoring: str | Mapping[str, str | None] | None = None
    lower: Limit | Mapping[str, Limit] = None
    upper: Limit | Mapping[str, Limit] = None

    def __post_init__(self) -> None:
        for field in _FIELDS:
            setting = getattr(self, field)
            if hasattr(setting, "items"):  # a pandas Series, too
                setting = {str(name): value for name, value in setting.items()}
                object.__setattr__(self, field, setting)
            for value in setting.values() if isinstance(setting, dict) else [setting]:
                _check_setting(field, value)
        if isinstance(self.lower, Real) and isinstance(self.upper, Real) and self.upper <= self.lower:
            raise DataError(
                f"The lower limit, {self.lower}, is not below the upper limit, {self.upper}. Are they swapped?",
                "bad_limits",
            )


def _check_setting(field: str, value: object) -> None:
    is_limit = field != "censoring"
    if value is None or isinstance(value, str):
        return
    if not (is_limit and isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)):
        wanted = "a number or the name of a column" if is_limit else "the name of a column"
        raise DataError(f"The assay's `{field}` must be {wanted}, or None, but it is {value!r:.40}.")


def _setting(assay: Assay, field: str, exposure: str) -> Any:
    setting = getattr(assay, field)
    return setting.get(exposure) if isinstance(setting, dict) else setting


def check_assay(assay: Assay, table: Table, exposures: Sequence[str]) -> None:
    """Raise for what would spoil every pair, or would drop a limit without a word."""
    for field in _FIELDS:
        setting = getattr(assay, field)
        used = [_setting(assay, field, exposure) for exposure in exposures]
        table.require([s for s in used if isinstance(s, str)], "censoring code" if field == "censoring" else "limit")
        if isinstance(setting, dict):
            unknown = [name for name in setting if name not in table]
            without = [name for name in exposures if name not in setting]
            if unknown and without:
                raise DataError(
                    f"The assay's `{field}` has an entry for {unknown[0]!r}, which is not a column of "
                    f"{table.label}, and none for {listing(without)}. {suggestion(unknown[0], without)}"
                )
    if isinstance(assay.censoring, str):
        _read_codes(table, assay.censoring)


def read_exposure(assay: Assay, table: Table, name: str, notes: dict[str, None]) -> tuple[Values, Codes]:
    """An exposure's values (the limit where censored, NaN where unmeasured) and their codes."""
    column = _setting(assay, "censoring", name)
    if column is None:
        values = table.numbers(name)
        codes = np.isnan(values) * np.int8(UNMEASURED)
    else:
        values, codes = _read_coded(table, name, column)

    limits = [_setting(assay, field, name) for field in ("lower", "upper")]
    if limits != [None, None]:
        values, codes = _censor(table, name, values, codes, limits, notes)
    if column is not None and (blank := np.isnan(values) & (codes != UNMEASURED)).any():
        raise DataError(
            f"{table.where(name, blank)} is blank, but {column!r} says that the person was assayed. Give the "
            "value, or the limit if it is censored, or use the code 3 for unmeasured.",
            "missing_value",
        )
    return values, codes


def _read_codes(table: Table, column: str) -> Values:
    meaning = "The codes are 0 exact, 1 below the limit, 2 above the limit and 3 unmeasured."
    try:
        codes = table.numbers(column)
    except DataError as error:
        raise DataError(f"{error} {meaning}", "unknown_code") from None
    unknown = ~(np.isnan(codes) | np.isin(codes, (EXACT, BELOW, ABOVE, UNMEASURED)))
    if unknown.any():
        found = listing(f"{code:g}" for code in np.unique(codes[unknown]))
        raise DataError(f"{table.where(column, unknown)} holds the unknown code {found}. {meaning}", "unknown_code")
    return codes


def _read_coded(table: Table, name: str, column: str) -> tuple[Values, Codes]:
    codes = _read_codes(table, column)
    values = table.numbers(name, ignore=codes == UNMEASURED)
    uncoded = np.isnan(codes)
    if (unexplained := uncoded & ~np.isnan(values)).any():
        raise DataError(
            f"{table.where(column, unexplained)} has no code, though {name!r} has a value. "
            "Give it one: 0 exact, 1 below the limit, 2 above the limit or 3 unmeasured.",
            "unknown_code",
        )
    return values, np.where(uncoded, UNMEASURED, codes).astype(np.int8)


def _censor(
    table: Table, name: str, values: Values, codes: Codes, limits: list[Limit], notes: dict[str, None]
) -> tuple[Values, Codes]:
    """Censor values at or beyond the limits. A NaN limit is no limit, and fails every comparison."""
    lower, upper = (_read_limit(table, limit, codes, notes) for limit in limits)
    below = (codes == BELOW) | ((codes == EXACT) & (values <= lower))
    above = (codes == ABOVE) | ((codes == EXACT) & (values >= upper))
    crossed = (lower >= upper) | (below & (values >= upper)) | (above & (values <= lower))
    values = np.where(below, np.fmax(values, lower), np.where(above, np.fmin(values, upper), values))
    if (crossed := (crossed | np.isinf(values)) & (codes != UNMEASURED)).any():
        raise DataError(
            f"{table.where(name, crossed)} has a lower limit that is infinite or not below its upper limit "
            f"(lower={limits[0]!r}, upper={limits[1]!r}). Correct the limits; are they swapped?",
            "bad_limits",
        )
    return values, np.where(below, np.int8(BELOW), np.where(above, np.int8(ABOVE), codes))


def _read_limit(table: Table, limit: Limit, codes: Codes, notes: dict[str, None]) -> Values | float:
    if not isinstance(limit, str):
        return math.nan if limit is None else float(limit)
    values = table.numbers(limit, ignore=codes == UNMEASURED, infinite=True)
    if (np.isnan(values) & (codes == EXACT)).any():
        notes[f"The limit {limit!r} is blank for some assayed people; it does not censor their values."] = None
    return values
