"""Patterns that suggest an undeclared code: each draws a warning that names the option to settle it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmr.cohort.codes import BELOW
from jaxmr.cohort.measured import Measured
from jaxmr.cohort.notes import Notes

SENTINELS = (-9, -99, -999, -9999)
# UK Biobank's answers: do not know, prefer not to answer, none of the above, less than one
_BIOBANK_CODES = (-1, -3, -7, -10, -121, -818)
_FEW = 3  # a pattern needs this many cells,
_SHARE = 0.01  # and this share of the assayed
_SETTLE = "If they are non-detects, say so with nondetect={0!r} (--nondetect {0}); if not, with nondetect='none'."


class Blanks(NamedTuple):
    """What it takes to judge the blanks of some exposures by the others."""

    anyone: Bool[np.ndarray, " row"]  # who has some exposure
    measured: dict[str, int]  # for each exposure of which nothing else says who was assayed


class Suspects:
    def __init__(self, notes: Notes, n_rows: int) -> None:
        self._notes = notes
        self.blanks = Blanks(np.zeros(n_rows, bool), {})

    def check_spikes(self, name: str, values: Float[np.ndarray, " row"]) -> None:
        """For any column of numbers but a genotype."""
        least = np.fmin.reduce(values, initial=0)
        if least <= max(SENTINELS):
            self._check_sentinels(name, values)
        if least in _BIOBANK_CODES:
            self._check_biobank_codes(name, values)

    def _check_biobank_codes(self, name: str, values: Float[np.ndarray, " row"]) -> None:
        negative = values[values < 0]
        codes = np.unique(negative)[::-1]
        if not np.isin(codes, _BIOBANK_CODES).all() or codes[0] not in (-1, -3):
            return
        is_contrast = codes[-1] == -1 and np.nanmax(values) <= 1 and negative.size > 0.1 * values.size
        if not is_contrast:
            written = " ".join(f"{code:g}" for code in codes)
            self._notes.warn(
                f"NAMES: no value is negative but for {written}, read as numbers. UK Biobank writes -1 for 'do not "
                "know' and -3 for 'prefer not to answer'. If they mean missing, declare them with missing_codes "
                f"(--missing-codes {written}).",
                name,
            )

    def _check_sentinels(self, name: str, values: Float[np.ndarray, " row"]) -> None:
        for code in SENTINELS:
            count = np.count_nonzero(values == code)
            if count > 2 * np.count_nonzero((np.abs(values - code) <= 1) & (values != code)):
                self._notes.warn(
                    f"NAMES: there is a spike at {code}, which is read as a number. If it means missing, declare it "
                    f"with missing_codes=[{code}] (--missing-codes {code}).",
                    name,
                )

    def check_genotypes(self, name: str, values: Float[np.ndarray, " row"], counts_allele: bool) -> None:
        """For an instrument with values outside 0 to 2."""
        self._check_sentinels(name, values)
        stray = np.unique(values[(values < 0) | (values > 2)])
        coded = np.isin(stray, (-1, 9, 99)).all() and np.isin(values, (0, 1, 2, *stray)).all() and 2 in values
        if (counts_allele or coded) and not np.isin(stray, SENTINELS).all():
            self._notes.warn(
                f"NAMES: {stray[0]:g} is read as a dosage. If it means a missing call, declare it with "
                f"missing_codes=[{stray[0]:g}] (--missing-codes {stray[0]:g}).",
                name,
            )

    def check_nondetects(self, name: str, measured: Measured, blanks: int | None) -> None:
        """`blanks` counts those of people known to be assayed, if anything says who was."""
        exact = measured.exact
        self.blanks.anyone[:] |= measured.people.has
        if not np.count_nonzero(measured.codes == BELOW):  # else the non-detects are written some other way
            if blanks is None:
                self.blanks.measured[name] = len(measured.values)
            else:
                self._check_blanks(name, blanks, len(measured.values))
        if not exact.size:
            return
        least = exact.min()
        if least <= 0 and _is_spike(exact, 0.0, _SHARE):
            self._notes.warn(f"NAMES: many values are zero. {_SETTLE.format('zero')}", name)
        elif least not in SENTINELS and _is_spike(exact, least, 0):  # it may be one plate's
            self._notes.warn(f"NAMES: many values tie at the minimum. {_SETTLE.format('minimum')}", name)

    def absorb(self, blanks: Blanks) -> None:
        """Of exposures that were read elsewhere."""
        self.blanks.anyone[:] |= blanks.anyone
        self.blanks.measured.update(blanks.measured)

    def finish(self) -> None:
        """Call it once the exposures are read."""
        assayed = int(np.count_nonzero(self.blanks.anyone))
        for name, measured in self.blanks.measured.items():
            self._check_blanks(name, assayed - measured, measured)

    def _check_blanks(self, name: str, blanks: int, measured: int) -> None:
        if measured and blanks >= max(_FEW, _SHARE * (blanks + measured)):
            sentence = "NAMES: some people who seem to have been assayed have blanks, which are read as unmeasured."
            self._notes.warn(f"{sentence} {_SETTLE.format('blank')}", name)


def could_be_code(least: float) -> bool:
    """Whether `check_spikes` has anything to look for in a column with this minimum."""
    return least <= max(SENTINELS) or least in _BIOBANK_CODES


def _is_spike(exact: Float[np.ndarray, " row"], value: float, share: float) -> bool:
    """Whether `value` is common, and clearly more so than the values next to it, as mere rounding would not be."""
    count = int(np.count_nonzero(exact == value))
    if count < max(_FEW, share * exact.size):
        return False
    neighbours = np.max(exact[exact < value], initial=-np.inf), np.min(exact[exact > value], initial=np.inf)
    beside = max(int(np.count_nonzero(exact == neighbour)) for neighbour in neighbours)
    return count - beside > 2 * (count + beside) ** 0.5
