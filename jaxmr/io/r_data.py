"""R's .rds and .RData files, through the rdata package."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmr.cohort.cells import clean
from jaxmr.errors import DataError, listing, suggestion
from jaxmr.io import layout
from jaxmr.io.source import Options, Source, check_limit, reading
from jaxmr.io.text import open_unpacked

_WORKSPACE = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n")
_ONE_OBJECT = (b"X\n\0\0\0\x02", b"X\n\0\0\0\x03")


def is_r_data(start: bytes) -> bool:
    """From its first bytes, once unpacked."""
    return start.startswith(_WORKSPACE + _ONE_OBJECT)


class RData(Source):
    """R stores no index, so the whole file is read at once."""

    format = "R"

    def __init__(self, path: Path, options: Options) -> None:
        super().__init__(path)
        # rdata warns of each class that it does not know, such as a tibble's, and falls back on the parent class.
        with reading(path, "R data"), warnings.catch_warnings(action="ignore"):
            objects = _load(path, options.encoding)
        frame = self._only_table(objects, options.sheet)
        check_limit(path, "columns", frame.shape[1])
        check_limit(path, "rows", len(frame))
        self._columns = [column.reset_index(drop=True) for _, column in frame.items()]
        self.names = layout.heading_names(list(frame.columns))
        if frame.index.dtype.kind not in "iu":
            self._columns.insert(0, pd.Series(map(clean, frame.index)))
            self.names.insert(0, layout.ROW_NAMES)

    def read(self, columns: Sequence[str], text: Collection[str] = ()) -> pd.DataFrame:
        at = layout.positions(self.path, self.names, columns)
        frame = pd.DataFrame({name: self._columns[j] for name, j in zip(columns, at, strict=True)})
        return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))

    def _only_table(self, objects: Mapping[str, Any], wanted: str | None) -> pd.DataFrame:
        tables = {name: table for name, one in objects.items() if (table := _as_table(one)) is not None}
        if skipped := [name for name, one in objects.items() if one is None]:
            self.notes.add(f"{self.path} also holds {listing(skipped)}, which jaxmr cannot read.")
        if wanted in objects and wanted not in tables:
            raise DataError(f"{wanted!r} in {self.path} is no table that jaxmr can read. Export it from R as CSV.")
        if not tables:
            raise DataError(f"{self.path} holds no data frame, nor a matrix with names. Save one with saveRDS in R.")
        if len(tables) > 1 and wanted is None:
            raise DataError(f"{self.path} has the tables {listing(tables)}. Choose with sheet (--sheet).")
        if len(tables) > 1 and wanted not in tables:
            raise DataError(f"{self.path} has no table {wanted!r}. {suggestion(str(wanted), tables)}")
        name = wanted if wanted in tables else next(iter(tables))
        if len(objects) > 1:
            self.notes.add(f"{self.path} is read from its object {name!r}.")
        return tables[str(name)]


def _load(path: Path, encoding: str | None) -> dict[str, Any]:
    """Each object by its name. One that cannot be converted, such as a fitted model, is None."""
    import rdata  # late, like every reader's library

    unpacked = bytearray()
    with open_unpacked(path) as file:
        while block := file.read(2**24):
            unpacked += block
            check_limit(path, "bytes of unpacked R data", len(unpacked))
    is_workspace = unpacked.startswith(_WORKSPACE)
    parsed = rdata.parser.parse_data(bytes(unpacked), extension=".rda" if is_workspace else ".rds")
    convert = partial(
        rdata.conversion.convert,
        constructor_dict={
            **rdata.conversion.DEFAULT_CLASS_MAP,
            "integer64": _integer64,
            "Date": _date,
            "POSIXct": _time,
        },
        default_encoding=encoding or parsed.extra.encoding or "utf-8",
    )
    if not is_workspace:
        loaded = convert(parsed)
        if isinstance(loaded, dict):  # a named list
            return {str(name): one for name, one in loaded.items()}
        return {path.stem: loaded}

    objects = {}
    link = parsed.object  # of a linked list
    while link.tag is not None:
        name = str(convert(link.tag))
        stored, link = link.value
        try:
            objects[name] = convert(stored)
        except (AssertionError, NotImplementedError, TypeError, ValueError):
            objects[name] = None
    return objects


def _as_table(one: Any) -> pd.DataFrame | None:
    if isinstance(one, pd.DataFrame):
        return one
    is_named_matrix = hasattr(one, "to_pandas") and one.ndim == 2 and one.dims[1] in one.coords
    return one.to_pandas() if is_named_matrix else None


def _integer64(stored: Any, _attributes: Any) -> Any:
    """data.table reads long IDs as bit64's integers, whose bits are stored as if they were doubles."""
    values = np.ascontiguousarray(np.ma.getdata(stored), "<f8").view("<i8")
    return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)


def _date(days: Any, attributes: Any) -> Any:
    return _time(days * 86_400.0, attributes)


def _time(seconds: Any, _attributes: Any) -> Any:
    return pd.to_datetime(np.ma.filled(np.ma.asarray(seconds, float), np.nan), unit="s").to_numpy()
