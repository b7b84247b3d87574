"""Files with the same columns and different people, such as two runs of an assay."""

from collections.abc import Iterable, Sequence
from itertools import combinations

import pandas as pd

from jaxmr.cohort import cells
from jaxmr.errors import DataError, listing
from jaxmr.io import join
from jaxmr.io.catalog import Place, loose
from jaxmr.io.parts import Part
from jaxmr.io.source import Source

Stack = tuple[int, ...]  # of files, by their place in the catalog


def find_stacks(
    sources: Sequence[Source],
    parts: Sequence[Part],
    columns: Iterable[list[Place]],
    check_ids: bool,
) -> list[Stack]:
    """Every file is in one stack, most of them alone. `columns` has the places of each name that was asked for."""
    stack_of: dict[int, Stack] = {i: (i,) for i in range(len(sources))}
    sharing = {pair for places in columns for pair in combinations(sorted(place.source for place in places), 2)}
    for i, j in sorted(sharing):
        first = parts[i].frame.index
        second = parts[j].frame.index
        if _are_alike(sources[i], sources[j]) and join.overlap(first, second) < 1:
            if check_ids:
                join.check_spelling(first, second, (sources[i].path, sources[j].path))
            merged = tuple(sorted({*stack_of[i], *stack_of[j]}))
            stack_of |= dict.fromkeys(merged, merged)
    return list(dict.fromkeys(stack_of.values()))


def _are_alike(a: Source, b: Source) -> bool:
    """Two runs of one vendor may differ in a few analytes. Two tables that only share `sex` are not alike."""
    if a.holds_genotypes or b.holds_genotypes:
        return a.holds_genotypes and b.holds_genotypes
    if a.is_vendor or b.is_vendor:
        return a.format == b.format
    return set(map(loose, a.names)) == set(map(loose, b.names))


def stacked(name: str, places: Sequence[Place], parts: Sequence[Part]) -> pd.Series:
    """One column of a stack, by ID. A person who is in two of its files must have one value."""
    columns = [parts[source].frame[column] for source, column in places]
    if len(columns) == 1:
        return columns[0]
    values = pd.concat([column.dropna() for column in columns if column.notna().any()] or columns[:1])
    repeated = values[values.index.duplicated(keep=False)]
    spellings = repeated.astype(object).map(_comparable).groupby(level=0).nunique()
    if len(differing := spellings.index[spellings > 1]):
        paths = listing(parts[place.source].origin.path for place in places)
        raise DataError(
            f"The files {paths} are stacked, but {listing(differing, 3)} are in more than one, with different values "
            f"of {name!r}. Keep each such sample, a bridging sample say, in one file; or say which file is meant, "
            f"as in '{parts[places[0].source].origin.path.name}:{name}'."
        )
    values = values[~values.index.duplicated()]
    are_labels = all(isinstance(column.dtype, pd.CategoricalDtype) for column in columns)
    return values.astype("category") if are_labels else values


def _comparable(cell: object) -> str:
    """A number is the same whether its file stores it as text or not."""
    parsed = cells.parse(cell)
    return cells.clean(cell) if parsed.mark == cells.WORD else str(parsed)
