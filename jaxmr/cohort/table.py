"""One way to read columns from any kind of table, and to tell the user where a cell is."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxmr.cohort import cells
from jaxmr.errors import DataError, counted, listing, suggestion

Rows = Bool[np.ndarray, " row"]


class Table:
    """A read-only view of a pandas or polars frame, an Arrow table or a mapping of arrays."""

    def __init__(self, source: Any, label: str = "the table", *, from_file: bool = False) -> None:
        self.label, self._from_file = label, from_file
        keys, self._fetch, self.n_rows = _open(source, label)
        self._keys = {str(key): key for key in keys}
        self._repeated = {name for name, times in Counter(map(str, keys)).items() if times > 1}

    @classmethod
    def of(cls, source: Any, label: str = "the table") -> "Table":
        return source if isinstance(source, Table) else cls(source, label)

    @property
    def names(self) -> list[str]:
        return list(self._keys)

    def __contains__(self, name: str) -> bool:
        return name in self._keys

    def require(self, names: Iterable[str], role: str) -> None:
        """Raise unless each name belongs to exactly one column."""
        unknown = [name for name in dict.fromkeys(names) if name not in self or name in self._repeated]
        if unknown and unknown[0] in self._repeated:
            raise DataError(f"More than one column of {self.label} is named {unknown[0]!r}. Rename all but one.")
        if unknown:
            others = f" Also not found: {listing(unknown[1:])}." if unknown[1:] else ""
            hint = suggestion(unknown[0], self.names)
            raise DataError(f"The {role} {unknown[0]!r} is not a column of {self.label}. {hint}{others}")

    def series(self, name: str) -> pd.Series:
        return self._fetch(self._keys[name])

    def numbers(self, name: str, *, ignore: Rows | None = None, infinite: bool = False) -> Float[np.ndarray, " row"]:
        """A column as doubles, NaN where missing or ignored. It may share memory with the user's table."""
        values, words = as_numbers(self.series(name))
        if ignore is not None:
            values, words = np.where(ignore, np.nan, values), words & ~ignore
        if words.any():
            raise DataError(
                f"{self.where(name, words)} holds {listing(self.series(name)[words].unique())}, where a number "
                "should be. Correct the value, or leave the cell blank if it is missing.",
                "not_numeric",
            )
        if not infinite and np.isinf(values).any():
            raise DataError(
                f"{self.where(name, np.isinf(values))} holds an infinite value. Correct it, or leave the cell "
                "blank if it is missing. The log of zero is a common cause.",
                "infinite_value",
            )
        return values

    def where(self, name: str, rows: Rows | None = None) -> str:
        """The subject of a sentence about a column, or about some of its cells."""
        if rows is None:
            return f"Column {name!r} of {self.label}"
        first, more = int(np.argmax(rows)), int(np.count_nonzero(rows)) - 1
        row = f"{first + 1} below the header" if self._from_file else self.series(name).index[first]
        others = f" and {counted(more, 'other')}" if more else ""
        return f"{self.where(name)}, in row {row}{others},"


def as_numbers(series: pd.Series) -> tuple[Float[np.ndarray, " row"], Rows]:
    """The numbers in a column, and which of its cells hold something else."""
    if series.dtype.kind in "fiub":
        plain = isinstance(series.dtype, np.dtype)
        values = np.asarray(series.values, float) if plain else series.to_numpy(float, na_value=np.nan)
        return values, np.zeros(len(values), bool)
    codes, distinct = pd.factorize(series)
    parsed = [*map(cells.number, distinct), np.nan]  # a missing cell has the code -1
    return np.array(parsed, float)[codes], np.array([value is None for value in parsed])[codes]


def _open(source: Any, label: str) -> tuple[list[Any], Callable[[Any], pd.Series], int]:
    """A table's keys, a function from a key to its column, and its number of rows."""
    if isinstance(source, pd.DataFrame):
        return list(source.columns), source.__getitem__, len(source)
    if isinstance(source, Mapping):
        return _open_mapping(source, label)
    if hasattr(source, "column_names") and hasattr(source, "num_rows"):
        return source.column_names, lambda key: source.column(key).to_pandas(), source.num_rows
    if hasattr(source, "get_column"):
        return source.columns, lambda key: source.get_column(key).to_arrow().to_pandas(), len(source)
    raise DataError(
        f"Expected a pandas or polars DataFrame, an Arrow table or a mapping of arrays as {label}, "
        f"but got {type(source).__name__}. Read a file first, and collect a lazy frame."
    )


def _open_mapping(source: Mapping[Any, Any], label: str) -> tuple[list[Any], Callable[[Any], pd.Series], int]:
    shapes = {key: np.shape(column) for key, column in source.items()}
    usual = Counter(shapes.values()).most_common(1)[0][0] if shapes else (0,)
    for key, shape in shapes.items():
        if len(shape) != 1 or shape != usual:
            raise DataError(
                f"Column {str(key)!r} of {label} has the shape {shape}. "
                "Every column must be one-dimensional and of the same length, with a value for each person."
            )
    indexed = [(key, column.index) for key, column in source.items() if isinstance(column, pd.Series)]
    for key, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise DataError(
                f"Columns {str(indexed[0][0])!r} and {str(key)!r} of {label} have different indexes, so their "
                "rows may be different people. Align them first, with pandas.DataFrame(table)."
            )

    def fetch(key: Any) -> pd.Series:
        column = source[key]
        native = isinstance(column, pd.Series | pd.api.extensions.ExtensionArray | np.ndarray | list | tuple)
        return pd.Series(column if native else np.asarray(column), copy=False)

    return list(source), fetch, usual[0]
