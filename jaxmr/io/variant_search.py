"""Picking the wanted variants out of a genotype file's records, as they go by."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmr.cohort.alignment import Unusable, Variant
from jaxmr.cohort.instruments import AMBIGUOUS
from jaxmr.cohort.variant_names import (
    Locus,
    Site,
    choose,
    chromosome_name,
    id_key,
    id_keys,
    spelling_of,
    with_alleles,
)

Dosages = Float[np.ndarray, " person"]  # 0 to 2, a haploid call doubled; NaN where missing

_NEARBY = 1000  # bases; the records of one ID lie together, though an indel's may be shifted


class Record(NamedTuple):
    """A variant, not yet decoded."""

    ids: Sequence[str]
    chromosome: str
    position: int
    alleles: Sequence[str]  # the dosage counts the second
    dosages: Callable[[], Dosages]

    @property
    def site(self) -> Site:
        locus = Locus(chromosome_name(self.chromosome), self.position)
        return Site(tuple(self.ids), locus, tuple(allele.upper() for allele in self.alleles))

    @property
    def name(self) -> str:
        first, *others = self.alleles
        return self.ids[0] if self.ids else f"{self.chromosome}:{self.position}:{first}:{','.join(others)}"


class Match(NamedTuple):
    site: Site
    alleles: Sequence[str]  # as the file writes them
    dosages: Dosages | None  # only for two alleles


def locus_of(variant: Variant) -> Locus | None:
    return spelling_of(variant.name).locus or variant.locus


class Search:
    def __init__(self, variants: Iterable[Variant]) -> None:
        self._waiting: dict[str | int, list[Variant]] = {}  # by the key of the ID, and by position
        self._matches: dict[str, list[Match]] = {}
        for variant in variants:
            self._matches[variant.name] = []
            spelling = spelling_of(variant.name)
            positions = [locus.position for locus in (spelling.locus, variant.locus) if locus]
            keys: set[str | int] = {id_key(variant.name), spelling.key, *positions}
            for key in keys:
                self._waiting.setdefault(key, []).append(variant)
        self._unsettled = set(self._matches)
        self._last: Record | None = None

    def offer(self, record: Record) -> None:
        """Decode and keep the record, if some name may mean it."""
        nearby = self._waiting.get(record.position, [])
        for key in id_keys(record.ids):
            if key in self._waiting:
                nearby = nearby + self._waiting[key]
        if not nearby:
            return
        site = record.site
        takers = [one for one in dict.fromkeys(nearby) if choose(one.name, [site], one.alleles, one.locus)]
        if not takers:
            return
        match = Match(site, record.alleles, record.dosages() if len(record.alleles) == 2 else None)
        self._last = record
        for variant in takers:
            self._matches[variant.name].append(match)
            if not variant.alleles or with_alleles(variant.alleles, [site], [0]):
                self._unsettled.discard(variant.name)

    def ends_before(self, record: Record) -> bool:
        """Whether every variant has been found, and this record is too far on to be a namesake."""
        if self._unsettled or self._last is None:
            return False
        return record.chromosome != self._last.chromosome or abs(record.position - self._last.position) > _NEARBY

    def has_seen(self, variant: Variant) -> bool:
        return bool(self._matches[variant.name])

    def result(self, variant: Variant) -> Match | None:
        matches = self._matches[variant.name]
        chosen = choose(variant.name, [match.site for match in matches], variant.alleles, variant.locus)
        if len(chosen) > 1:
            raise Unusable(AMBIGUOUS)
        if chosen and matches[chosen[0]].dosages is None:
            raise Unusable("there are not exactly two alleles")
        return matches[chosen[0]] if chosen else None
