"""Twenty variants from a genotype file, and from one ten times as long. It needs bcftools, to index the VCF and BCF.

python benchmarks/indexed_genotypes.py
"""

import sqlite3
import subprocess
import tempfile
import time
from contextlib import closing
from pathlib import Path

import bgen
import numpy as np

import jaxmr.io

PEOPLE = [f"p{i}" for i in range(1000)]
LENGTHS = (10_000, 100_000)
SPACING = 200  # bases
DISTINCT = 97  # rows of genotypes, which the files repeat
COPIES = np.random.default_rng(0).binomial(2, 0.3, (DISTINCT, len(PEOPLE)))


def write_vcf(folder: Path, length: int) -> None:
    calls = ["\t".join(np.array(["0/0", "0/1", "1/1"])[row]) for row in COPIES]
    plain = folder / "g.vcf"
    with plain.open("w") as file:
        file.write('##fileformat=VCFv4.2\n##contig=<ID=1>\n##FORMAT=<ID=GT,Number=1,Type=String,Description="">\n')
        file.write("\t".join(["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *PEOPLE]) + "\n")
        for j in range(1, length + 1):
            file.write(f"1\t{j * SPACING}\trs{j}\tA\tG\t.\t.\t.\tGT\t{calls[j % DISTINCT]}\n")
    for name, kind, index in [("g.vcf.gz", "-Oz1", "--tbi"), ("g.bcf", "-Ob1", "--csi")]:
        subprocess.run(["bcftools", "view", kind, "-o", folder / name, plain], check=True)
        subprocess.run(["bcftools", "index", index, folder / name], check=True)
    plain.unlink()
    (folder / "unindexed.vcf.gz").hardlink_to(folder / "g.vcf.gz")


def write_bgen(folder: Path, length: int) -> None:
    probabilities = np.eye(3)[COPIES]
    with bgen.BgenWriter(folder / "g.bgen", len(PEOPLE), samples=PEOPLE) as file:
        for j in range(1, length + 1):
            file.add_variant(f"v{j}", f"rs{j}", "1", j * SPACING, ["A", "G"], probabilities[j % DISTINCT])
    with closing(sqlite3.connect(folder / "g.bgen.bgi", isolation_level=None)) as index:  # leave what bgenix makes
        for (name,) in index.execute("SELECT name FROM sqlite_master WHERE type = 'index' AND sql NOT NULL").fetchall():
            index.execute(f"DROP INDEX {name}")
    (folder / "unindexed.bgen").hardlink_to(folder / "g.bgen")


def seconds(path: Path, length: int, by_rsid: bool) -> float:
    """For variants spread over the whole file."""
    wanted = np.linspace(1, length, 20).astype(int)
    names = [f"rs{j}" if by_rsid else f"1:{j * SPACING}:A:G" for j in wanted]
    start = time.perf_counter()
    found = jaxmr.io.read_genotypes(path, names)
    elapsed = time.perf_counter() - start
    np.testing.assert_allclose(found.frame.T, COPIES[wanted % DISTINCT], atol=1e-6)
    return elapsed


def main() -> None:
    cases = {
        "VCF, .tbi": ("g.vcf.gz", False),
        "BCF, .csi": ("g.bcf", False),
        "BGEN, .bgi": ("g.bgen", False),
        "BGEN, .bgi, by rsID": ("g.bgen", True),
        "VCF, no index": ("unindexed.vcf.gz", False),
        "BGEN, no index": ("unindexed.bgen", False),
    }
    print(f"{len(PEOPLE):,} people; median seconds for {LENGTHS[0]:,} and {LENGTHS[1]:,} variants in the file")
    with tempfile.TemporaryDirectory() as top:
        folders = {length: Path(top, str(length)) for length in LENGTHS}
        for length, folder in folders.items():
            folder.mkdir()
            write_vcf(folder, length)
            write_bgen(folder, length)
        for label, (file, by_rsid) in cases.items():
            rounds = 3 if file.startswith("unindexed") else 41
            times = [  # in turn, so that a busy moment touches both alike
                [seconds(folder / file, length, by_rsid) for length, folder in folders.items()] for _ in range(rounds)
            ]
            short, long = np.median(times, axis=0)
            print(f"{label:<22}{short:8.3f}{long:8.3f}{long / short:6.1f} x")


if __name__ == "__main__":
    main()
