"""PLINK's tables: .raw dosages, .sscore scores, and phenotype files that begin with FID and IID."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from jaxmr.cohort import cells
from jaxmr.cohort.notes import Notes
from jaxmr.errors import counted
from jaxmr.io.source import Source

_SAMPLE_COLUMNS = ("FID", "IID", "SID", "PAT", "MAT", "SEX", "PHENOTYPE")
_TALLIES = ("ALLELE_CT", "NMISS_ALLELE_CT", "DENOM", "NAMED_ALLELE_DOSAGE_SUM")
_MISSING = -9


def is_plink_table(table: Source, suffix: str) -> bool:
    return suffix in (".raw", ".sscore") and bool({"IID", "#IID"} & set(table.names))


class PlinkTable(Source):
    holds_genotypes = True

    def __init__(self, table: Source, suffix: str) -> None:
        super().__init__(table.path)
        self._table = table
        self.notes = table.notes
        self.format = f"PLINK {suffix}"
        self.annotations = [name for name in table.names if name.lstrip("#") in _SAMPLE_COLUMNS]
        self.names = [name for name in table.names if name not in self.annotations]
        self.ids = [name for name in self.annotations if name.lstrip("#") == "IID"]
        self._not_genotypes = {*self.annotations, *bookkeeping(self)}

    def is_genotype(self, column: str) -> bool:
        return column not in self._not_genotypes

    def read(self, columns: Sequence[str], text: Collection[str] = ()) -> pd.DataFrame:
        frame = self._table.read(columns, text)
        for name in {"PHENOTYPE", "SEX"}.intersection(columns):
            values = cells.parse_column(frame[name]).values
            missing = values == _MISSING
            is_case_control = np.isin(values[~np.isnan(values)], (_MISSING, 0, 1, 2)).all() and 2 in values
            if name == "SEX" or is_case_control:
                missing |= values == 0
            if missing.any():
                frame[name] = frame[name].mask(missing)
                codes = " and ".join(f"{code:g}" for code in np.unique(values[missing]))
                people = counted(int(missing.sum()), "person", "people")
                self.notes.add(f"{self.path}: {name!r} is missing for {people}, which PLINK writes as {codes}.")
        return frame


def bookkeeping(source: Source) -> set[str]:
    """The columns that PLINK writes beside dosages or scores, in a table of any name."""
    bare = {name: name.lstrip("#") for name in source.names}
    if "IID" not in bare.values() and not isinstance(source, PlinkTable):
        return set()
    found = {name for name, own in bare.items() if own in (*_SAMPLE_COLUMNS, *_TALLIES) or own.endswith("_HET")}
    scores = {name for name in source.names if name.endswith(("_AVG", "_SUM"))} - found
    if source.format == "PLINK .sscore" and scores:  # the rest are phenotypes
        return set(source.names) - scores
    return found


def missing_codes(source: Source, frame: pd.DataFrame, column: str, notes: Notes) -> tuple[float, ...]:
    """-9, for a column of a phenotype file that has it and no number near it."""
    headings = [heading.upper() for heading in source.names[:2]]
    is_phenotype_file = headings in (["FID", "IID"], ["#FID", "IID"]) or headings[:1] == ["#IID"]
    if not (is_phenotype_file or isinstance(source, PlinkTable)):
        return ()
    if column not in frame or source.is_genotype(column):
        return ()
    values = cells.parse_column(frame[column]).values
    near = values[np.abs(values - _MISSING) <= 1]
    if not near.size or np.any(near != _MISSING):
        return ()
    notes.add(f"{source.path} is in PLINK's layout, so -9 is missing in NAMES.", column)
    return (_MISSING,)
