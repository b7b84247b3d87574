"""Which column of an instrument table holds what, under the headings that other programs write.

Headings are compared without their case and punctuation, so effect_allele.exposure is effectalleleexposure.
"""

from typing import NamedTuple

from jaxmr.cohort.cells import squeezed
from jaxmr.cohort.table import Table
from jaxmr.errors import DataError, suggestion

# In each list, the first that a table has is taken.
_NAMES = (
    "rsid",
    "hmrsid",
    "snp",
    "id",
    "variantid",
    "variant",
    "markername",
    "snpid",
    "rs",
    "marker",
)
_POSITIONS = [
    ("hmchr", "hmpos"),
    ("chrname", "chrposition"),
    ("chrexposure", "posexposure"),
    *(
        (chromosome, position)
        for chromosome in ("chromosome", "chrom", "chr")
        for position in ("basepairlocation", "position", "pos", "genpos", "bp")
    ),
]
_WEIGHTS = ("weight", "effectweight")
_EFFECTS = ("beta", "betaexposure", "effect", "logor", "b")
_RATIOS = ("or", "oddsratio", "hazardratio", "hr")
_OTHER_ALLELES = (
    *("otherallele", "otheralleleexposure", "noneffectallele", "nea", "oa", "noncodedallele"),
    *("a2", "a0", "omitted", "ax", "allele0", "referenceallele", "hminferotherallele"),
)
_FREQUENCIES = (
    "effectallelefrequency",
    "effectallelefreq",
    "eaf",
    "eafexposure",
    "allelefrequencyeffect",
)
_NAMED_EFFECT_ALLELES = (
    *("effectallele", "effectalleleexposure", "ea"),
    *("riskallele", "codedallele", "testedallele", "assessedallele"),
)
_FREQUENCY_OF = {  # alleles that are named by their place, and their own frequencies
    "a1": ("a1freq", "freqa1", "af1"),
    "allele1": ("a1freq", "freq1"),
    "allele2": ("afallele2",),
    "alt": ("altfreq", "altfreqs", "afalt"),
}


class Headings(NamedTuple):
    """The table's own spelling of each, or None."""

    names: list[str]  # each fills the blanks of those before it
    exposure: str | None
    outcome: str | None
    chromosome: str | None
    position: str | None
    effect_allele: str | None
    other_alleles: list[str]  # a row's is the first that is not its effect allele
    frequency: str | None
    weight: str | None
    weight_is_ratio: bool
    is_foreign: bool  # written by another program: it has no column named instrument
    is_two_sample: bool  # TwoSampleMR's


def holds_numbers(heading: str) -> bool:
    """The other columns are read as text, so that no name is taken for a number, nor the allele T for true."""
    frequencies = (*_FREQUENCIES, *(name for names in _FREQUENCY_OF.values() for name in names))
    positions = (position for _, position in _POSITIONS)
    return squeezed(heading) in (*_WEIGHTS, *_EFFECTS, *_RATIOS, *frequencies, *positions)


def find_headings(table: Table) -> Headings:
    spelt: dict[str, str] = {}
    for name in table.names:
        spelt.setdefault(squeezed(name), name)

    def present(*keys: str) -> list[str]:
        return [spelt[key] for key in keys if key in spelt]

    def first(*keys: str) -> str | None:
        return next(iter(present(*keys)), None)

    is_foreign = "instrument" not in spelt
    is_two_sample = is_foreign and bool(first("betaexposure", "effectalleleexposure"))
    names = present(*_NAMES) if is_foreign else present("instrument")
    complete = (present(*pair) for pair in _POSITIONS if set(pair) <= spelt.keys())
    chromosome, position = next(complete, (None, None))
    if not names and position is None:
        raise DataError(
            f"No column of {table.label} names the variants. It needs the heading 'instrument', 'rsID', 'SNP' or "
            f"'ID', or a chromosome and a position. {suggestion('instrument', table.names)}"
        )

    effect, others = _allele_keys(spelt)
    weight = first(*_WEIGHTS, *_EFFECTS, *_RATIOS) if is_foreign else first(*_WEIGHTS)
    return Headings(
        names=names,
        exposure=first("exposure"),
        outcome=None if is_two_sample else first("outcome"),  # there it names another study's outcome
        chromosome=chromosome,
        position=position,
        effect_allele=first(effect),
        other_alleles=present(*others),
        frequency=first(*_FREQUENCIES, *_FREQUENCY_OF.get(effect, ())),
        weight=weight,
        weight_is_ratio=weight is not None and squeezed(weight) in _RATIOS,
        is_foreign=is_foreign,
        is_two_sample=is_two_sample,
    )


def _allele_keys(spelt: dict[str, str]) -> tuple[str, tuple[str, ...]]:
    """The effect allele's heading, or ""; and those that may give the other allele."""
    for key in (*_NAMED_EFFECT_ALLELES, "a1"):
        if key in spelt:
            return key, (*_OTHER_ALLELES, "ref", "alt")
    if "allele1" in spelt and "allele0" in spelt:  # regenie, BOLT-LMM, GEMMA
        return "allele1", ("allele0",)
    if "allele1" in spelt and "allele2" in spelt:
        if "afallele2" in spelt:  # SAIGE
            return "allele2", ("allele1",)
        if "direction" in spelt or "freq1" in spelt:  # METAL
            return "allele1", ("allele2",)
        return "", ()  # nothing shows whose convention it is
    return ("alt", ("ref",)) if "alt" in spelt else ("", ())
