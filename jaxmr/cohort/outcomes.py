"""Outcomes: which family each has, and which level of a binary one is the case."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmr.cohort import cells
from jaxmr.cohort.table import Rows, Table
from jaxmr.errors import DataError, listing, suggestion

Families = str | Mapping[str, str]

_CODINGS = [  # a control and a case
    *(("0", "1"), ("1", "2"), ("false", "true"), ("f", "t"), ("no", "yes"), ("n", "y")),
    *(("control", "case"), ("unaffected", "affected")),
]


def families_of(
    family: Any, outcomes: Sequence[str], table: Table, people: Rows, families: Sequence[str]
) -> dict[str, str]:
    """Each outcome's family. One that a mapping leaves out is continuous."""
    choices = [*families, "auto"]
    own = dict(family.items()) if hasattr(family, "items") else dict.fromkeys(outcomes, family)
    for name, given in own.items():
        if str(given) not in choices:
            raise DataError(f"The family must be one of {listing(choices)}, but it is {given!r:.40}.")
        if name not in table and set(outcomes) - set(own):
            raise DataError(f"`family` has an entry for {name!r}, which is no column. {suggestion(name, outcomes)}")
    own = {name: own.get(name, "gaussian") for name in outcomes}
    return {name: _by_values(table, name, people) if given == "auto" else given for name, given in own.items()}


def _by_values(table: Table, name: str, people: Rows) -> str:
    """A stray code or two must not make a disease continuous: as a binary outcome it is refused by name."""
    values, marks = (part[people] for part in table.read(name))
    counts = np.sort(np.unique(values[~np.isnan(values)], return_counts=True)[1])
    if not counts.size:
        return "binomial" if (marks == cells.WORD).any() else "gaussian"
    return (
        "binomial" if counts.size <= 3 or (counts.size <= 5 and counts[-2:].sum() > 0.9 * counts.sum()) else "gaussian"
    )


def has_two_values(values: Float[np.ndarray, " row"]) -> bool:
    low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    return bool(low < high and not np.any((low < values) & (values < high)))


def read_binary(table: Table, name: str, people: Rows) -> tuple[Float[np.ndarray, " person"], str]:
    """1 for a case, 0 for a control and NaN for missing; and the case's level."""
    levels, codes = table.labels(name)
    used = np.unique(codes[people & (codes >= 0)])
    levels, codes = [levels[i] for i in used], np.where(people & (codes >= 0), np.searchsorted(used, codes), -1)
    keys = [cells.folded(level).removesuffix(".0") for level in levels]
    if not keys:
        raise DataError(f"The outcome {name!r} is missing for everyone. Drop it.", "no_outcome")
    if len(set(keys)) == 1:
        raise DataError(
            f"{table.where(name)} has only the level {levels[0]!r}. It needs cases and controls; a blank is neither.",
            "no_cases",
        )
    case = next((coding[1] for coding in _CODINGS if set(coding) == set(keys)), None)
    if case is None:
        counts = np.bincount(codes[codes >= 0])
        odd = table.where(name, codes == counts.argmin()) if len(set(keys)) > 2 else table.where(name)
        raise DataError(
            f"{odd} does not fit a binary outcome: its levels are {listing(levels)}. Code it as 0 and 1, false and "
            "true, no and yes, or PLINK's 1 and 2, and leave a missing value blank; or give it the family 'gaussian'.",
            "not_binary",
        )
    return np.array([*(key == case for key in keys), np.nan])[codes[people]], levels[keys.index(case)]
