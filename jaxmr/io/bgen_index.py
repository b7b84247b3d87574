"""bgenix's index of a BGEN, which is an SQLite database."""

import sqlite3
from collections.abc import Collection
from contextlib import closing
from pathlib import Path
from typing import Any

from jaxmr.cohort.variant_names import Locus, chromosome_name
from jaxmr.errors import DataError

Place = tuple[str, int]  # a chromosome as the file spells it, and a position

_MOST_PARAMETERS = 30_000  # SQLite allows 32,766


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

    def places_at(self, loci: Collection[Locus]) -> set[Place]:
        spelt = self._chromosomes()
        return {(name, locus.position) for locus in loci for name in spelt if chromosome_name(name) == locus.chromosome}

    def places_of(self, keys: Collection[str]) -> set[Place]:
        """For IDs in lower case. The second pass, for other spellings, must read the whole index."""
        rows = self._where_in("rsid", list(keys))
        others = list(set(keys) - {rsid for rsid, _, _ in rows})
        rows += self._where_in("lower(rsid)", others + [f"chr{key}" for key in others])
        return {(chromosome, position) for _, chromosome, position in rows}

    def _chromosomes(self) -> list[str]:
        """One step of the primary key for each, where DISTINCT would read every row."""
        names: list[str] = []
        following = "SELECT min(chromosome) FROM Variant WHERE chromosome > ?"
        name = self._query("SELECT min(chromosome) FROM Variant")[0][0]
        while name is not None:
            names.append(name)
            name = self._query(following, name)[0][0]
        return names

    def _where_in(self, expression: str, values: list[str]) -> list[Any]:
        rows = []
        for start in range(0, len(values), _MOST_PARAMETERS):
            some = values[start : start + _MOST_PARAMETERS]
            marks = ", ".join("?" * len(some))
            rows += self._query(
                f"SELECT rsid, chromosome, position FROM Variant WHERE {expression} IN ({marks})", *some
            )
        return rows

    def _query(self, sql: str, *parameters: str) -> list[Any]:
        with closing(sqlite3.connect(f"{self._path.absolute().as_uri()}?mode=ro&immutable=1", uri=True)) as database:
            return database.execute(sql, parameters).fetchall()
