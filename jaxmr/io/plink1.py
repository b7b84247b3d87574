"""PLINK 1's .bed, with its .bim and .fam. Dosages count allele 1."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxmr.errors import DataError
from jaxmr.io.genotypes import Record, VariantFile, companion
from jaxmr.io.source import optional, reading


class Plink1(VariantFile):
    format = "PLINK 1"

    def __init__(self, path: Path) -> None:
        fam, bim, library = companion(path, ".fam"), companion(path, ".bim"), optional("bed_reader", path)
        with reading(path, self.format):
            self._bed = library.open_bed(path, fam_location=fam, bim_location=bim)
            n, m = self._bed.shape
            if path.stat().st_size != 3 + m * -(-n // 4):
                raise DataError(
                    f"{path} does not fit its {n:,} people and {m:,} variants. One of its files is truncated."
                )
            super().__init__(path, self._bed.iid.tolist(), self._bed.fid.tolist())

    def records(self) -> Iterator[Record]:
        bed = self._bed
        for j, (name, other, counted) in enumerate(zip(bed.sid, bed.allele_2, bed.allele_1, strict=True)):
            yield Record([str(name)], [str(other), str(counted)], partial(self._dosages, j))

    def _dosages(self, j: int) -> Float[np.ndarray, " person"]:
        return self._bed.read(np.s_[:, j], dtype="float64")[:, 0]
