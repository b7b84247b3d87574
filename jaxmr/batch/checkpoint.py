"""Finished chunks on disk. docs/scale.md describes the format."""

import io
import json
import uuid
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from jaxmr.batch.identity import Identity, difference, digest
from jaxmr.batch.parts import Load, Part
from jaxmr.errors import DataError, counted
from jaxmr.files import replacing

CHECKPOINT_VERSION = 1

_MANIFEST, _PARTS, _FORMAT = "checkpoint.json", "pairs-*.zip", "jaxmr checkpoint"
_MEND = "Name another folder, or delete this one to start again."


class Checkpoint:
    """Without an identity it is scratch space, which no later run reads."""

    def __init__(self, folder: Path, identity: Identity | None) -> None:
        self.folder, self._damaged = folder, 0
        self._scan = "" if identity is None else self._claim(identity)

    @property
    def notes(self) -> list[str]:
        lost = counted(self._damaged, "damaged file")
        return [f"Ignored {lost} in {self.folder}, and fitted the pairs again."] * bool(self._damaged)

    def save(self, part: Part) -> Load:
        path = self.folder / f"pairs-{part.rows.min():09d}-{uuid.uuid4().hex[:12]}.zip"
        methods = next(iter(part.columns.values())).shape[1]
        tables = {
            "pairs": pa.table({"row": part.rows.repeat(methods), **{k: v.ravel() for k, v in part.columns.items()}})
        }
        if part.instruments is not None:
            tables["instruments"] = pa.Table.from_pandas(part.instruments.reset_index(names="row"))
        about = {"format_version": CHECKPOINT_VERSION, "scan": self._scan, "methods": methods, "notes": part.notes}
        with replacing(path) as unfinished, zipfile.ZipFile(unfinished, "w") as archive:
            archive.writestr("part.json", json.dumps(about))
            for name, table in tables.items():
                pyarrow.parquet.write_table(table, buffer := io.BytesIO(), write_statistics=False)
                archive.writestr(f"{name}.parquet", buffer.getvalue())
        return partial(self._load, path)

    def stored(self) -> Iterator[tuple[Part, Load]]:
        for path in sorted(self.folder.glob(_PARTS)):
            try:
                yield self._load(path), partial(self._load, path)
            except _Damaged:
                self._damaged += 1

    def _load(self, path: Path) -> Part:
        content = path.read_bytes()
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:  # which checks each member's CRC
                members = {name: archive.read(name) for name in archive.namelist()}
            about, table = json.loads(members["part.json"]), _table(members["pairs.parquet"])
            extra = _table(members["instruments.parquet"]) if len(members) > 2 else None
        except Exception:
            raise _Damaged(f"{path} is damaged. Run the scan again.") from None
        _check_version(about, path)
        if about["scan"] != self._scan:
            raise DataError(f"{path} belongs to another scan. Remove it from the folder.")
        columns = {name: table[name].to_numpy().reshape(-1, about["methods"]) for name in table.column_names}
        instruments: pd.DataFrame | None = None if extra is None else extra.to_pandas().set_index("row")
        return Part(np.array(columns.pop("row")[:, 0]), columns, instruments, [tuple(note) for note in about["notes"]])

    def _claim(self, identity: Identity) -> str:
        """The scan's name, which each part carries. Raise if the folder is another scan's."""
        path = self.folder / _MANIFEST
        if self.folder.exists() and not self.folder.is_dir():
            raise DataError(f"The checkpoint {self.folder} is a file. Name a folder.")
        self.folder.mkdir(parents=True, exist_ok=True)
        if not path.exists():
            if any(self.folder.glob(_PARTS)) and not path.exists():
                raise DataError(f"{self.folder} holds results, but has lost its {_MANIFEST}. {_MEND}")
            about = {"format": _FORMAT, "format_version": CHECKPOINT_VERSION, "scan": digest(identity)}
            with replacing(path) as unfinished:
                unfinished.write_text(json.dumps({**about, "identity": identity}, indent=1) + "\n")
        try:
            manifest = json.loads(path.read_text())
            _check_version(manifest, path)
            change, scan = difference(manifest["identity"], identity), manifest["scan"]
        except DataError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):
            raise DataError(f"{path} is damaged, or is not a checkpoint of jaxmr. {_MEND}") from None
        if change:
            raise DataError(f"The checkpoint {self.folder} is from another scan: {change}. {_MEND}")
        return scan


class _Damaged(DataError):
    pass


def _table(content: bytes) -> pa.Table:
    return pyarrow.parquet.ParquetFile(pa.BufferReader(content)).read(use_threads=False)


def _check_version(about: dict[str, Any], path: Path) -> None:
    if about["format_version"] > CHECKPOINT_VERSION:
        raise DataError(f"{path} was written by a later jaxmr. Upgrade to resume it.")
