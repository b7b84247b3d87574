"""What shifts the measurement and not the person, such as the plate. Only the assayed need have it."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmr.cohort.codes import UNMEASURED
from jaxmr.cohort.columns import standardize
from jaxmr.cohort.covariates import Covariates, Factor, Values, read_covariate
from jaxmr.cohort.notes import Notes
from jaxmr.cohort.suspects import Suspects
from jaxmr.cohort.table import Table
from jaxmr.errors import DataError, counted

Codes = Int[np.ndarray, " person"]
Mask = Bool[np.ndarray, " person"]

_MOST_COLUMNS = 200  # beside the plates
_LABEL_NAME = re.compile(r"plate|batch|(?<![a-z])(run|well|box|slide)(?![a-z])|30901", re.IGNORECASE)
_FEW_ASSAYED = 0.1  # a covariate is the assay's if at most this share of the assayed lack it,
_MANY_UNASSAYED = 0.5  # and at least this share of the others


@dataclass(frozen=True)
class AssayDesign:
    """The assay's covariates. The factor with the most levels is called the plate, and is kept as codes."""

    known: Mask  # who has them all
    plate: str | None  # the name of that factor
    levels: list[str]  # without a factor, everyone is on one plate
    level: Codes  # zero where it is not known
    columns: Float[np.ndarray, "column person"]  # W: numbers and other factors' dummies, standardised; likewise zero
    sources: list[str]  # the table's column behind each

    @classmethod
    def empty(cls, n: int) -> "AssayDesign":
        return cls(np.ones(n, bool), None, [""], np.zeros(n, np.int32), np.zeros((0, n)), [])


class AssayCovariates:
    """Reads each set of the assay's covariates once, for the people of a cohort."""

    def __init__(
        self,
        table: Table,
        people: Bool[np.ndarray, " row"],
        categorical: Collection[str],
        notes: Notes,
        suspects: Suspects,
    ) -> None:
        self._table = table
        self._people = people
        self._categorical = categorical
        self._notes = notes
        self._suspects = suspects
        self._designs: dict[tuple[str, ...], AssayDesign] = {}

    def design(self, names: Sequence[str]) -> AssayDesign:
        key = tuple(names)
        if key not in self._designs:
            self._designs[key] = self._read(names)
        return self._designs[key]

    def without_unknown(self, exposure: str, codes: Codes, names: Sequence[str]) -> Codes:
        """The exposure's codes, with anyone who lacks one of these covariates counted as unmeasured."""
        assayed = codes != UNMEASURED
        lacking = assayed & ~self.design(names).known
        if not lacking.any():
            return codes
        listed = " or ".join(map(repr, names))
        if np.array_equal(lacking, assayed):
            raise DataError(f"Everyone who was assayed for {exposure!r} lacks {listed}. Check the assay's covariates.")
        self._notes.warn(
            f"NAMES: assayed people who lack {listed} count as unmeasured. To keep their values, fill that in.",
            exposure,
        )
        return np.where(lacking, codes.dtype.type(UNMEASURED), codes)

    def _read(self, names: Sequence[str]) -> AssayDesign:
        read = {name: self._column(name) for name in names}
        known = np.all([_is_known(column) for column in read.values()], axis=0)
        if not known.any():
            raise DataError(f"Nobody has all of the assay's covariates, {', '.join(map(repr, names))}. Drop one.")
        factors = {name: _used_levels(column, known) for name, column in read.items() if isinstance(column, Factor)}
        plate = max(factors, key=lambda name: len(factors[name].levels), default=None)
        others = [name for name in names if name != plate]
        widths = {name: len(factors[name].levels) - 1 if name in factors else 1 for name in others}
        if sum(widths.values()) > _MOST_COLUMNS:
            widest = max(widths, key=widths.__getitem__)
            raise DataError(
                f"The assay's covariates need {sum(widths.values()):,} columns beside {plate!r}, and the most is "
                f"{_MOST_COLUMNS}. Merge levels of {widest!r}, or drop it."
            )

        columns = [
            standardize(name, np.where(known, values, np.nan)).values
            for name in others
            for values in _as_numbers(factors.get(name, read[name]))
        ]
        described = [f"{name!r} ({counted(len(factors[name].levels), 'level')})" for name in factors]
        described += [f"{name!r} (a number)" for name in names if name not in factors]
        self._notes.add(f"In the exposure's part alone: {', '.join(described)}.")
        plates = factors[plate] if plate else Factor([""], np.zeros(len(known), np.int32))
        sources = [name for name in others for _ in range(widths[name])]
        return AssayDesign(known, plate, plates.levels, plates.codes, np.reshape(columns, (-1, len(known))), sources)

    def _column(self, name: str) -> Factor | Values:
        is_label = name in self._categorical or self._table.holds_plates(name)
        column = read_covariate(self._table, name, is_label, self._suspects)
        if isinstance(column, Factor):
            return Factor(column.levels, column.codes[self._people])
        values = column[~np.isnan(column)]
        if _LABEL_NAME.search(name) and np.all(values == np.round(values)) and np.unique(values).size > 2:
            self._notes.warn(
                "NAMES: an assay covariate of whole numbers is fitted as a straight line. If the numbers are labels, "
                "declare it with categorical (--categorical).",
                name,
            )
        return column[self._people]


class MisplacedCovariates:
    """Looks for an ordinary covariate that only the assayed have, and that so leaves everyone else out."""

    def __init__(self, table: Table, covariates: Covariates, kept: Bool[np.ndarray, " row"], notes: Notes) -> None:
        self._table = table
        self._covariates = covariates
        self._left_out = ~kept
        self._any_left_out = bool(self._left_out.any())
        self._notes = notes

    def check(self, assayed: Bool[np.ndarray, " row"]) -> None:
        """For an exposure, in the whole table."""
        if not self._any_left_out:
            return
        unassayed = ~assayed
        n_unassayed = np.count_nonzero(unassayed)
        many = max(_MANY_UNASSAYED * n_unassayed, _FEW_ASSAYED * (len(assayed) - n_unassayed))
        if np.count_nonzero(self._left_out & unassayed) < many:
            return
        for name, lacks in self._lacking.items():
            among_unassayed = np.count_nonzero(lacks & unassayed)
            among_assayed = np.count_nonzero(lacks) - among_unassayed
            if among_unassayed >= many and among_assayed <= _FEW_ASSAYED * (len(assayed) - n_unassayed):
                self._notes.warn(
                    "NAMES: a covariate that only the assayed have leaves the other people out, and so widens the "
                    "interval. If it describes the measurement, as a plate does, give it as Assay(covariates=) "
                    "(--assay-covariates) instead.",
                    name,
                )

    @cached_property
    def _lacking(self) -> dict[str, Bool[np.ndarray, " row"]]:
        already_warned = Suspects(Notes(), self._table.n_rows)
        return {
            name: ~_is_known(read_covariate(self._table, name, name in self._covariates.categorical, already_warned))
            for name in self._covariates.columns
        }


def _is_known(column: Factor | Values) -> Mask:
    return column.codes >= 0 if isinstance(column, Factor) else ~np.isnan(column)


def _used_levels(factor: Factor, known: Mask) -> Factor:
    used, of_known = np.unique(factor.codes[known], return_inverse=True)
    codes = np.zeros(len(known), np.int32)
    codes[known] = of_known
    return Factor([factor.levels[i] for i in used], codes)


def _as_numbers(column: Factor | Values) -> list[Values]:
    if isinstance(column, Factor):
        return [1.0 * (column.codes == level) for level in range(1, len(column.levels))]
    return [column]
