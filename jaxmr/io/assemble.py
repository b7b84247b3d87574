"""Reading the columns asked for from a cohort's files, and joining them by ID."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmr.cohort import cells
from jaxmr.cohort.alleles import Alleles, by_suffix
from jaxmr.cohort.notes import WARNING
from jaxmr.errors import DataError, counted, listing, suggestion
from jaxmr.io import join
from jaxmr.io.catalog import Catalog, Place
from jaxmr.io.dataset import Dataset, Origin
from jaxmr.io.genotypes import VariantFile
from jaxmr.io.source import Source

_DOUBTFUL_OVERLAP = 0.9
_MOST_CELLS = 2**24  # in a lazy dataset's frame


class _Part(NamedTuple):
    frame: pd.DataFrame  # indexed by ID
    origin: Origin
    later: Collection[str] = ()  # columns that are still in the file


def assemble(
    catalog: Catalog,
    columns: Mapping[str, str],
    instruments: Sequence[str],
    min_overlap: float = 0.5,
    *,
    labels: Collection[str] = (),
    required: Collection[str] = (),
    lazy: bool = False,
) -> Dataset:
    """Read and join. `columns` maps each name to its role, for messages; those in `labels` stay as written.

    An instrument may be absent, unless it is `required` and there are no genotype files to lack it. With `lazy`,
    a large dataset's frame lacks the columns that can be read, or spread over all the people, when they are needed.
    """
    if not 0 <= min_overlap <= 1:
        raise DataError(f"min_overlap must be a share from 0 to 1, but it is {min_overlap}.")
    sources = catalog.sources
    binary = {i: source for i, source in enumerate(sources) if isinstance(source, VariantFile)}
    places = {name: catalog.find(name) for name in columns} | {n: catalog.find(n, variant=True) for n in instruments}
    sought = [name for name, found in places.items() if not found]
    has_genotypes = any(source.holds_genotypes for source in sources)
    needed = {**dict.fromkeys([] if has_genotypes else required, "instrument"), **columns}
    _require(catalog, needed, [] if binary else sought)

    wanted = [sought * (i in binary) for i in range(len(sources))]
    for place in (place for found in places.values() for place in found):
        wanted[place.source].append(place.column)
    at_once = {
        p.column for name, found in places.items() for p in found if len(found) > 1 or name in labels or not lazy
    }
    parts = _read_parts(catalog, wanted, {p.column for name in labels for p in places.get(name, [])}, at_once)
    places |= {name: [Place(i, name) for i in binary if name in parts[i].frame] for name in sought}
    _require(catalog, columns, [name for name in sought if not places[name]])
    home = {name: _choose(name, found, parts) for name, found in places.items() if found}

    supplies = [{name for name, place in home.items() if place.source == i} for i in range(len(sources))]
    genotyped = [i for i, source in enumerate(sources) if source.holds_genotypes or supplies[i] & set(instruments)]
    others = [i for i in range(len(sources)) if i not in genotyped or supplies[i] & set(columns)]
    people, left_out, notes = _people(parts, genotyped, others, min_overlap)

    aligners = [_aligner(source, part, people) for source, part in zip(sources, parts, strict=True)]
    fetch: dict[str, Callable[[], pd.Series]] = {
        name: partial(aligners[i], column) for name, (i, column) in home.items()
    }
    later = fetch if lazy and (len(people) * len(home) > _MOST_CELLS or any(part.later for part in parts)) else {}
    frame = pd.DataFrame({name: fetch[name]() for name in home if name not in later}, index=people, copy=False)
    alleles = {name: found for name in instruments if name in home and (found := _alleles(catalog, home[name]))}
    if alleles:
        notes.append(f"Counted alleles: {listing((f'{name} {pair.counted}' for name, pair in alleles.items()), 8)}.")
    absent = {}
    if has_genotypes:
        reasons = {name: reason for source in binary.values() for name, reason in source.unusable.items()}
        absent = {name: reasons.get(name, "they are not found in the genotypes") for name in sought if name not in home}
    notes = [note for source in sources for note in source.notes.sentences()] + notes
    notes += [
        f"{WARNING}{name!r} is read from {sources[home[name].source].path}, though {sources[twin.source].path} has "
        f"{twin.column!r}. If you mean that, write '{sources[twin.source].path.name}:{twin.column}'."
        for name in columns
        for twin in catalog.namesakes(name)
        if twin.source not in {place.source for place in places[name]}
    ]
    dedicated = {i for i in others if len(others) > 1}
    homes = {name: place.source for name, place in home.items()}
    return Dataset(frame, notes, alleles, [part.origin for part in parts], homes, dedicated, absent, left_out, later)


def _aligner(source: Source, part: _Part, people: pd.Index) -> Callable[[str], pd.Series]:
    """A function from the name of a file's column to its cells for these people."""
    rows = None if part.frame.index.equals(people) else part.frame.index.get_indexer(people)

    def fetch(column: str) -> pd.Series:
        series = (source.read([column]) if column in part.later else part.frame)[column]
        values = series.values if isinstance(series.dtype, np.dtype) else series.array
        values = values if rows is None else pd.api.extensions.take(values, rows, allow_fill=True)
        return pd.Series(values, people, values.dtype, copy=False)

    return fetch


def _require(catalog: Catalog, columns: Mapping[str, str], unknown: list[str]) -> None:
    for name in unknown:
        if name in columns:
            raise catalog.unknown(name, columns[name])


