"""BGEN, with a .sample file beside it if it holds no IDs. Dosages count the second allele."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmr.errors import DataError
from jaxmr.io.genotypes import Record, VariantFile, companion
from jaxmr.io.source import optional, reading
from jaxmr.io.text import TextFile


class Bgen(VariantFile):
    format = "BGEN"

    def __init__(self, path: Path) -> None:
        self._open = partial(optional("bgen", path).BgenReader, str(path), delay_parsing=True)
        with reading(path, self.format), self._open() as file:
            samples, families, self._count = list(file.samples), None, file.header.nvariants
            named = file.header.has_sample_ids
        if not named or path.with_suffix(".sample").is_file():  # a biobank's own IDs are in the .sample file
            listed = companion(path, ".sample")
            rows = [line.split() for line in TextFile(listed, None).lines() if line.strip()]
            column = int(bool(rows) and rows[0][1:2] == ["ID_2"])
            if len(rows) - 2 != len(samples) or any(len(row) <= column for row in rows):
                raise DataError(f"{listed} does not list the {len(samples):,} people of {path}. It may be truncated.")
            samples, families = [row[column] for row in rows[2:]], [row[0] for row in rows[2:]]
        super().__init__(path, samples, families)

    def records(self) -> Iterator[Record]:
        """A variant is known by its rsid and by its other ID."""
        seen, end = 0, 0
        with self._open() as file:
            for variant in file:
                seen, end = seen + 1, variant.next_variant_offset
                yield Record([variant.rsid, variant.varid], variant.alleles, partial(_dosages, variant))
        if seen < self._count or end > self.path.stat().st_size:
            raise DataError(f"{self.path} is truncated: it ends before the last of its {self._count:,} variants.")


def _dosages(variant: Any) -> Float[np.ndarray, " person"]:
    return variant.alt_dosage.astype(float) * 2 / np.maximum(variant.ploidy, 1)
