"""Time and peak memory of the whole command at biobank size, from Parquet, with a warm compile cache.

    python benchmarks/scale.py

It needs 6 GB of memory to simulate the largest study, and 1 GB of disk.
"""

import argparse
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from commands import on_cores, run_python

# People, assayed, exposures, outcomes
STUDIES = {
    "biobank": (500_000, 50_000, 300, 20),
    "a tenth of the people": (50_000, 5_000, 300, 20),
    "a tenth of the pairs": (500_000, 50_000, 30, 20),
    "more outcomes": (500_000, 50_000, 30, 200),
    "100,000 pairs": (9000, 3000, 100, 1000),
    "300,000 pairs": (9000, 3000, 300, 1000),
    "a million pairs": (9000, 3000, 1000, 1000),
}


def write(folder: Path, n: int, assayed: int, exposures: int, outcomes: int) -> list[str]:
    """In a process of its own: a child's peak memory starts at its parent's."""
    from jaxmr.cli.demo import write_study
    from jaxmr.simulate.metabolome import metabolome

    command = write_study(metabolome(n=n, assayed=assayed, exposures=exposures, outcomes=outcomes), folder, ".parquet")
    return ["-m", "jaxmr", *command[:-1], str(folder / "results.parquet")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"default: all of {list(STUDIES)}")
    parser.add_argument("--cores", type=int, default=1)
    parser.add_argument("--memory", default="2GB")
    parser.add_argument("--runs", type=int, default=2, help="the last counts; the first fills the cache")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        for study in args.studies or STUDIES:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                command = [*pool.submit(write, Path(name), *STUDIES[study]).result(), "--memory", args.memory]
            with on_cores(args.cores):
                costs = [run_python(command, Path(name, "cache")) for _ in range(args.runs)]
            n, assayed, exposures, outcomes = STUDIES[study]
            print(
                f"{study:<22}{n:>8,} people {assayed:>7,} assayed {exposures:>5} x {outcomes:<5}"
                f"{costs[-1].seconds:7.1f} s {max(cost.peak for cost in costs) / 1e9:5.2f} GB",
                flush=True,
            )


if __name__ == "__main__":
    main()
