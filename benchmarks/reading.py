"""Reading a clean CSV of 9,000 x 2,000, against pyarrow's reader.

python benchmarks/reading.py
"""

import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

import jaxmr.io


def main() -> None:
    values = np.random.default_rng(0).lognormal(size=(1999, 9000)).round(5)
    table = pa.table({"id": [f"P{i:05d}" for i in range(9000)], **{f"m{j}": row for j, row in enumerate(values)}})
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        pyarrow.csv.write_csv(table, path)
        readers: dict[str, Callable[[], object]] = {
            "pyarrow.csv.read_csv": lambda: pyarrow.csv.read_csv(path),
            "jaxmr.io.read_table": lambda: jaxmr.io.read_table(path),
            "jaxmr.io.read_cohort": lambda: jaxmr.io.read_cohort(path, id="id"),
        }
        times: dict[str, list[float]] = {name: [] for name in readers}
        for _ in range(7):  # in turn, so that a busy moment touches all alike
            for name, read in readers.items():
                start = time.perf_counter()
                read()
                times[name].append(time.perf_counter() - start)
        print(f"{path.stat().st_size / 1e6:.0f} MB, on {pa.cpu_count()} cores; medians of 7")
    medians = {name: statistics.median(seconds) for name, seconds in times.items()}
    for name, seconds in medians.items():
        print(f"{name:<24}{seconds:6.2f} s {seconds / medians['pyarrow.csv.read_csv']:5.2f} x pyarrow")


if __name__ == "__main__":
    main()
