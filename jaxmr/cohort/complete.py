"""Reading for a model of one outcome, which analyses those who have it and every covariate."""

import numpy as np
from jaxtyping import Bool, Float

from jaxmr.cohort.covariates import Design
from jaxmr.cohort.notes import Notes
from jaxmr.cohort.table import Table
from jaxmr.errors import DataError, counted


def note_design(design: Design, known: Bool[np.ndarray, " row"], notes: Notes) -> dict[str, int]:
    """Say who is left out and what is dummy-coded. `known` marks those with the outcome. Returns counts by reason."""
    left_out = {"missing_outcome": int(np.sum(~known)), "missing_covariate": int(np.sum(known & ~design.people))}
    for reason, lost in left_out.items():
        if lost:
            notes.add(f"Left out for a {reason.replace('_', ' ')}: {counted(lost, 'person', 'people')}.")
    for name, factor in design.factors.items():
        notes.add(f"{name!r} is dummy-coded, against the level {factor.levels[0]!r}.")
    return left_out


def refuse(table: Table, name: str, rows: Bool[np.ndarray, " row"], rule: str) -> None:
    if rows.any():
        raise DataError(
            f"{table.where(name, rows)} holds {table.show(name, rows)}, but {rule}. Correct it, or if it means "
            "missing, declare it with missing_codes (--missing-codes)."
        )


def require_counts(table: Table, name: str, values: Float[np.ndarray, " row"]) -> None:
    refuse(table, name, (values < 0) | (values % 1 > 0), "a count is a whole number of at least 0")
