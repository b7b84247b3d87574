"""People's IDs, and whether those of two files can be trusted to match."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from jaxmr.cohort.cells import MISSING, clean
from jaxmr.errors import DataError, counted, listing


def _bare(text: str) -> str:
    """An ID without the changes that spreadsheets and typists make."""
    return re.sub(r"(?<![0-9])0+(?=[0-9])", "", re.sub(r"[.,]0+$", "", text.casefold().removeprefix("'")))


def _stem(text: str) -> str:
    """An ID without a prefix of letters, or PLINK's family prefix."""
    return re.sub(r"^\D+(?=\d)", "", _bare(text).rpartition("_")[2])


def as_ids(column: pd.Series, path: Path) -> pd.Index:
    """IDs as text, and "" for a blank. A number that a file stores as a float is written as a whole number."""
    if column.dtype.kind == "f" and (column.abs() > 2.0 ** (np.finfo(column.to_numpy().dtype).nmant + 1)).any():
        raise DataError(
            f"The IDs in column {column.name!r} of {path} are stored as rounded numbers. Store them as text."
        )
    texts = ("" if blank else clean(cell) for cell, blank in zip(column.tolist(), column.isna().tolist(), strict=True))
    return pd.Index(["" if text.lower() in MISSING else text for text in texts], dtype=object)


def check_unique(ids: pd.Index, column: str, path: Path) -> None:
    if not ids.is_unique:
        repeated = ids[ids.duplicated()].unique()
        raise DataError(
            f"Column {column!r} of {path} has {counted(len(repeated), 'duplicate ID')}: {listing(repeated)}. "
            "Keep one row for each person, or name another ID column."
        )


def overlap(a: pd.Index, b: pd.Index) -> float:
    """The share of the smaller file's people who are in the other."""
    return float(a.isin(b).sum()) / max(1, min(len(a), len(b)))


def check_match(a: pd.Index, b: pd.Index, paths: tuple[Path, Path], least: float) -> None:
    """Raise if two files seem to write their IDs differently, even if that touches only some people."""
    only_a, only_b = a[~a.isin(b)], b[~b.isin(a)]
    fewest = min(len(only_a), len(only_b))
    if not fewest or least == 0:
        return
    causes: list[tuple[Callable[[str], str], float, str]] = [
        (_bare, 1, "leading zeros, a decimal point or letter case"),
        (_stem, max(3, fewest / 2) if overlap(a, b) else 1, "a prefix"),
    ]
    for simplify, enough, cause in causes:
        by_simple = {simplify(text): text for text in only_b}
        twins = [(text, by_simple[key]) for text in only_a if (key := simplify(text)) in by_simple]
        if len(twins) >= enough:
            examples = "; ".join(f"{first!r} and {second!r}" for first, second in twins[:3])
            raise DataError(
                f"{counted(len(twins), 'ID')} of {paths[0]} and {paths[1]} would match but for {cause}: {examples}. "
                "Write them alike. If they are different people, give min_overlap=0 (--min-overlap 0)."
            )
    if overlap(a, b) < least:
        raise DataError(
            f"Only {len(a) - len(only_a):,} IDs match between {paths[0]} ({len(a):,} people, such as "
            f"{listing(only_a[:3])}) and {paths[1]} ({len(b):,} people, such as {listing(only_b[:3])}). Check the ID "
            "columns. If the overlap really is so small, lower min_overlap (--min-overlap)."
        )
