"""VCF and BCF. Dosages count ALT, from the DS field where a variant has one, and otherwise from its calls."""

from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmr.errors import DataError
from jaxmr.io.genotypes import Record, VariantFile
from jaxmr.io.source import optional, reading
from jaxmr.io.text import check_bgzf

_NO_ALLELE, _MISSING = -2, -1  # htslib's codes for a haploid call's second allele, and for "."


class Vcf(VariantFile):
    format = "VCF"

    def __init__(self, path: Path) -> None:
        self._library = optional("cyvcf2", path)
        self._library.cyvcf2.set_htslib_log_level(0)  # errors are raised as well as logged
        check_bgzf(path)
        with reading(path, self.format), closing(self._library.VCF(str(path.resolve()))) as file:
            super().__init__(path, file.samples)

    def records(self) -> Iterator[Record]:
        """A variant is known by each of its IDs, and as CHROM:POS:REF:ALT."""
        with closing(self._library.VCF(str(self.path.resolve()))) as file:
            for v in file:
                names = [*(v.ID.split(";") if v.ID else []), f"{v.CHROM}:{v.POS}:{v.REF}:{','.join(v.ALT)}"]
                yield Record(names, [v.REF, *v.ALT], partial(self._dosages, v))

    def _dosages(self, variant: Any) -> Float[np.ndarray, " person"]:
        if not {"DS", "GT"} & set(variant.FORMAT):
            raise DataError(f"{self.path} has neither GT nor DS at {variant.CHROM}:{variant.POS}. Export one of them.")
        dosages, ploidy = np.array(np.nan), np.array(2)
        if "GT" in variant.FORMAT:
            calls = variant.genotype.array()[:, :-1]  # the last column says whether they are phased
            ploidy = np.maximum(np.sum(calls != _NO_ALLELE, axis=1), 1)
            dosages = np.where((calls == _MISSING).any(axis=1), np.nan, np.sum(calls == 1, axis=1))
        if "DS" in variant.FORMAT:
            given = variant.format("DS")[:, 0].astype(float)
            dosages = np.where(np.isnan(given), dosages, given)
            if np.any(given > ploidy):  # this file has doubled its haploid dosages already
                ploidy = np.where(np.isnan(given), ploidy, 2)
        return np.asarray(dosages * 2 / ploidy)
