"""Which allele a column of dosages counts."""

import re
from collections.abc import Iterable
from typing import NamedTuple

_SUFFIX = re.compile(r"(?P<variant>.+)_(?P<counted>[ACGT]+|[DI]|<[^>]+>)(\(/(?P<other>.+)\))?")
_IN_NAME = re.compile(r"[:_]\d+[:_](?P<first>[ACGT]+)[:_/](?P<second>[ACGT]+)$")


class Alleles(NamedTuple):
    counted: str
    other: str | None  # None if the file does not say


def by_suffix(columns: Iterable[str]) -> dict[str, tuple[str, Alleles]]:
    """For columns named as PLINK names them, rs1_A or rs1_A(/G): the column and alleles behind each spelling.

    The variant's bare name is one of the spellings, unless several columns share it.
    """
    whole: dict[str, tuple[str, Alleles]] = {}
    bare: dict[str, list[tuple[str, Alleles]]] = {}
    for column in columns:
        if not (match := _SUFFIX.fullmatch(column)):
            continue
        variant, counted, other = match["variant"], match["counted"], match["other"]
        if _IN_NAME.search(column) and not _IN_NAME.search(variant):
            continue  # 1_1234_A_G names both alleles, and not the counted one
        if other is None and (named := _IN_NAME.search(variant)) and counted in named.groups():
            other = named["second"] if counted == named["first"] else named["first"]
        whole[column] = column, Alleles(counted, other)
        bare.setdefault(variant, []).append(whole[column])
    return {variant: found[0] for variant, found in bare.items() if len(found) == 1} | whole
