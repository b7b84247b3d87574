"""Covariates: dummy-coded, checked, and turned into an orthonormal basis that every pair shares."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxmr.cohort import cells
from jaxmr.cohort.columns import standardize
from jaxmr.cohort.table import Table, as_numbers
from jaxmr.errors import DataError, counted, listing

_COLLINEAR = 1e-7  # of a column's standard deviation, left once the others are taken out
_NEGLIGIBLE = 1e-6  # a standardised coefficient this small has no part in a dependence
_MOST_LEVELS = 500


@dataclass(frozen=True)
class Factor:
    """A categorical covariate. Its first level is the reference."""

    levels: list[str]
    codes: Int[np.ndarray, " person"]


@dataclass(frozen=True)
class Design:
    """The intercept and covariates of the people who have them all."""

    people: Bool[np.ndarray, " row"]  # among the table's rows
    names: list[str]  # of the user's coefficients: "intercept", "age", "sex=M"
    sources: list[str]  # the table's column behind each
    factors: dict[str, Factor]
    basis: Float[np.ndarray, "covariate person"]  # ones, and then uncorrelated columns of variance 1
    to_user: Float[np.ndarray, "covariate covariate"]  # coefficients of the basis -> the user's
    centres: Float[np.ndarray, " covariate"]
    scales: Float[np.ndarray, " covariate"]

    def moved_by(self, directions: Float[np.ndarray, "covariate direction"]) -> Bool[np.ndarray, " covariate"]:
        """Which of the user's coefficients change along these unit directions of the basis."""
        change = self.to_user @ directions
        change[np.abs(change) * self.scales[:, None] < _NEGLIGIBLE] = 0
        shift = self.centres[:, None] * change
        change[0] = directions[0] - shift.sum(axis=0)
        change[0, np.abs(change[0]) < _NEGLIGIBLE * (1 + np.abs(shift).sum(axis=0))] = 0
        return np.any(change != 0, axis=1)


def read_design(table: Table, covariates: Sequence[str], categorical: Sequence[str]) -> Design:
    read = {name: _read(table, name, name in categorical) for name in covariates}
    people = np.ones(table.n_rows, bool)
    for name, column in read.items():
        people &= column.codes >= 0 if isinstance(column, Factor) else ~np.isnan(column)
        if not people.any():
            raise DataError(f"{table.where(name)} is missing for everyone who has the other covariates. Drop it.")

    columns, sources, factors = [], [], {}
    for name, column in read.items():
        if isinstance(column, Factor):
            factor = factors[name] = _restrict(table, name, column, people)
            new = [standardize(f"{name}={level}", 1.0 * (factor.codes == i)) for i, level in enumerate(factor.levels)]
            new = new[1:]
        else:
            new = [standardize(name, column[people])]
        if not new or not new[0].values.any():
            raise DataError(
                f"{table.where(name)} is constant, and so collinear with the intercept. Drop this covariate.",
                "collinear",
            )
        columns += new
        sources += [name] * len(new)

    names, n = [column.name for column in columns], int(people.sum())
    values = np.array([column.values for column in columns]).reshape(len(columns), n)
    whiten = _whitening(values, names)
    centres, scales = np.array([(0.0, 1.0), *((column.centre, column.scale) for column in columns)]).T
    to_user = np.eye(len(columns) + 1)
    to_user[1:, 1:] = whiten / scales[1:, None]
    to_user[0, 1:] = -centres @ to_user[:, 1:]
    basis = np.vstack([np.ones(n), whiten.T @ values])
    return Design(people, ["intercept", *names], ["intercept", *sources], factors, basis, to_user, centres, scales)


def _read(table: Table, name: str, declared: bool) -> Factor | Float[np.ndarray, " row"]:
    series = table.series(name)
    if series.dtype.kind in "Mm":
        raise DataError(f"{table.where(name)} holds dates or times. Turn it into a number, such as days or years.")
    if declared or isinstance(series.dtype, pd.CategoricalDtype):
        return _factor(series)
    values, words = as_numbers(series)
    if not words.any():
        return table.numbers(name)
    if np.count_nonzero(~np.isnan(values)) >= words.sum():
        raise DataError(
            f"{table.where(name, words)} holds {listing(series[words].unique())} among its numbers. Correct "
            "these cells or leave them blank; or, if the numbers are labels, declare the column categorical.",
            "not_numeric",
        )
    return _factor(series)


def _factor(series: pd.Series) -> Factor:
    """Levels keep the order of a pandas category; others are sorted, numbers by their value."""
    codes, distinct = pd.factorize(series, sort=isinstance(series.dtype, pd.CategoricalDtype))
    labels = [str(int(x) if isinstance(x, float) and x.is_integer() else x).strip() for x in distinct]
    levels = list(dict.fromkeys(label for label in labels if label.lower() not in cells.MISSING))
    if not isinstance(series.dtype, pd.CategoricalDtype):
        levels.sort(key=lambda level: (1, 0, level) if (x := cells.number(level)) is None else (0, x, level))
    position = {level: i for i, level in enumerate(levels)}
    return Factor(levels, np.array([*(position.get(label, -1) for label in labels), -1])[codes])


def _restrict(table: Table, name: str, factor: Factor, people: Bool[np.ndarray, " row"]) -> Factor:
    used, codes = np.unique(factor.codes[people], return_inverse=True)
    levels = [factor.levels[i] for i in used]
    if len(levels) > min(_MOST_LEVELS, max(2, codes.size // 2)):
        raise DataError(
            f"{table.where(name)} has {len(levels):,} levels ({listing(levels, 3)}) among "
            f"{counted(codes.size, 'person', 'people')}, too many to adjust for. Merge levels, or drop it."
        )
    return Factor(levels, codes)


def _whitening(values: Float[np.ndarray, "column person"], names: list[str]) -> Float[np.ndarray, "column column"]:
    """The triangular matrix that makes standardised columns uncorrelated."""
    size, n = values.shape
    if size >= n:
        raise DataError(f"Only {counted(n, 'person has', 'people have')} all {size} covariates. Use fewer.")
    factor = np.linalg.qr(values.T, mode="r") / np.sqrt(n) if size else np.empty((0, 0))
    for j in np.flatnonzero(np.abs(np.diagonal(factor)) < _COLLINEAR)[:1]:
        others = np.flatnonzero(np.abs(np.linalg.solve(factor[:j, :j], factor[:j, j])) > _NEGLIGIBLE)
        raise DataError(
            f"The covariates are collinear: {names[j]!r} follows from {listing(names[i] for i in others)}. "
            "Drop one of them.",
            "collinear",
        )
    return np.linalg.inv(factor)
