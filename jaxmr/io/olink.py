"""Olink's long table: a row for each sample and assay."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxmr.cohort import cells
from jaxmr.cohort.suspects import SENTINELS
from jaxmr.errors import DataError, counted, listing
from jaxmr.io.source import Options, Source
from jaxmr.io.vendor import find_heading, found_headings, squeezed, unique_names, with_censoring

# Olink's own names only: "control_12" may well be a person.
_CONTROL_SAMPLE = re.compile(r"control[ _]?sample|(neg(ative)?|plate|sample)[ _]?(ctrl|control)|^ipc\b", re.IGNORECASE)
_CONTROL_TYPE = re.compile(r"control|ctrl|calibrator|blank|empty|not.?used|^(qc|neg|ipc)", re.IGNORECASE)
_CONTROL_ASSAY = re.compile(r"^(inc|det|ext|amp)\w* (ctrl|control)", re.IGNORECASE)


def is_olink(source: Source) -> bool:
    return all(find_heading(source.names, *names) for names in [["SampleID"], ["OlinkID", "Assay"], ["NPX"]])


class Olink(Source):
    """Proteins are named by Assay, or by OlinkID; an assay on several panels is Assay_OlinkID."""

    format = "Olink"

    def __init__(self, long: Source, options: Options) -> None:
        super().__init__(long.path)
        long.most_rows = "rows in a long table"
        self._long, self._below_lod, self.notes = long, options.below_lod, long.notes
        sample, self._npx = found_headings(long.names, "SampleID", "NPX")
        assay = found_headings(long.names, "OlinkID", "Assay")
        self._lods = found_headings(long.names, "LOD", "LOD NPX", "Plate LOD", "Max LOD")
        self._qc = find_heading(long.names, "QC Warning", "SampleQC")
        keys = [sample, *assay, *found_headings(long.names, "SampleType", "AssayType")]
        labels = {name: cells.labels(column) for name, column in long.read(keys, keys).items()}

        def rows_where(name: str | None, test: re.Pattern[str]) -> Bool[np.ndarray, " row"]:
            levels, codes = labels.get(name) or ([], np.full(len(labels[sample][1]), -1))
            return np.array([*(bool(test.search(level)) for level in levels), False])[codes]

        if any((labels[name][1] < 0).any() for name in (sample, assay[0])):
            raise DataError(
                f"{self.path} has rows with no {sample!r} or no {assay[0]!r}. Fill them in, or delete them."
            )
        control = rows_where(sample, _CONTROL_SAMPLE)
        control |= rows_where(find_heading(keys, "SampleType"), _CONTROL_TYPE)
        internal = rows_where(assay[-1], _CONTROL_ASSAY)
        internal |= rows_where(find_heading(keys, "AssayType"), re.compile("(?i)^(?!assay$)"))
        if dropped := np.unique(labels[sample][1][control]).size:
            self.notes.add(f"{self.path}: dropped {counted(dropped, 'control sample')}.")

        self._rows = np.flatnonzero(~control & ~internal)
        people, self._person = np.unique(labels[sample][1][self._rows], return_inverse=True)
        proteins, first, self._protein = np.unique(
            labels[assay[0]][1][self._rows], return_index=True, return_inverse=True
        )
        self._samples = np.array(labels[sample][0], object)[people]
        ids = [labels[assay[0]][0][i] for i in proteins]
        self.names = unique_names(
            [[*labels[assay[-1]][0], ""][i] for i in labels[assay[-1]][1][self._rows][first]], ids
        )
        self.aliases, self.ids = dict(zip(ids, self.names, strict=True)), [sample]
        own = {*assay, self._npx, *self._lods}
        self.annotations = [name for name in long.names if name not in own and squeezed(name) != "uniprot"]

    @property
    def default_annotations(self) -> list[str]:
        return self.ids  # the others may differ from assay to assay

    def read(self, columns: Sequence[str], text: Collection[str] = ()) -> pd.DataFrame:
        position = {name: i for i, name in enumerate(self.names)}
        proteins = [name for name in columns if name in position]
        about = [name for name in columns if name not in position and name not in self.ids]
        slot = np.full(len(self.names), -1)
        slot[[position[name] for name in proteins]] = range(len(proteins))
        used = slot[self._protein] >= 0 if proteins else np.ones(len(self._rows), bool)
        needed = dict.fromkeys(name for name in (self._npx, *self._lods, self._qc, *about) if name)
        long = self._long.read(list(needed), text).iloc[self._rows[used]]

        found = {self.ids[0]: pd.Series(self._samples)}
        found |= {name: self._per_sample(long[name], self._person[used]) for name in about}
        if proteins:
            cell = slot[self._protein[used]] * len(self._samples) + self._person[used]
            found |= self._measurements(long, cell, proteins)
        return pd.DataFrame({name: found[name] for name in columns}).set_axis(pd.Index(self._samples))

    def _per_sample(self, column: pd.Series, person: np.ndarray) -> pd.Series:
        groups = column.groupby(person)
        if (varied := groups.nunique() > 1).any():
            raise DataError(
                f"Column {column.name!r} of {self.path} differs among the rows of {self._samples[varied.idxmax()]!r}, "
                "so it does not describe a sample. Ask for one panel's proteins at a time."
            )
        return groups.first().reindex(range(len(self._samples)))

    def _measurements(self, long: pd.DataFrame, cell: np.ndarray, proteins: list[str]) -> dict[str, pd.Series]:
        n = len(self._samples)
        if len(twice := np.flatnonzero(np.bincount(cell) > 1)):
            raise DataError(
                f"{self.path} has more than one row for {proteins[twice[0] // n]!r} in the samples "
                f"{listing(self._samples[np.unique(twice % n)])}. Keep one row for each, and delete any controls."
            )
        npx, lod = np.full((2, len(proteins), n), np.nan)
        npx.flat[cell] = self._numbers(long[self._npx])
        used = []
        for name in self._lods:  # each fills the blanks of those before it
            lacking = np.isnan(lod).sum()
            lod.flat[cell] = np.where(np.isnan(lod.flat[cell]), self._numbers(long[name]), lod.flat[cell])
            used += [name] * bool(np.isnan(lod).sum() < lacking)
        below = (npx <= lod) & ~np.isin(npx, SENTINELS)
        if self._below_lod == "censor" and np.isnan(lod).all():
            raise DataError(f"{self.path} has no LOD values to censor at. Export them, or use --below-lod keep.")
        if below.any() and self._below_lod is None:
            raise DataError(
                f"{self.path} reports {counted(int(below.sum()), 'number')} below the limit of detection. Say whether "
                "to censor or keep them, with below_lod (--below-lod censor or --below-lod keep)."
            )
        censor = self._below_lod == "censor"
        if below.any():
            verb = "censored" if censor else "kept"
            self.notes.add(f"{self.path}: {verb} {counted(int(below.sum()), 'value')} at or below {listing(used)}.")
        if self._below_lod != "keep" and (unlimited := int(np.sum(np.isnan(lod) & ~np.isnan(npx)))):
            self.notes.warn(
                f"{self.path} gives no LOD for {counted(unlimited, 'value')}, so none of them is censored. Export the "
                "limits in a column named LOD, or accept this with below_lod='keep' (--below-lod keep)."
            )
        if self._qc and (flagged := int(np.sum(self._flagged(long) & ~np.isnan(npx.flat[cell])))):
            self.notes.add(f"{self.path}: kept {counted(flagged, 'value')} that {self._qc!r} flags.")
        below &= censor
        return {name: with_censoring(np.where(below[i], lod[i], npx[i]), below[i]) for i, name in enumerate(proteins)}

    def _flagged(self, long: pd.DataFrame) -> Bool[np.ndarray, " row"]:
        return long[self._qc].astype(str).str.match("(?i)warn|fail", na=False).to_numpy(bool)

    def _numbers(self, column: pd.Series) -> Float[np.ndarray, " row"]:
        values, marks = cells.parse_column(column)
        if marks.any():
            raise DataError(
                f"Column {column.name!r} of {self.path}, in row {column.index[marks != 0][0]}, holds "
                f"{listing(column[marks != 0].unique())}, where a number should be. Correct it, or leave it blank."
            )
        return values
