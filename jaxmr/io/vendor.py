"""What the readers of vendors' exports share. They write a censored value as text, such as "<0.2"."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Bool, Float

from jaxmr.cohort.cells import squeezed


def find_heading(names: Iterable[str], *wanted: str) -> str | None:
    """The first of the wanted headings that is among the names."""
    by_key = {squeezed(name): name for name in names}
    return next((by_key[key] for key in map(squeezed, wanted) if key in by_key), None)


def found_headings(names: Sequence[str], *wanted: str) -> list[str]:
    return [name for heading in wanted if (name := find_heading(names, heading))]


def unique_names(names: Sequence[str], keys: Sequence[str]) -> list[str]:
    """Each name, or its key if it is blank, or both if others share it."""
    shared = pd.Index(names).duplicated(keep=False)
    return [
        f"{name}_{key}" if twice and name else name or key for name, key, twice in zip(names, keys, shared, strict=True)
    ]


def with_censoring(
    values: Float[np.ndarray, " row"], below: Bool[np.ndarray, " row"], above: Bool[np.ndarray, " row"] | None = None
) -> pd.Series:
    """`values` holds the limit where censored, or NaN for a limit that is not known."""
    above = np.zeros_like(below) if above is None else above
    if not (below | above).any():
        return pd.Series(values)
    text = (
        pa.array(values, from_pandas=True).cast(pa.string()).to_pandas(types_mapper=lambda _: pd.StringDtype("pyarrow"))
    )
    return text.mask(below, "<" + text.fillna("LOD")).mask(above, ">" + text.fillna("ULOQ"))
