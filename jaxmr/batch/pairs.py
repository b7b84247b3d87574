"""Which pairs a scan runs, and with which instruments."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxmr.cohort.table import Table
from jaxmr.errors import DataError, listing

Names = str | Iterable[str]


class Instrumented(NamedTuple):
    exposure: str
    instruments: tuple[str, ...]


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


def name_list(names: Names | None, role: str) -> list[str]:
    """One name or many, as a list without repeats."""
    given = [] if names is None else names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    found = [str(name) for name in given]
    if repeated := [name for name, times in Counter(found).items() if times > 1]:
        raise DataError(f"The {role} list names {listing(repeated)} more than once. Give each name once.")
    return found


def plan_pairs(exposures: Names | None, outcomes: Names | None, instruments: Any) -> Pairs:
    wanted_exposures = None if exposures is None else name_list(exposures, "exposure")
    wanted_outcomes = None if outcomes is None else name_list(outcomes, "outcome")
    own: dict[str, tuple[str, ...]]
    if _is_table(instruments):
        table = Table.of(instruments, "the instrument table")
        if "outcome" in table:
            return _listed_pairs(_read_table(table, ["exposure", "outcome"]), wanted_exposures, wanted_outcomes)
        own = {key[0]: names for key, names in _read_table(table, ["exposure"]).items()}
    elif isinstance(instruments, Mapping):
        own = {str(key): tuple(name_list(names, f"{key} instrument")) for key, names in instruments.items()}
    elif shared := tuple(name_list(instruments, "instrument")):
        own = dict.fromkeys(wanted_exposures or [], shared)
    else:
        raise DataError("No instruments were given. Name at least one.")

    names = list(own) if wanted_exposures is None else wanted_exposures
    if not names or not wanted_outcomes:
        raise DataError(f"No {'outcomes' if names else 'exposures'} were given. Name at least one.")
    exposure_of, outcome_of = np.divmod(np.arange(len(names) * len(wanted_outcomes)), len(wanted_outcomes))
    return Pairs([Instrumented(name, own.get(name, ())) for name in names], wanted_outcomes, exposure_of, outcome_of)


def _is_table(instruments: Any) -> bool:
    if isinstance(instruments, Mapping):
        return "exposure" in instruments and "instrument" in instruments
    return isinstance(instruments, Table) or hasattr(instruments, "columns")


def _read_table(table: Table, keys: list[str]) -> dict[tuple[str, ...], tuple[str, ...]]:
    """The instruments listed for each exposure, or for each pair, in the table's order."""
    table.require([*keys, "instrument"], "heading")
    if unread := [name for name in ("weight", "effect_allele") if name in table]:
        raise DataError(
            f"{table.where(unread[0])} asks for a risk score, which jaxmr does not build. Give the score as a "
            "column of the cohort, or drop this column to use each variant as an instrument."
        )
    found: dict[tuple[str, ...], list[str]] = {}
    for *key, instrument in zip(*(_texts(table, name) for name in [*keys, "instrument"]), strict=True):
        found.setdefault(tuple(key), []).append(instrument)
    return {key: tuple(name_list(names, f"{' and '.join(key)} instrument")) for key, names in found.items()}


def _texts(table: Table, name: str) -> list[str]:
    texts = ["" if pd.isna(cell) else str(cell) for cell in table.series(name).tolist()]
    if (blank := np.array([not text.strip() for text in texts], bool)).any():
        raise DataError(f"{table.where(name, blank)} is blank. Fill it in, or delete the row.")
    return texts


def _listed_pairs(
    listed: dict[tuple[str, ...], tuple[str, ...]], exposures: list[str] | None, outcomes: list[str] | None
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
    notes = [f"Not scanned, since the instrument table lists no pair for them: {listing(unpaired)}."]
    return Pairs(list(instrumented), list(targets), np.array(exposure_of), np.array(outcome_of), notes * bool(unpaired))
