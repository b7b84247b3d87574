"""What makes a scan the same scan: its settings, its pairs, and the cells of every column that it reads.

Stored checkpoints and shards hold these digests, so the way to compute them is part of their format.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxmr.batch.request import Request
from jaxmr.cohort.assay import Assay, assay_columns
from jaxmr.cohort.cohort import Cohort
from jaxmr.cohort.instruments import Variant, locate
from jaxmr.cohort.table import Table
from jaxmr.errors import listing
from jaxmr.mr.pairs import Pairs

Identity = dict[str, Any]


def identify(cohort: Cohort, request: Request, pairs: Pairs, **options: Any) -> Identity:
    table, assay, solver = cohort.table, request.assay or Assay(), request.settings
    settings = {**vars(request), **asdict(assay), **options, "family": cohort.families}
    settings |= {"tolerance": solver.tolerance, "max_iterations": solver.max_iterations}
    del settings["assay"]
    located = {variant.name: locate(table, variant) for variant in pairs.variants}
    names = [*request.adjustment.columns, *request.survey.columns, *pairs.outcomes, *pairs.exposure_names]
    names += [*assay_columns(assay, pairs.exposure_names), *(found[0] for found in located.values() if found)]
    order = np.stack([pairs.exposure_of, pairs.outcome_of]).astype("<i4")
    return {
        "settings": _plain(settings),
        "pairs": digest([[item.exposure for item in pairs.exposures], pairs.outcomes], order),
        "instruments": digest([[[*map(_listed, item.variants)] for item in pairs.exposures], located]),
        "columns": {name: _column(table, name) for name in dict.fromkeys(names)},
    }


def difference(stored: Identity, now: Identity) -> str | None:
    """The first, as a clause."""
    if stored["pairs"] != now["pairs"]:
        return "the exposures, the outcomes or their order differ"
    if stored["instruments"] != now["instruments"]:
        return "the instruments, their weights or their alleles differ"
    for name, was in stored["settings"].items():
        if (value := now["settings"].get(name)) != was:
            if isinstance(was, dict) and isinstance(value, dict):
                key = next(key for key in (*was, *value) if was.get(key, ...) != value.get(key, ...))
                name, was, value = f"{name}[{key!r}]", was.get(key), value.get(key)
            return f"`{name}` was {was!r:.80}, and is now {value!r:.80}"
    if changed := [name for name, was in stored["columns"].items() if now["columns"].get(name) != was]:
        return f"the values or the rows of {listing(changed)} differ"
    return None


def digest(about: Any, *arrays: np.ndarray) -> str:
    hashed = hashlib.sha256(json.dumps(_plain(about), sort_keys=True).encode())
    for array in arrays:
        hashed.update(np.ascontiguousarray(array).data)
    return hashed.hexdigest()[:32]


def _listed(variant: Variant) -> list[Any]:
    """Its locus only helps to find its column, whose cells have their own digest."""
    return [*variant[:5]] if variant.frequency is None else [*variant[:5], variant.frequency]


def _column(table: Table, name: str) -> str:
    series, listed = table.series(name), table.listed(name)
    about: list[Any] = [table.from_vendor(name), table.from_genotype_file(name)]
    if series.dtype.kind == "f":  # a NaN's bits depend on how it arose
        values = series.to_numpy("<f8", na_value=np.nan, copy=True)
        np.copyto(values, np.nan, where=np.isnan(values))
    else:
        codes, distinct = pd.factorize(series if series.dtype != object else series.map(str, na_action="ignore"))
        values, categories = codes.astype("<i4"), getattr(series.dtype, "categories", [])
        about += [[str(label) for label in labels] for labels in (distinct, categories)]
        about.append(series.dtype.kind in "iub")
    return digest(about, values, *([] if listed is None else [np.packbits(listed)]))


def _plain(value: Any) -> Any:
    """As JSON would give it back."""
    if value is None or isinstance(value, str | bool | np.bool_):
        return value.item() if isinstance(value, np.generic) else value
    if isinstance(value, Real):
        number = float(value)
        return int(value) if number.is_integer() else number if np.isfinite(number) else str(number)  # type: ignore[call-overload]
    if hasattr(value, "items") and (isinstance(value, Mapping) or value.index.dtype.kind not in "iu"):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, set | frozenset):
        return sorted(map(_plain, value), key=str)
    return [_plain(item) for item in value] if isinstance(value, Iterable) else str(value)
