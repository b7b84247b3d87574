"""What the readers of genotype files share: finding the variants asked for, and decoding only those."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmr.cohort.alleles import Alleles
from jaxmr.errors import DataError
from jaxmr.io.source import Source, check_limit, reading

SAMPLE_COLUMNS = ("FID", "IID", "SID", "PAT", "MAT", "SEX", "PHENOTYPE")


class Record(NamedTuple):
    """A variant, not yet decoded."""

    names: Sequence[str]
    alleles: Sequence[str]  # the dosage counts the second
    dosages: Callable[[], Float[np.ndarray, " person"]]  # 0 to 2, a haploid call doubled; NaN where missing


class VariantFile(Source):
    """Its variants are too many to list in `names`. `read` gives those of `columns` that it can."""

    holds_genotypes = True

    def __init__(self, path: Path, samples: Sequence[str], families: Sequence[str] | None = None) -> None:
        super().__init__(path)
        check_limit(path, "rows", len(samples))
        self._samples = {"IID": pd.Series(list(samples), dtype=object)}
        if families is not None:
            self._samples["FID_IID"] = pd.Series([f"{f}_{i}" for f, i in zip(families, samples, strict=True)])
        self.ids = self.annotations = list(self._samples)
        self.alleles: dict[str, Alleles] = {}
        self.unusable: dict[str, str] = {}  # each variant's reason

    @abstractmethod
    def records(self) -> Iterator[Record]: ...

    def variant_names(self) -> list[str]:
        with reading(self.path, self.format):
            return [record.names[0] for record in self.records()]

    def read(self, columns: Sequence[str], text: Collection[str] = ()) -> pd.DataFrame:
        found = {name: column.to_numpy() for name, column in self._samples.items() if name in columns}
        wanted, n = set(columns) - set(found), len(self._samples["IID"])
        with reading(self.path, self.format):
            for record in self.records() if wanted else []:
                for name in wanted.intersection(record.names):
                    if name in found or name in self.unusable:
                        self.unusable[name] = "several variants have that name"
                    elif len(record.alleles) != 2:
                        self.unusable[name] = "there are not exactly two alleles"
                    else:
                        check_limit(self.path, "cells to hold", n * len(found))
                        found[name], self.alleles[name] = record.dosages(), Alleles(*record.alleles[::-1])
        kept = {name: found[name] for name in columns if name in found and name not in self.unusable}
        return pd.DataFrame(kept, index=pd.RangeIndex(1, n + 1))


def companion(path: Path, *suffixes: str) -> Path:
    """The file of the same stem that must lie beside `path`."""
    found = next((other for suffix in suffixes if (other := path.with_suffix(suffix)).is_file()), None)
    if found is None:
        raise DataError(f"{path} needs {path.with_suffix(suffixes[0]).name} beside it, which is not there.")
    return found
