"""A row for each pair and instrument, under the column names of TwoSampleMR's harmonised data."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxmr.batch.block import Index
from jaxmr.batch.fitted import Fitted
from jaxmr.exposure import pleiotropy
from jaxmr.results.pvalues import wald

_SIDES = ("exposure", "outcome")
_FACTS = ("beta", "se", "pval", "effect_allele", "other_allele", "eaf", "samplesize")
_ESTIMATES = [f"{kind}_{part}" for kind in ("single", "loo") for part in ("estimate", "se", "pvalue")]
_COLUMNS = [
    *("exposure", "outcome", "SNP", *_ESTIMATES),
    *(f"{fact}.{side}" for side in _SIDES for fact in _FACTS),
    *("cov.exposure.outcome", "id.exposure", "id.outcome", "mr_keep", "status", "message"),
]


def instrument_rows(fitted: Fitted, rows: Index) -> Iterator[pd.DataFrame]:
    """For pairs that were fitted. The frames are indexed by the pairs' `rows`."""
    for which, group in fitted.by_instruments():
        effects, (y, s), counts = group.effects, group.scales, group.block.counts[group.e, group.o]
        instruments = [column for e in group.e for column in group.block.instruments[e]]
        alleles = [column.alleles or (None, None) for column in instruments]
        per_allele = 1 / np.reshape([column.scale for column in instruments], (-1, effects.k))
        scale = np.stack([y, s], axis=1)[..., None] * per_allele[:, None]
        values, cov = scale * effects.values, np.einsum("paibi->pabi", effects.cov)

        columns = {
            "SNP": [column.name for column in instruments],
            "cov.exposure.outcome": (scale.prod(axis=1) * cov[:, 0, 1]).ravel(),
        }
        for a, side, n in [(0, "outcome", counts[:, 0]), (1, "exposure", counts[:, 1:4].sum(axis=1))]:
            test = wald(values[:, a].ravel(), (scale[:, a] * np.sqrt(cov[:, a, a])).ravel())
            eaf = [column.centre / 2 if column.are_dosages else np.nan for column in instruments]
            facts = test["estimate"], test["se"], test["pvalue"], *zip(*alleles, strict=True), eaf, n.repeat(effects.k)
            columns |= {f"{name}.{side}": fact for name, fact in zip(_FACTS, facts, strict=True)}
        for kind, method in [("single", pleiotropy.each_alone), ("loo", pleiotropy.each_left_out)]:
            test = wald(*(method(effects) * (y / s)[:, None]).reshape(2, -1))
            columns |= {f"{kind}_{part}": test[part] for part in ("estimate", "se", "pvalue")}
        yield pd.DataFrame(columns, index=rows[which].repeat(effects.k))


def per_instrument_frame(results: pd.DataFrame, parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """A pair that failed has one row, with its status."""
    pairs = results[["exposure", "outcome", "status", "message"]]
    pairs = pairs.assign(**{f"id.{side}": pairs[side] for side in _SIDES}, mr_keep=pairs["status"] == "ok")
    frame = pairs.join(pd.concat(parts)) if parts else pairs
    frame = frame.sort_index(kind="stable").reindex(columns=_COLUMNS).reset_index(drop=True)
    if not parts:
        frame = frame.astype({name: object for name in _COLUMNS if name == "SNP" or "allele" in name})
    frame = frame.astype({f"samplesize.{side}": float for side in _SIDES})  # as it must be if any pair failed
    frame.attrs = results.attrs
    return frame
