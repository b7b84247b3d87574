"""Genotypes as instruments: aligned to the effect allele, completed, and summed into scores."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmr.cohort.alleles import Alleles
from jaxmr.cohort.cells import parse_column
from jaxmr.cohort.notes import Notes
from jaxmr.cohort.suspects import Suspects
from jaxmr.cohort.table import Table
from jaxmr.errors import DataError, counted, listing

Values = Float[np.ndarray, " row"]

SCORE = "score"


class Variant(NamedTuple):
    """A row of an instrument table, or a bare name."""

    name: str
    effect_allele: str | None = None
    weight: float | None = None
    other_allele: str | None = None
    required: bool = True  # a variant of an instrument table is not: if the genotypes lack it, it is dropped


class Genotypes(NamedTuple):
    values: Values
    alleles: Alleles | None = None
    are_dosages: bool = False


class Unusable(Exception):
    """Why a variant is dropped."""


class Genotyper:
    """Reads the instruments of one table."""

    def __init__(self, table: Table, notes: Notes, suspects: Suspects) -> None:
        self._table, self._notes, self._suspects = table, notes, suspects
        self._missing_calls: dict[str, int] = {}
        self.dropped: dict[str, str] = {}  # each variant's reason

    def read(self, variants: Sequence[Variant]) -> tuple[dict[str, Genotypes], str]:
        """An exposure's instruments by name, and what to say of those dropped. Weights make them one score."""
        found, lost = {}, {}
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
        if calls := self._missing_calls:
            worst = sorted(calls, key=calls.__getitem__, reverse=True)
            self._notes.add(
                f"{counted(sum(calls.values()), 'missing genotype call')} took the variant's mean, in "
                f"{listing(worst, 3)}; {worst[0]!r} lacks {calls[worst[0]] / self._table.n_rows:.1%}."
            )

    def _refuse_repeats(self, variants: Sequence[Variant]) -> None:
        names: dict[str, str] = {}
        for variant in variants:
            located = self._table.variant(variant.name)
            if located and (twin := names.setdefault(located[0], variant.name)) != variant.name:
                raise DataError(f"{twin!r} and {variant.name!r} are the same variant. List it once.", "collinear")

    def _dosages(self, variant: Variant) -> Genotypes:
        """A missing call takes the variant's mean over the whole table."""
        if not (located := self._table.variant(variant.name)):
            raise Unusable(self._table.why_absent(variant.name) or f"they are not in {self._table.label}")
        column, alleles = located
        flip = self._must_flip(variant, alleles)
        values = self._table.numbers(column)
        low, high = values.min(), values.max()
        if incomplete := math.isnan(low):
            low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        if math.isnan(low):
            if variant.weight is not None:
                raise Unusable("every call is missing")
            raise DataError(f"{self._table.where(column)} has no genotypes. Drop it.", "constant_instrument")
        if not (are_dosages := bool(low >= 0 and high <= 2)):
            self._suspects.check_genotypes(column, values[~np.isnan(values)], alleles is not None)
        if incomplete:
            missing = np.isnan(values)
            self._missing_calls[column] = int(missing.sum())
            if np.isin(parse_column(self._table.series(column)).values[missing], (0, 1, 2)).any():
                self._notes.warn("NAMES: a missing-value code is also a genotype, and those calls are lost.", column)
            values = np.where(missing, values[~missing].mean(), values)
        if variant.effect_allele is not None:
            other = alleles and (alleles.counted if flip else alleles.other)
            alleles = Alleles(variant.effect_allele, other or variant.other_allele)
        return Genotypes(2 - values if flip else values, alleles, are_dosages)

    def _must_flip(self, variant: Variant, alleles: Alleles | None) -> bool:
        name, effect = variant.name, variant.effect_allele
        if effect is None:
            if variant.weight is not None and alleles:
                self._notes.warn("NAMES: with no effect_allele, a weight is taken to be the counted allele's.", name)
            return False
        if alleles is None:
            self._notes.warn("NAMES: nothing says which allele is counted; it is taken to be the effect allele.", name)
            return False
        known = {allele.upper() for allele in alleles if allele}
        if variant.other_allele and not known <= {effect, variant.other_allele}:
            raise Unusable("the alleles do not match the file's (are they on the other strand?)")
        if effect == alleles.counted.upper():
            return False
        if alleles.other is None and not variant.other_allele:
            self._notes.warn(
                "NAMES: the effect allele is not the counted one, and is taken to be the other, which the file does "
                "not name. To have it checked, export with PLINK's include-alt.",
                name,
            )
        elif alleles.other and effect != alleles.other.upper():
            raise Unusable("the effect allele does not match either allele (is it on the other strand?)")
        self._notes.add("The dosages of NAMES were flipped, to count the effect allele.", name)
        return True
