"""Writing tables: at full precision, whole or not at all, and never over an input."""

import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from jaxmr.errors import DataError

FORMAT_VERSION = 1

DELIMITERS = {".tsv": "\t", ".txt": "\t", ".csv": ","}
_FORMULA = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet runs a cell that begins so


def check_output(path: Path, inputs: Sequence[Path], *beside: Path) -> None:
    """Raise now, before the work, if `write_table` should not or could not write here."""
    if path.suffix.lower() not in (*DELIMITERS, ".parquet"):
        raise DataError(f"The format of {path} is unknown. End its name in .tsv, .csv or .parquet.")
    _check_target(path, inputs, *beside)


def check_page(path: Path, inputs: Sequence[Path]) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise DataError(f"The report is a web page. End the name {path} in .html.")
    _check_target(path, inputs)


def _check_target(path: Path, inputs: Sequence[Path], *beside: Path) -> None:
    for target in (path, *beside):
        if target.is_dir():
            raise DataError(f"{target} is a folder. Name a file for the results.")
        if target.exists() and any(source.exists() and target.samefile(source) for source in inputs):
            raise DataError(f"{target} is an input, and would be overwritten. Choose another name for the results.")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise DataError(f"The folder {path.parent} does not exist or cannot be written to. Choose another.")


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write in the format that the suffix names."""
    with replacing(path) as partial:
        if path.suffix.lower() == ".parquet":
            versioned = table.copy(deep=False)
            versioned.attrs = {**table.attrs, "jaxmr_format": FORMAT_VERSION}
            versioned.to_parquet(partial, index=False)
        else:
            texts = {str(name): table[name].map(_as_text) for name in table if table[name].dtype.kind not in "fiub"}
            delimiter = DELIMITERS[path.suffix.lower()]
            table.assign(**texts).to_csv(partial, sep=delimiter, index=False, na_rep="NA", lineterminator="\n")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary file beside `path`, which takes its place only if the block ends well."""
    target = path.resolve()
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        named = error.filename if error.filename and Path(error.filename) != partial else path
        raise OSError(error.errno, error.strerror or str(error), str(named)) from None
    finally:
        partial.unlink(missing_ok=True)


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA) else cell


def from_text(cell: str) -> str:
    """A name as it was before `write_table` guarded it."""
    return cell[1:] if cell.startswith("'") and _as_text(cell[1:]) == cell else cell