def _read_parts(catalog: Catalog, wanted: list[list[str]], labels: set[str], at_once: set[str]) -> list[_Part]:
    """Where a format offers several ID columns, the one that matches a plain table's best is taken."""
    several, candidates = len(catalog.sources) > 1, [catalog.own_ids(i) for i in range(len(catalog.sources))]
    for source, ids in zip(catalog.sources, candidates, strict=True):
        if not ids and catalog.ids:
            hint = suggestion(catalog.ids[0], source.names)
            raise DataError(
                f"The ID column {listing(catalog.ids)} is not in {source.path}. {hint} If the files name it "
                "differently, give each name (--id A --id B)."
            )
        if not ids and several:
            raise DataError(f"To join {source.path} to the other files, name its ID column with id (--id).")

    parts: dict[int, _Part] = {}
    for i in sorted(range(len(candidates)), key=lambda i: len(candidates[i]) > 1):
        source, ids = catalog.sources[i], candidates[i]
        names = list(dict.fromkeys([*ids, *wanted[i]]))
        later = set(names) - at_once - set(ids) if source.is_lazy(len(names)) else set()
        frame = source.read([name for name in names if name not in later] or source.names[:1], {*ids, *labels})
        if not len(frame):
            raise DataError(f"{source.path} has no rows of data.")
        if not ids:
            parts[i] = _Part(frame, Origin(source.path, source.format, None, frame.index.to_series()), later)
            continue
        found = {name: join.as_ids(frame[name], source.path) for name in ids}
        known = next(iter(parts.values())).frame.index if parts else pd.Index([])
        name = max(found, key=lambda name: known.isin(found[name]).sum())
        blank = np.asarray(found[name] == "")
        if later and blank.any():  # the rows with no ID must be seen
            frame, later = source.read(names, {*ids, *labels}), set()
        if (lost := blank & frame.drop(columns=ids).notna().any(axis=1).to_numpy()).any():
            raise DataError(f"Column {name!r} of {source.path} has no ID in row {frame.index[lost][0]}. Fill it in.")
        people = found[name][~blank].rename(name)
        join.check_unique(people, name, source.path)
        frame = frame[~blank] if blank.any() else frame
        parts[i] = _Part(
            frame.set_axis(people), Origin(source.path, source.format, name, pd.Series(frame.index, people)), later
        )
    return [parts[i] for i in range(len(parts))]


def _choose(name: str, places: list[Place], parts: list[_Part]) -> Place:
    """Of several files with one column, the fullest, provided that the others add and contradict nothing."""
    if len(places) == 1:
        return places[0]
    texts = {place: parts[place.source].frame[place.column].dropna().map(cells.clean) for place in places}
    fullest = max(places, key=lambda place: len(texts[place]))
    for place, text in texts.items():
        if (differs := text != texts[fullest].reindex(text.index)).any():
            first, second = (parts[p.source].origin.path for p in (fullest, place))
            raise DataError(
                f"{name!r} is in both {first} and {second}, and they differ for {listing(text.index[differs], 3)}. "
                f"Say which is meant, as in '{first.name}:{name}'."
            )
    return fullest


def _people(
    parts: list[_Part], genotyped: list[int], others: list[int], least: float
) -> tuple[pd.Index, dict[str, int], list[str]]:
    """Those who are in every file of genotypes and in some other file; the rest, by reason; and what to say."""
    ids, paths = [part.frame.index for part in parts], [part.origin.path for part in parts]
    if len(parts) == 1:
        return ids[0], {}, [f"{paths[0]}: {counted(len(ids[0]), 'person', 'people')}."]
    anchor, warnings = (genotyped or [int(np.argmax([len(index) for index in ids]))])[0], []
    for i in set(range(len(parts))) - {anchor}:
        join.check_match(ids[i], ids[anchor], (paths[i], paths[anchor]), least)
        if (share := join.overlap(ids[i], ids[anchor])) < _DOUBTFUL_OVERLAP and least > 0:
            warnings.append(
                f"{WARNING}{paths[i]} and {paths[anchor]} share only {share:.0%} of the smaller one's people. "
                f"Unmatched in the first: {listing(ids[i].difference(ids[anchor]), 3)}."
            )
        elif share < 1:
            warnings.append(f"In {paths[i]} but not in {paths[anchor]}: {listing(ids[i].difference(ids[anchor]), 3)}.")
    everyone = ids[0].append(ids[1:]).unique().rename(ids[anchor].name)
    has_genotypes = np.all([everyone.isin(ids[i]) for i in genotyped] or [np.ones(len(everyone), bool)], axis=0)
    has_more = np.any([everyone.isin(ids[i]) for i in others or genotyped], axis=0)
    people = everyone[has_genotypes & has_more]
    if people.empty:
        raise DataError(f"No ID is common to {listing(paths)}. Check the ID columns.")
    left_out = {"no_genotypes": int(np.sum(~has_genotypes)), "genotypes_only": int(np.sum(has_genotypes & ~has_more))}
    notes = [
        f"{path}: {counted(len(index), 'person', 'people')} by {index.name!r}, {index.isin(people).sum():,} matched."
        for path, index in zip(paths, ids, strict=True)
    ]
    notes.append(
        f"Joined {counted(len(people), 'person', 'people')}. Left out: {left_out['no_genotypes']:,} without "
        f"genotypes, and {left_out['genotypes_only']:,} with nothing else."
    )
    return people, left_out, notes + warnings


def _alleles(catalog: Catalog, place: Place) -> Alleles | None:
    source = catalog.sources[place.source]
    if isinstance(source, VariantFile):
        return source.alleles.get(place.column)
    return by_suffix([place.column]).get(place.column, (None, None))[1]
