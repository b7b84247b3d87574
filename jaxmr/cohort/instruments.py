"""Genotypes as instruments: aligned to the effect allele, completed, and summed into scores."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmr.cohort.alignment import Unusable, Variant, align
from jaxmr.cohort.alleles import Alleles
from jaxmr.cohort.cells import parse_column
from jaxmr.cohort.notes import Notes
from jaxmr.cohort.suspects import Suspects
from jaxmr.cohort.table import Table
from jaxmr.errors import DataError, counted, listing

Values = Float[np.ndarray, " row"]

SCORE = "score"
AMBIGUOUS = "several variants have that name, and no listed alleles choose one"

_ROUNDING = 0.01  # imputation programs print dosages such as 2.001


class Genotypes(NamedTuple):
    values: Values | Int[np.ndarray, " row"]  # bytes, if each is 0, 1 or 2
    alleles: Alleles | None = None
    are_dosages: bool = False


class Genotyper:
    """Reads the instruments of one table."""

    def __init__(self, table: Table, notes: Notes, suspects: Suspects) -> None:
        self._table = table
        self._notes = notes
        self._suspects = suspects
        self.missing_calls: dict[str, int] = {}
        self.dropped: dict[str, str] = {}  # each variant's reason

    def read(self, variants: Sequence[Variant]) -> tuple[dict[str, Genotypes], str]:
        """An exposure's instruments by name, and what to say of those dropped. Weights make them one score."""
        found = {}
        lost = {}
        self._refuse_repeats(variants)
        for variant in variants:
            try:
                found[variant] = self._dosages(variant)
            except Unusable as reason:
                lost[variant.name] = self.dropped[variant.name] = str(reason)
                self._notes.warn(f"Variants dropped because {reason}: NAMES.", variant.name)
        remark = "; ".join(f"{name!r}, because {reason}" for name, reason in list(lost.items())[:3])
        remark = f"Dropped {len(lost)} of {counted(len(variants), 'variant')}: {remark}." if lost else ""
        if not found:
            raise DataError(f"The exposure has no instrument. {remark or 'List one, or drop it.'}", "no_instrument")
        if variants[0].weight is None:
            return {variant.name: dosages for variant, dosages in found.items()}, remark
        score = sum(float(variant.weight or 0) * dosages.values for variant, dosages in found.items())
        return {SCORE: Genotypes(np.asarray(score))}, remark

    def finish(self) -> None:
        """Call it once the instruments are read."""
        if calls := self.missing_calls:
            worst = sorted(calls, key=calls.__getitem__, reverse=True)
            self._notes.add(
                f"{counted(sum(calls.values()), 'missing genotype call')} took the variant's mean, in "
                f"{listing(worst, 3)}; {worst[0]!r} lacks {calls[worst[0]] / self._table.n_rows:.1%}."
            )

    def _refuse_repeats(self, variants: Sequence[Variant]) -> None:
        names: dict[Hashable, str] = {}
        for variant in variants:
            if located := locate(self._table, variant):
                twin = names.setdefault(self._table.read_from(located[0]), variant.name)
                if twin != variant.name:
                    raise DataError(f"{twin!r} and {variant.name!r} are the same variant. List it once.", "collinear")

    def _dosages(self, variant: Variant) -> Genotypes:
        """A missing call takes the variant's mean over the whole table."""
        if not (located := locate(self._table, variant)):
            raise Unusable(why_unusable(self._table, variant) or f"they are not in {self._table.label}")
        column, stored = located
        if (calls := self._table.calls(column)) is not None:
            flip, alleles = align(variant, stored, calls, self._notes)
            return Genotypes(2 - calls if flip else calls, alleles, are_dosages=True)
        values = self._table.numbers(column)
        low, high = values.min(), values.max()
        if incomplete := math.isnan(low):
            low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        if math.isnan(low):
            if variant.weight is not None:
                raise Unusable("every call is missing")
            raise DataError(f"{self._table.where(column)} has no genotypes. Drop it.", "constant_instrument")
        flip, alleles = align(variant, stored, values, self._notes)
        are_dosages = bool(low >= -_ROUNDING and high <= 2 + _ROUNDING)
        if not are_dosages:
            self._suspects.check_genotypes(column, values[~np.isnan(values)], stored is not None)
        if incomplete:
            values = self._completed(column, values)
        elif are_dosages:
            values = _as_calls_if_whole(values)
        return Genotypes(2 - values if flip else values, alleles, are_dosages)

    def _completed(self, column: str, values: Values) -> Values:
        missing = np.isnan(values)
        self.missing_calls[column] = int(missing.sum())
        if np.isin(parse_column(self._table.series(column)).values[missing], (0, 1, 2)).any():
            self._notes.warn("NAMES: a missing-value code is also a genotype, and those calls are lost.", column)
        return np.where(missing, values[~missing].mean(), values)


def _as_calls_if_whole(dosages: Values) -> Values | Int[np.ndarray, " row"]:
    """So that no bit of a result depends on how the calls were stored."""
    calls = dosages.astype(np.int8)
    return calls if np.array_equal(calls, dosages) else dosages


def locate(table: Table, variant: Variant) -> tuple[str, Alleles | None] | None:
    """As `Table.variant`, with all that is listed of the variant."""
    return table.variant(variant.name, variant.alleles, variant.locus)


def why_unusable(table: Table, variant: Variant) -> str | None:
    """For a variant that cannot be located. None if there is only an unknown name."""
    return table.why_absent(variant.name) or (AMBIGUOUS if table.is_ambiguous(variant.name) else None)
