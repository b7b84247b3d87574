"""A cohort read from files, which remembers the file behind each column."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxmr.cohort.alleles import Alleles
from jaxmr.cohort.table import Rows, Table


class Origin(NamedTuple):
    path: Path
    format: str
    id: str | None  # the column that identifies its people
    rows: pd.Series  # for each of its people, by ID: the row that the user sees


@dataclass(eq=False, repr=False)
class Dataset:
    """Pass it to `fit` or `scan` as the table.

    Unlike its frame alone, it can tell a person who is absent from an exposure's file from one who has a blank
    there, and it knows which alleles are counted. You may add columns to `frame`, or replace it by some of its rows.
    """

    frame: pd.DataFrame  # a row for each person, indexed by ID
    notes: list[str]  # how many people each file has, how many matched, and what the readers did
    alleles: dict[str, Alleles]  # for each variant, the allele that is counted and the other
    _origins: list[Origin] = field(default_factory=list)
    _home: dict[str, int] = field(default_factory=dict)  # each column's origin
    _dedicated: set[int] = field(default_factory=set)  # the origins whose lists of people say who was assayed
    _absent: dict[str, str] = field(default_factory=dict)  # why genotype files did not give a variant
    _left_out: dict[str, int] = field(default_factory=dict)
    _later: dict[str, Callable[[], pd.Series]] = field(default_factory=dict)  # columns that the frame lacks

    def __repr__(self) -> str:
        return "\n".join([f"Dataset: {len(self.frame):,} people, {self.frame.shape[1]:,} columns", *self.notes])

    def _as_table(self) -> Table:
        return _JoinedTable(self)


class _JoinedTable(Table):
    def __init__(self, dataset: Dataset) -> None:
        super().__init__(dataset.frame, " or ".join(str(origin.path) for origin in dataset._origins))
        self._dataset = dataset
        self._keys |= {name: name for name in dataset._later}
        self._listed = cache(lambda i: dataset.frame.index.isin(dataset._origins[i].rows.index))

    def series(self, name: str) -> pd.Series:
        return self._dataset._later[name]() if name in self._dataset._later else super().series(name)

    def variant(self, name: str) -> tuple[str, Alleles | None] | None:
        known = name in self and name in self._dataset.alleles
        return (name, self._dataset.alleles[name]) if known else super().variant(name)

    def why_absent(self, variant: str) -> str | None:
        return self._dataset._absent.get(variant)

    def from_genotype_file(self, name: str) -> bool:
        return (origin := self._origin(name)) is not None and origin.format.startswith(("PLINK", "VCF", "BGEN"))

    def from_vendor(self, name: str) -> bool:
        return (origin := self._origin(name)) is not None and origin.format in ("Olink", "Metabolon", "Biocrates")

    def listed(self, name: str) -> Rows | None:
        home = self._dataset._home.get(name)
        return self._listed(home) if home in self._dataset._dedicated else None

    def _origin(self, name: str) -> Origin | None:
        return self._dataset._origins[self._dataset._home[name]] if name in self._dataset._home else None

    def _home(self, name: str) -> str:
        return str(origin.path) if (origin := self._origin(name)) else "the table"

    def _place(self, name: str, position: int) -> str:
        person, origin = self._dataset.frame.index[position], self._origin(name)
        if origin and origin.id is None:
            return f"in row {person}"
        row = origin.rows.get(person) if origin else None
        return f"for {person!r}" if row is None or isinstance(row, str) else f"for {person!r} in row {row}"
