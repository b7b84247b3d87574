"""PLINK 1's .bed, with its .bim and .fam. Dosages count allele 1."""

from functools import partial
from pathlib import Path

import numpy as np

from jaxmr.errors import DataError
from jaxmr.io.genotypes import Records, VariantFile, companion, given_ids
from jaxmr.io.source import reading
from jaxmr.io.variant_search import Dosages, Record


class Plink1(VariantFile):
    format = "PLINK 1"

    def __init__(self, path: Path) -> None:
        import bed_reader  # late, like every reader's library

        fam = companion(path, ".fam")
        bim = companion(path, ".bim")
        with reading(path, self.format):
            self._bed = bed_reader.open_bed(path, fam_location=fam, bim_location=bim)
            n, m = self._bed.shape
            if path.stat().st_size != 3 + m * -(-n // 4):
                raise DataError(
                    f"{path} does not fit its {n:,} people and {m:,} variants. One of its files is truncated."
                )
            super().__init__(path, self._bed.iid.tolist(), self._bed.fid.tolist())
        self.n_variants = m

    def records(self) -> Records:
        bed = self._bed
        rows = zip(bed.sid, bed.chromosome, bed.bp_position, bed.allele_2, bed.allele_1, strict=True)
        for j, (name, chromosome, position, other, counted) in enumerate(rows):
            alleles = [str(other), str(counted)]
            yield Record(given_ids(str(name)), str(chromosome), int(position), alleles, partial(self._dosages, j))

    def _dosages(self, j: int) -> Dosages:
        return self._bed.read(np.s_[:, j], dtype="float64")[:, 0]
