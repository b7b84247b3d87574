"""The JSON record that lies beside each file of results."""

import hashlib
import json
import platform
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from jaxmr import __version__
from jaxmr.cohort.notes import WARNING
from jaxmr.io.dataset import Dataset
from jaxmr.io.output import FORMAT_VERSION

RECORD_VERSION = 1

_LARGEST_HASHED = 2**30  # bytes; a genotype file can take hours


def record_path(results: Path) -> Path:
    return results.with_name(f"{results.name}.json")


def run_record(
    command: list[str], settings: dict[str, Any], inputs: list[Path], dataset: Dataset, results: pd.DataFrame
) -> dict[str, Any]:
    """`results` is a scan's table, with its attrs."""
    kept, notes = results.attrs["n_kept"], [*dataset.notes, *results.attrs["notes"]]
    joined = {
        origin.path: {
            "format": origin.format,
            "id": origin.id,
            "people": len(origin.rows),
            "matched": int(origin.rows.index.isin(dataset.frame.index).sum()),
        }
        for origin in dataset._origins
    }
    with_outcome = results[results["n"] > 0].groupby("outcome", sort=False)["n"].max()
    return {
        "format": "jaxmr run record",
        "format_version": RECORD_VERSION,
        "results_format_version": FORMAT_VERSION,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {
            "jaxmr": __version__,
            "python": platform.python_version(),
            **{name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy", "pandas", "pyarrow")},
        },
        "command": command,
        "settings": settings,
        "inputs": [describe(path) | joined.get(path, {}) for path in dict.fromkeys(inputs)],
        "people": {
            "kept": kept,
            "left_out": {**dataset._left_out, **results.attrs["left_out"]},
            "missing_outcome": {name: kept - int(n) for name, n in with_outcome.items()},
        },
        "counted_alleles": {name: alleles.counted for name, alleles in dataset.alleles.items()},
        "dropped_variants": results.attrs["dropped_variants"],
        "pairs": {status: int(count) for status, count in results["status"].value_counts().items()},
        "warnings": [note.removeprefix(WARNING) for note in notes if note.startswith(WARNING)],
        "notes": [note for note in notes if not note.startswith(WARNING)],
    }


def describe(path: Path) -> dict[str, Any]:
    size, digest = path.stat().st_size, None
    if size <= _LARGEST_HASHED:
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
    return {"path": str(path), "bytes": size, "sha256": digest}


def write_record(record: dict[str, Any], path: Path) -> None:
    """JSON has no infinity, so an infinite limit is written as text."""
    finite = json.loads(json.dumps(record, default=str), parse_constant=str)
    path.write_text(json.dumps(finite, indent=1) + "\n")
