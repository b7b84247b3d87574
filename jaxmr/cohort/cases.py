"""Covariate levels that have no cases, or no controls.

Such a level's own coefficient runs to infinity, where its people's outcomes are certain and say nothing of any other
coefficient. So they are left out of that outcome, and the level is then set aside like any other that is empty.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool

from jaxmr.cohort.columns import EmptyLevel
from jaxmr.cohort.covariates import Design, Factor
from jaxmr.cohort.outcomes import has_two_values
from jaxmr.cohort.table import Table

People = Bool[np.ndarray, " person"]


def levels_in_design(table: Table, covariates: Sequence[str], design: Design) -> dict[str, Factor]:
    """The categorical covariates, and the numeric ones with two values, whose levels each have a coefficient."""
    factors = {}
    for name in covariates:
        if name in design.factors:
            factors[name] = design.factors[name]
        elif has_two_values(values := table.numbers(name)[design.people]):
            levels, codes = np.unique(values, return_inverse=True)
            factors[name] = Factor([f"{level:g}" for level in levels], codes)
    return {name: factor for name, factor in factors.items() if _is_in_span(factor, design)}


def leave_out_empty_levels(
    factors: Mapping[str, Factor], known: People, needed: Mapping[str, People]
) -> tuple[People, tuple[EmptyLevel, ...]]:
    """The people who are left once every level has some of each `needed` kind; and the levels that had none.

    If that would leave nobody, a covariate defines the outcome. Everyone then stays, and the fit fails by name.
    """
    kept = known
    empty_levels: list[EmptyLevel] = []
    while found := _first_empty_level(factors, kept, needed):  # leaving one out can empty another
        empty_level, people = found
        empty_levels.append(empty_level)
        kept = kept & ~people
    return (kept, tuple(empty_levels)) if kept.any() else (known, ())


def _first_empty_level(
    factors: Mapping[str, Factor], known: People, needed: Mapping[str, People]
) -> tuple[EmptyLevel, People] | None:
    for name, factor in factors.items():
        sizes = np.bincount(factor.codes[known], minlength=len(factor.levels))
        for kind, members in needed.items():
            is_empty = (sizes > 0) & (np.bincount(factor.codes[known & members], minlength=len(sizes)) == 0)
            if is_empty.any():
                levels = tuple(np.array(factor.levels)[is_empty].tolist())
                return EmptyLevel(name, levels, kind, int(sizes[is_empty].sum())), is_empty[factor.codes]
    return None


def _is_in_span(factor: Factor, design: Design) -> bool:
    """A formula may use a factor in an interaction alone. The basis is orthogonal, with squared lengths of n."""
    products = np.array([np.bincount(factor.codes, column) for column in design.basis])
    explained = np.sum(products**2, axis=0) / len(factor.codes)
    return np.allclose(explained, np.bincount(factor.codes), rtol=1e-6)
