"""Which of an exposure's values are exact, censored or unmeasured, and at what limits."""

import math
import re
from functools import lru_cache

import numpy as np
from jaxtyping import Float, Int

from jaxmr.cohort import cells
from jaxmr.cohort.assay import Assay, own_setting
from jaxmr.cohort.codes import ABOVE, BELOW, EXACT, UNMEASURED
from jaxmr.cohort.notes import Notes
from jaxmr.cohort.suspects import Suspects
from jaxmr.cohort.table import Rows, Table
from jaxmr.errors import DataError, listing

Values = Float[np.ndarray, " row"]
Codes = Int[np.ndarray, " row"]

_ROUNDING = 1e-6  # relative; enough for single precision, and for seven printed digits
_NAMED_AS_LOG = re.compile(r"(?i)(^|[\W_])(npx|ln|log(2|10)?)([\W_]|$)")
_CODES = "The codes are 0 exact, 1 below the limit, 2 above the limit and 3 unmeasured."
_ANSWERS = dict.fromkeys(["1", "true", "yes", "y", "t"], True) | dict.fromkeys(["0", "false", "no", "n", "f"], False)


class Detector:
    """Reads the exposures of one table under one assay."""

    def __init__(self, table: Table, assay: Assay, notes: Notes, suspects: Suspects) -> None:
        self._table, self._assay, self._notes, self._suspects = table, assay, notes, suspects
        self._codes, self._assayed = lru_cache(8)(self._read_codes), lru_cache(8)(self._read_assayed)
        self._batches = lru_cache(8)(table.labels)
        for shared, read in [(assay.censoring, self._codes), (assay.assayed, self._assayed)]:
            if isinstance(shared, str):  # a fault in these spoils the whole call
                read(shared)

    def read(self, name: str) -> tuple[Values, Codes]:
        """An exposure's values (the limit where censored, NaN where unmeasured) and their codes."""
        censoring, assayed = (own_setting(self._assay, field, name) for field in ("censoring", "assayed"))
        values, codes = self._table.read(name)
        people = self._table.listed(name)
        if assayed is not None:
            people = self._assayed(assayed) & (True if people is None else people)
            if np.any(~people & ((np.abs(values) > 0) | (codes == BELOW) | (codes == ABOVE))):
                self._notes.warn(f"NAMES: values are ignored for people who, by {assayed!r}, were not assayed.", name)
        if people is not None:
            codes = np.where(people, codes, np.int8(UNMEASURED))
        if self._table.from_vendor(name):
            codes = np.where(np.isnan(values) & (codes == EXACT), np.int8(UNMEASURED), codes)
        if censoring is not None:
            codes = self._apply_codes(name, censoring, values, codes)
        if np.count_nonzero(codes):
            values = np.where(codes == UNMEASURED, np.nan, values)
        self._table.check(name, cells.Cells(values, codes))
        self._suspects.check_spikes(name, values)

        if self._assay.log and (self._table.holds_logarithms(name) or _NAMED_AS_LOG.search(name)):
            self._notes.warn(
                "NAMES: the values seem to be logarithms already, as NPX is, and are logged again. Leave out log "
                "(--log).",
                name,
            )

        codes = self._set_aside_not_run(name, values, codes)
        blank = np.isnan(values) & (codes == EXACT)
        if self._assay.nondetect not in (None, "none"):
            values, codes = self._mark_nondetects(name, values, codes, blank)
        elif censoring is not None and blank.any():
            raise self._no_value(name, blank, censoring)
        codes = codes + np.int8(UNMEASURED) * (blank & (codes == EXACT)).view(np.int8)

        values, codes = self._apply_limits(name, values, codes)
        if np.count_nonzero(unknown := np.isnan(values) & (codes != UNMEASURED)):
            if censoring is not None and self._assay.nondetect in (None, "none"):
                unwritten = unknown & (self._table.read(name).marks == EXACT)
                if unwritten.any():
                    raise self._no_value(name, unwritten, censoring)
            values = self._infer_limits(name, values, codes, unknown)
        if self._assay.nondetect is None and censoring is None:
            self._suspects.check_nondetects(name, values, codes, blank if people is not None else None)
        return values, codes

    def _set_aside_not_run(self, name: str, values: Values, codes: Codes) -> Codes:
        """Where blanks stand for non-detects, a batch that has nothing but blanks was not run."""
        column = own_setting(self._assay, "batch", name)
        if column is None:
            return codes
        if self._table.marks_blanks_as_nondetects(name):
            blank = np.isnan(values) & (codes == BELOW)
        elif self._assay.nondetect == "blank":
            blank = np.isnan(values) & (codes == EXACT)
        else:
            return codes
        levels, batch = self._batches(column)
        reported = ~blank & (codes != UNMEASURED)
        not_run = blank & (batch >= 0) & ~np.isin(batch, batch[reported])
        if not_run.any():
            empty = listing(levels[i] for i in np.unique(batch[not_run]))
            self._notes.add(
                f"NAMES: there is no value at all where {column!r} is {empty}, so those people are unmeasured.", name
            )
        return np.where(not_run, np.int8(UNMEASURED), codes)

    def _no_value(self, name: str, rows: Rows, censoring: str) -> DataError:
        return DataError(
            f"{self._table.where(name, rows)} is blank, but {censoring!r} says that the person was assayed. Give "
            "the value, or the limit if it is censored, or use the code 3 for unmeasured.",
            "missing_value",
        )

    def _read_codes(self, column: str) -> Values:
        codes, marks = self._table.read(column)
        unknown = ~(np.isnan(codes) | np.isin(codes, range(4))) | ~np.isin(marks, (EXACT, UNMEASURED))
        if unknown.any():
            found = listing(dict.fromkeys(map(cells.clean, self._table.series(column)[unknown])))
            where = self._table.where(column, unknown)
            raise DataError(f"{where} holds the unknown code {found}. {_CODES}", "unknown_code")
        return codes

    def _read_assayed(self, column: str) -> Rows:
        levels, position = self._table.labels(column)
        answers = [_ANSWERS.get(cells.folded(level).removesuffix(".0")) for level in levels]
        if (unknown := np.array([*(answer is None for answer in answers), False])[position]).any():
            raise DataError(
                f"{self._table.where(column, unknown)} holds {self._table.show(column, unknown)}. To say who was "
                "assayed, use 1 and 0, true and false, or yes and no; a blank is no.",
                "unknown_code",
            )
        return np.array([*answers, False])[position]

    def _apply_codes(self, name: str, column: str, values: Values, marks: Codes) -> Codes:
        given = self._codes(column)
        uncoded = np.isnan(given) & (marks == EXACT)
        if (unexplained := uncoded & ~np.isnan(values)).any():
            where = self._table.where(column, unexplained)
            raise DataError(f"{where} has no code, though {name!r} has a value. {_CODES}", "unknown_code")
        if (opposed := ((marks == BELOW) & (given == ABOVE)) | ((marks == ABOVE) & (given == BELOW))).any():
            where, cell = self._table.where(name, opposed), self._table.show(name, opposed)
            raise DataError(f"{where} holds {cell}, but {column!r} says the opposite. {_CODES}", "unknown_code")
        unmeasured = uncoded | (given == UNMEASURED)
        return np.where(unmeasured, UNMEASURED, np.where(marks == EXACT, given, marks)).astype(np.int8)

    def _mark_nondetects(self, name: str, values: Values, codes: Codes, blank: Rows) -> tuple[Values, Codes]:
        """They become values below the limit. The limit is NaN, to be found later, unless it is the minimum."""
        how, exact = self._assay.nondetect, (codes == EXACT) & ~blank
        has_lower = ~np.isnan(self._limit(name, "lower", codes))
        if how == "minimum":
            found = exact & (values == self._extreme(name, values, exact, exact, np.fmin))
            values = np.where(found & has_lower, np.nan, values)
        else:
            found = blank if how == "blank" else exact & (values == 0)
            if how == "zero" and found.any() and (negative := exact & (values < 0) & ~has_lower).any():
                raise DataError(
                    f"{self._table.where(name, negative)} is negative, so zero is not below every detected value. "
                    "Give the limit with lower (--lower), or declare a missing-value code (--missing-codes).",
                    "bad_limits",
                )
            values = np.where(found, np.nan, values)
        return values, np.where(found, np.int8(BELOW), codes)

    def _limit(self, name: str, field: str, codes: Codes) -> Values | float:
        """NaN is no limit: it fails every comparison."""
        limit = own_setting(self._assay, field, name)
        if not isinstance(limit, str):
            return math.nan if limit is None or limit == (-math.inf if field == "lower" else math.inf) else float(limit)
        values = self._table.numbers(limit, ignore=codes == UNMEASURED, infinite=True)
        return np.where(values == (-np.inf if field == "lower" else np.inf), np.nan, values)

    def _apply_limits(self, name: str, values: Values, codes: Codes) -> tuple[Values, Codes]:
        limits = {field: own_setting(self._assay, field, name) for field in ("lower", "upper")}
        if limits["lower"] is None and limits["upper"] is None:
            return values, codes
        lower, upper = (self._limit(name, field, codes) for field in limits)
        for column, limit in zip(limits.values(), (lower, upper), strict=True):
            if isinstance(column, str) and (np.isnan(limit) & (codes == EXACT)).any():
                self._notes.add("Some assayed people have no limit in NAMES, so it does not censor them.", column)
        concerned = (codes == BELOW) | (codes == ABOVE)
        if limits["lower"] is not None:
            concerned |= values <= lower + _ROUNDING * np.abs(lower)
        if limits["upper"] is not None:
            concerned |= values >= upper - _ROUNDING * np.abs(upper)
            concerned |= np.greater_equal(lower, upper) & (codes != UNMEASURED)
        rows = concerned.nonzero()[0]  # usually few, so the rest of the work is on them alone
        own, marks, lower, upper = values[rows], codes[rows], _at(lower, rows), _at(upper, rows)
        exact, crossed = marks == EXACT, np.full(len(rows), np.greater_equal(lower, upper))
        for near, limit in [((lower < own) & exact, lower), ((own < upper) & exact, upper)]:
            if np.count_nonzero(near) >= 2:
                self._snap(name, own, near, limit, np.ptp(values[codes == EXACT]))
        below, above = (marks == BELOW) | (exact & (own <= lower)), (marks == ABOVE) | (exact & (own >= upper))
        for code, beyond, limit, other, pick in [
            (ABOVE, above, upper, lower, np.fmin),
            (BELOW, below, lower, upper, np.fmax),
        ]:
            if np.count_nonzero(beyond):
                moved = pick(own, limit)
                crossed |= beyond & ((own >= other if code == BELOW else own <= other) | np.isinf(moved))
                own, marks[beyond] = np.where(beyond, moved, own), code
        if np.count_nonzero(crossed := crossed & (marks != UNMEASURED)):
            raise DataError(
                f"{self._table.where(name, np.isin(np.arange(len(codes)), rows[crossed]))} has a lower limit that is "
                f"infinite or not below its upper limit (lower={limits['lower']!r}, upper={limits['upper']!r}). "
                "Correct the limits; are they swapped?",
                "bad_limits",
            )
        values, codes = values.copy(), codes.copy()
        values[rows], codes[rows] = own, marks
        return values, codes

    def _snap(self, name: str, values: Values, inside: Rows, limit: Values | float, spread: float) -> None:
        """Values that were set to a limit and then rounded, to single precision say, are put back on it, in place."""
        # The spread of the exact values is about six standard deviations
        near = inside & (np.abs(values - limit) <= _ROUNDING * np.minimum(np.abs(limit), 100 * spread / 6))
        if np.count_nonzero(near) <= np.unique(values[near]).size <= 2:  # a value or two may lie there by chance
            return
        self._notes.add("NAMES: values that differ from a limit only by rounding are censored at it.", name)
        np.copyto(values, limit, where=near)

    def _infer_limits(self, name: str, values: Values, codes: Codes, unknown: Rows) -> Values:
        """A limit that nothing gives is the most extreme detected value on its side."""
        exact, within = codes == EXACT, " of its batch" * (own_setting(self._assay, "batch", name) is not None)
        if not exact.any():
            return np.where(unknown, 1.0, values)  # any will do: no pair is fitted without exact values
        for code, pick, which in [(BELOW, np.fmin, "smallest"), (ABOVE, np.fmax, "largest")]:
            if (rows := unknown & (codes == code)).any():
                values = np.where(rows, self._extreme(name, values, exact, rows, pick), values)
                self._notes.add(f"NAMES: a limit that is not given is the {which} detected value{within}.", name)
        return values

    def _extreme(self, name: str, values: Values, exact: Rows, needed: Rows, pick: np.ufunc) -> Values | float:
        """The least or greatest exact value, within each person's batch if there are batches."""
        column = own_setting(self._assay, "batch", name)
        if column is None:
            return pick.reduce(values[exact], initial=np.nan)
        levels, batch = self._batches(column)
        if (lost := (needed | exact) & (batch < 0)).any():
            raise DataError(
                f"{self._table.where(column, lost)} is blank, though {name!r} was assayed. Give the batch.",
                "missing_value",
            )
        extremes = np.full(len(levels) + 1, np.nan)
        pick.at(extremes, batch[exact], values[exact])
        if np.isnan(extremes[batch[needed]]).any():
            self._notes.warn("NAMES: a batch has no detected value, so it takes the widest of the other limits.", name)
            widest = (np.fmax if pick is np.fmin else np.fmin).reduce(extremes)
            extremes = np.where(np.isnan(extremes), widest, extremes)
        return extremes[batch]


def _at(limit: Values | float, rows: Int[np.ndarray, " some"]) -> Values | float:
    return limit[rows] if isinstance(limit, np.ndarray) else limit
