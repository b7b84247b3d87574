"""bgenix's index of a BGEN, which is an SQLite database."""

import sqlite3
from collections.abc import Collection
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from jaxmr.cohort.variant_names import Locus, chromosome_name
from jaxmr.errors import DataError

_MOST_PARAMETERS = 30_000  # SQLite allows 32,766
_SELECT = "SELECT file_start_position, size_in_bytes, rsid, chromosome, position, allele1, allele2 FROM Variant"


class Entry(NamedTuple):
    """A row of the index."""

    start: int  # of the variant's bytes in the BGEN
    size: int
    rsid: str
    chromosome: str
    position: int
    first_allele: str
    second_allele: str | None


class BgenIndex:
    def __init__(self, path: Path) -> None:
        self._path = path

    def vouches_for(self, bgen: Path) -> bool:
        """Raise if it describes another file. An index that records nothing of its file vouches for none."""
        if not self._query("SELECT name FROM sqlite_master WHERE name = 'Metadata'"):
            return False
        described = self._query("SELECT file_size, first_1000_bytes FROM Metadata")
        for size, start in described:
            with bgen.open("rb") as file:
                is_same = size == bgen.stat().st_size and file.read(len(start)) == start
            if not is_same:
                raise DataError(
                    f"{bgen} is not the file that {self._path.name} describes: it is truncated, or has changed. "
                    f"Copy it again, or index it again with `bgenix -index -clobber -g {bgen}`."
                )
        return bool(described)

    def at(self, loci: Collection[Locus]) -> set[Entry]:
        entries: set[Entry] = set()
        for name in self._chromosomes():
            positions = [locus.position for locus in loci if locus.chromosome == chromosome_name(name)]
            entries |= self._where_in("chromosome = ? AND position", positions, name)
        return entries

    def named(self, keys: Collection[str]) -> set[Entry]:
        """For IDs in lower case. bgenix sorts its index by position, so SQLite may have to read all of it."""
        entries = self._where_in("rsid", list(keys))
        others = list(set(keys) - {entry.rsid for entry in entries})
        return entries | self._where_in("lower(rsid)", others + [f"chr{key}" for key in others])

    def _chromosomes(self) -> list[str]:
        """One step of the primary key for each, where DISTINCT would read every row."""
        names: list[str] = []
        following = "SELECT min(chromosome) FROM Variant WHERE chromosome > ?"
        name = self._query("SELECT min(chromosome) FROM Variant")[0][0]
        while name is not None:
            names.append(name)
            name = self._query(following, name)[0][0]
        return names

    def _where_in(self, expression: str, values: list[Any], *parameters: str) -> set[Entry]:
        entries: set[Entry] = set()
        for start in range(0, len(values), _MOST_PARAMETERS):
            some = values[start : start + _MOST_PARAMETERS]
            marks = ", ".join("?" * len(some))
            rows = self._query(f"{_SELECT} WHERE {expression} IN ({marks})", *parameters, *some)
            entries.update(Entry(*row) for row in rows)
        return entries

    def _query(self, sql: str, *parameters: str | int) -> list[Any]:
        with closing(sqlite3.connect(f"{self._path.absolute().as_uri()}?mode=ro&immutable=1", uri=True)) as database:
            return database.execute(sql, parameters).fetchall()
