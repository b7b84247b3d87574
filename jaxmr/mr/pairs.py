"""Which pairs a scan runs, and with which instruments."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxmr.cohort.cells import folded
from jaxmr.cohort.instruments import Variant
from jaxmr.cohort.names import Names, name_list
from jaxmr.cohort.notes import WARNING
from jaxmr.cohort.table import Table
from jaxmr.errors import DataError, listing

Variants = tuple[Variant, ...]

_FILE = re.compile(r"^[^:]+\.[a-zA-Z]\w*:")
_HEADINGS = ("exposure", "instrument", "outcome", "effect_allele", "other_allele", "weight")


class Instrumented(NamedTuple):
    exposure: str
    variants: Variants

    @property
    def n_instruments(self) -> int:
        """Variants with weights make one score."""
        return 1 if self.variants and self.variants[0].weight is not None else len(self.variants)


@dataclass(frozen=True)
class Pairs:
    """Pair i is `exposures[exposure_of[i]]` with `outcomes[outcome_of[i]]`."""

    exposures: list[Instrumented]
    outcomes: list[str]
    exposure_of: Int[np.ndarray, " pair"]
    outcome_of: Int[np.ndarray, " pair"]
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.exposure_of)

    def take(self, rows: Int[np.ndarray, " row"]) -> tuple["Pairs", list[int], list[int]]:
        """These pairs with their own columns alone; and which of the exposures and outcomes those are."""
        (e, exposure_of), (o, outcome_of) = (
            np.unique(column_of[rows], return_inverse=True) for column_of in (self.exposure_of, self.outcome_of)
        )
        own = Pairs([self.exposures[i] for i in e], [self.outcomes[i] for i in o], exposure_of, outcome_of)
        return own, e.tolist(), o.tolist()

    @property
    def exposure_names(self) -> list[str]:
        return list(dict.fromkeys(item.exposure for item in self.exposures))

    @property
    def variants(self) -> list[Variant]:
        return list(dict.fromkeys(variant for item in self.exposures for variant in item.variants))


def plan_pairs(exposures: Names | None, outcomes: Names | None, instruments: Any, optional: bool = False) -> Pairs:
    """`optional` is for the predictors of an association."""
    wanted_exposures = None if exposures is None else name_list(exposures, "exposure")
    wanted_outcomes = None if outcomes is None else name_list(outcomes, "outcome")
    if isinstance(instruments, pd.Series) and instruments.index.dtype.kind not in "iu":  # indexed by exposure
        instruments = instruments.explode().groupby(level=0, sort=False).agg(list).to_dict()
    own: dict[str, Variants]
    notes: list[str] = []
    if _is_table(instruments):
        listed, by_pair = _read_table(Table.of(instruments, "the instrument table"), notes)
        listed = _respell(listed, wanted_exposures or [], wanted_outcomes or [])
        if by_pair:
            return _listed_pairs(listed, wanted_exposures, wanted_outcomes, notes)
        own = {key[0]: variants for key, variants in listed.items()}
    elif isinstance(instruments, Mapping):
        own = {str(key): _named(names, f"{key} instrument") for key, names in instruments.items()}
    elif (shared := _named(instruments, "instrument")) or optional:
        own = dict.fromkeys(wanted_exposures or [], shared)
    else:
        raise DataError("No instruments were given. Name at least one.")

    names = list(own) if wanted_exposures is None else wanted_exposures
    if not names or not wanted_outcomes:
        raise DataError(f"No {'outcomes' if names else 'exposures'} were given. Name at least one.")
    if optional and (without := [name for name in names if name not in own]):
        notes.append(f"No predictors are listed for {listing(without)}.")
    exposure_of, outcome_of = np.divmod(np.arange(len(names) * len(wanted_outcomes)), len(wanted_outcomes))
    instrumented = [Instrumented(name, own.get(name, ())) for name in names]
    return Pairs(instrumented, wanted_outcomes, exposure_of, outcome_of, notes)


def require_variants(table: Table, pairs: Pairs, role: str) -> None:
    """An instrument table may list variants that the genotypes lack. Anywhere else, an unknown name is a slip."""
    for variant in pairs.variants:
        located, reason = table.variant(variant.name), table.why_absent(variant.name)
        if not located and variant.required and reason:
            raise DataError(f"Instruments such as {variant.name!r} cannot be used, because {reason}. Check the name.")
        if located or variant.required or not (reason or variant.weight is not None):
            table.require([located[0] if located else variant.name], role)


def _named(names: Names, role: str) -> Variants:
    return tuple(map(Variant, name_list(names, role)))


def _is_table(instruments: Any) -> bool:
    if isinstance(instruments, Mapping):
        return "exposure" in instruments and "instrument" in instruments
    return isinstance(instruments, Table) or hasattr(instruments, "columns")


def _read_table(table: Table, notes: list[str]) -> tuple[dict[tuple[str, ...], Variants], bool]:
    """The variants listed for each exposure, or for each pair if there is an outcome column, and whether there is."""
    spelt = {folded(name).replace(" ", "_"): name for name in table.names}
    if "effect_weight" in spelt:  # as in the PGS Catalog
        spelt.setdefault("weight", spelt["effect_weight"])
    headings = {key: spelt.get(key, key) for key in _HEADINGS if key in spelt or key in _HEADINGS[:2]}
    table.require(headings.values(), "heading")
    if "weight" not in headings and (like := [spelt[key] for key in ("weights", "beta", "effect") if key in spelt]):
        notes.append(f"{WARNING}{table.where(like[0])} is not used. To make a score, name it 'weight'.")
    texts = {key: _texts(table, name) for key, name in headings.items() if key != "weight"}
    weights = table.numbers(headings["weight"]) if "weight" in headings else np.full(table.n_rows, np.nan)
    for heading in _HEADINGS[:3]:
        if (blank := np.array([not text for text in texts.get(heading, [])], bool)).any():
            raise DataError(f"{table.where(headings[heading], blank)} is blank. Fill it in, or delete the row.")

    rows: dict[tuple[str, ...], list[int]] = {}
    for i, key in enumerate(zip(*(texts[name] for name in ("exposure", "outcome") if name in texts), strict=True)):
        rows.setdefault(key, []).append(i)
    effect, other = ([text.upper() or None for text in texts.get(key, [""] * table.n_rows)] for key in _HEADINGS[3:5])
    spellings: dict[str, str] = {}
    for name in dict.fromkeys(texts["exposure"]):
        if (twin := spellings.setdefault(folded(name), name)) != name:
            notes.append(f"{WARNING}{table.where(headings['exposure'])} has {twin!r} and {name!r}, as two exposures.")
    found = {}
    for key, own in rows.items():
        names = name_list((texts["instrument"][i] for i in own), f"{' and '.join(key)} instrument")
        if (unweighted := np.isnan(weights[own])).any() and not unweighted.all():
            where = table.where(headings["weight"], np.isin(range(table.n_rows), np.compress(unweighted, own)))
            raise DataError(f"{where} is blank. Give weights to all the variants of {key[0]!r}, or to none.")
        found[key] = tuple(
            Variant(name, effect[i], None if unweighted[0] else float(weights[i]), other[i], required=False)
            for name, i in zip(names, own, strict=True)
        )
    return found, "outcome" in texts


def _texts(table: Table, name: str) -> list[str]:
    return ["" if pd.isna(cell) else str(cell).strip() for cell in table.series(name).tolist()]


def _respell(listed: dict[tuple[str, ...], Variants], *asked: list[str]) -> dict[tuple[str, ...], Variants]:
    """The table's names as they were asked for, where the two differ only in letter case, or by a FILE: before it."""
    spellings = []
    for names, in_table in zip(asked, map(set, zip(*listed, strict=True)), strict=False):
        unmatched = {folded(_FILE.sub("", name)): name for name in names if name not in in_table}
        spellings.append({name: unmatched.pop(folded(name), name) for name in sorted(in_table - set(names))})
    return {tuple(s.get(name, name) for s, name in zip(spellings, key, strict=True)): v for key, v in listed.items()}


def _listed_pairs(
    listed: dict[tuple[str, ...], Variants], exposures: list[str] | None, outcomes: list[str] | None, notes: list[str]
) -> Pairs:
    """The table's own pairs, less those with an exposure or outcome that was not asked for."""
    keys = list(listed)
    for i, wanted in enumerate(names if names is None else set(names) for names in (exposures, outcomes)):
        keys = [key for key in keys if wanted is None or key[i] in wanted]
    if not keys:
        raise DataError("The instrument table lists no pair of these exposures and outcomes. Check the names.")
    instrumented: dict[Instrumented, int] = {}
    targets: dict[str, int] = {}
    exposure_of = [instrumented.setdefault(Instrumented(key[0], listed[key]), len(instrumented)) for key in keys]
    outcome_of = [targets.setdefault(key[1], len(targets)) for key in keys]
    used = {item.exposure for item in instrumented}
    unpaired = [name for name in exposures or [] if name not in used]
    unpaired += [name for name in outcomes or [] if name not in targets]
    if unpaired:
        notes.append(f"Not scanned, since the instrument table lists no pair for them: {listing(unpaired)}.")
    return Pairs(list(instrumented), list(targets), np.array(exposure_of), np.array(outcome_of), notes)
