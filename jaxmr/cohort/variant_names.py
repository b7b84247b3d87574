"""The ways to spell a variant, and which of a file's variants a name means."""

import re
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import NamedTuple

# As PLINK numbers and splits the human chromosomes
_SAME_CHROMOSOME = {
    "23": "X",
    "25": "X",
    "XY": "X",
    "PAR1": "X",
    "PAR2": "X",
    "24": "Y",
    "26": "MT",
    "M": "MT",
}
_COMPLEMENT = {"A": "T", "C": "G", "G": "C", "T": "A"}

_RSID = re.compile(r"rs\d+")
_CHROMOSOME = r"\d{1,2}|xy?|y|mt?"
_BY_POSITION = [
    re.compile(r"(?P<chromosome>[^:]+):(?P<position>\d+)(:(?P<first>[^:]+):(?P<second>[^:]+))?"),
    re.compile(
        rf"(?P<chromosome>{_CHROMOSOME})[:_-](?P<position>\d+)"
        r"([:_-](?P<first>[acgt]+)[:_/>-](?P<second>[acgt]+)(_b3[78])?)?"
    ),
]
_ID_WITH_ALLELES = re.compile(r"(?P<id>.+):(?P<first>[acgt]+):(?P<second>[acgt]+)")


class Locus(NamedTuple):
    chromosome: str  # as `chromosome_name` spells it
    position: int


class Spelling(NamedTuple):
    """What a name such as rs1, rs1:A:G or chr1:100:A:G tells."""

    key: str  # of the ID in it, or else of the whole name
    locus: Locus | None = None
    alleles: tuple[str, ...] = ()


class Site(NamedTuple):
    """What a file says of one of its variants."""

    ids: Sequence[str]
    locus: Locus | None
    alleles: tuple[str, ...]  # in upper case; REF is first, where the file has one


@lru_cache(1024)
def chromosome_name(written: str) -> str:
    name = written.upper().removeprefix("CHR").lstrip("0")
    return _SAME_CHROMOSOME.get(name, name)


def id_key(name: str) -> str:
    """An ID without its letter case or a leading "chr"."""
    return name.lower().removeprefix("chr")


def id_keys(ids: Sequence[str]) -> list[str]:
    """The keys by which a file's variant is known. IMPUTE2's rs1:100:A:G is also rs1."""
    keys = [id_key(name) for name in ids]
    return keys + [key.partition(":")[0] for key in keys if ":" in key and key.startswith("rs")]


def is_rsid(name: str) -> bool:
    return bool(_RSID.fullmatch(name.lower()))


def spelling_of(name: str) -> Spelling:
    key = id_key(name)
    for pattern in _BY_POSITION:
        if match := pattern.fullmatch(key):
            locus = Locus(chromosome_name(match["chromosome"]), int(match["position"]))
            return Spelling(key, locus, _alleles_in(match))
    if match := _ID_WITH_ALLELES.fullmatch(key):
        return Spelling(match["id"], None, _alleles_in(match))
    return Spelling(key)


def _alleles_in(match: re.Match[str]) -> tuple[str, ...]:
    return (match["first"].upper(), match["second"].upper()) if match["first"] else ()


def other_strand(alleles: Collection[str]) -> tuple[str, ...]:
    """Empty unless these are two single bases: nothing else can be checked across strands."""
    if len(alleles) != 2 or not all(allele in _COMPLEMENT for allele in alleles):
        return ()
    return tuple(_COMPLEMENT[allele] for allele in alleles)


def is_palindromic(alleles: Collection[str]) -> bool:
    """A/T and C/G read the same on both strands."""
    return set(alleles) in ({"A", "T"}, {"C", "G"})


def choose(name: str, sites: Sequence[Site], listed: Collection[str] = (), locus: Locus | None = None) -> list[int]:
    """Which of the sites the name may mean. Of several, those with the `listed` alleles, if any has them.

    `locus` is where an instrument table puts the variant. It serves if no site has the name.
    """
    named = _named(name, sites)
    if not named and locus and len(listed) == 2:
        named = [i for i, site in enumerate(sites) if _lies_at(site, name, locus, listed)]
    return with_alleles(listed, sites, named) or named


def with_alleles(alleles: Collection[str], sites: Sequence[Site], among: list[int]) -> list[int]:
    """Those that agree with the alleles on this strand, or else on the other."""
    for wanted in (set(alleles), set(other_strand(alleles))):
        if wanted and (found := [i for i in among if _agree(wanted, set(sites[i].alleles))]):
            return found
    return []


def _agree(wanted: set[str], known: set[str]) -> bool:
    """Either may lack an allele."""
    return wanted <= known or known <= wanted


def _named(name: str, sites: Sequence[Site]) -> list[int]:
    """The closest kind of match wins."""
    if exact := [i for i, site in enumerate(sites) if name in site.ids]:
        return exact
    if loose := [i for i, site in enumerate(sites) if id_key(name) in id_keys(site.ids)]:
        return loose
    spelling = spelling_of(name)
    if spelling.locus:
        found = [i for i, site in enumerate(sites) if site.locus == spelling.locus]
    else:
        found = [i for i, site in enumerate(sites) if spelling.key in id_keys(site.ids)]
    if not spelling.alleles:
        return found
    in_order = [i for i in found if sites[i].alleles == spelling.alleles]  # an insertion is not its deletion
    return in_order or with_alleles(spelling.alleles, sites, found)


def _lies_at(site: Site, name: str, locus: Locus, alleles: Collection[str]) -> bool:
    """Strict, since the position may be from another genome build."""
    is_another = is_rsid(name) and any(map(is_rsid, site.ids))
    return site.locus == locus and set(site.alleles) == set(alleles) and not is_another
