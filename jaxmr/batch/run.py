"""The course of a scan: read a block of columns, summarise it, screen its pairs, and solve them."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Int

from jaxmr.batch.aside import Asides
from jaxmr.batch.block import Block, Index, Outcomes
from jaxmr.batch.diagnostics import diagnose
from jaxmr.batch.fitted import Fitted
from jaxmr.batch.imputation import impute
from jaxmr.batch.pairs import Pairs
from jaxmr.batch.request import Request
from jaxmr.batch.screen import check_sandwich, doubtful, examine
from jaxmr.batch.solving import block_to_solve, solve_pairs
from jaxmr.batch.tally import Tally
from jaxmr.cohort.cohort import Cohort
from jaxmr.cohort.columns import Exposure, Instrument, Outcome
from jaxmr.errors import DataError
from jaxmr.exposure.solved import Output

_BLOCK_DOUBLES = 2**23  # in the columns of a block's exposures, in those of its outcomes, and in its Grams
_MOST_OUTCOMES = 128

Read = TypeVar("Read")


def run(cohort: Cohort, request: Request, tally: Tally) -> None:
    """Fill in every row of `tally`."""
    pairs = tally.pairs
    widths = _widths(pairs)
    per_slab = int(np.clip(_BLOCK_DOUBLES // cohort.n, 1, _MOST_OUTCOMES))
    is_binary = np.array([cohort.families[name] == "binomial" for name in pairs.outcomes])[pairs.outcome_of]
    families = (np.flatnonzero(is_binary == binary) for binary in np.unique(is_binary))
    for slab in (slab for rows in families for slab in _split(rows, pairs.outcome_of, per_slab)):
        outcomes = _read(slab, pairs.outcome_of, lambda i: cohort.outcome(pairs.outcomes[i]), tally)
        slab = slab[np.isin(pairs.outcome_of[slab], list(outcomes))]
        for width in np.unique(widths[pairs.exposure_of[slab]]).tolist():
            rows = slab[widths[pairs.exposure_of[slab]] == width]
            grams = len(outcomes) * (width + len(cohort.design.names) + 2) ** 2
            per_block = max(1, _BLOCK_DOUBLES // max(grams, cohort.n * (width + 2)))
            for part in _split(rows, pairs.exposure_of, per_block):
                _run_block(cohort, request, tally, part, outcomes, width)


def _widths(pairs: Pairs) -> Int[np.ndarray, " exposure"]:
    """Each exposure's instrument columns. Counts of 0, 1, 2 to 8, 9 to 32 and so on share a compiled shape."""
    k = np.array([item.n_instruments for item in pairs.exposures])
    group = np.searchsorted([0, 1, *(2 * 4 ** np.arange(1, 12))], k)
    widest = np.zeros(group.max() + 1, int)
    np.maximum.at(widest, group, k)
    return widest[group]


def _split(rows: Index, column_of: Index, size: int) -> Iterator[Index]:
    """The rows in parts that use at most `size` columns each."""
    part = np.unique(column_of[rows], return_inverse=True)[1] // size
    yield from np.split(rows[np.argsort(part, kind="stable")], np.cumsum(np.bincount(part))[:-1])


def _read(rows: Index, column_of: Index, read: Callable[[int], Read], tally: Tally) -> dict[int, Read]:
    """The columns that these rows use, in order. One that cannot be read fails its rows."""
    found = {}
    for column in np.unique(column_of[rows]).tolist():
        try:
            found[column] = read(column)
        except DataError as error:
            tally.fail(rows[column_of[rows] == column], error)
    return found


def _run_block(
    cohort: Cohort, request: Request, tally: Tally, rows: Index, outcomes: dict[int, Outcome], width: int
) -> None:
    pairs, instruments_of = tally.pairs, cache(cohort.instruments)

    def read(i: int) -> tuple[Exposure, list[Instrument], str]:
        name, variants = pairs.exposures[i]
        return cohort.exposure(name), *instruments_of(variants)

    found = _read(rows, pairs.exposure_of, read, tally)
    rows = rows[np.isin(pairs.exposure_of[rows], list(found))]
    if not rows.size:
        return
    e = np.searchsorted(list(found), pairs.exposure_of[rows])
    used, o = np.unique(pairs.outcome_of[rows], return_inverse=True)
    exposures, instruments, remarks = zip(*found.values(), strict=True)
    stacked = Outcomes.stack([outcomes[i] for i in used])
    observed = Block(cohort.design, cohort.sampling, exposures, instruments, stacked, width)
    block, settings, output = (
        block_to_solve(observed, request),
        request.settings,
        Output(linear=tally.diagnostics or request.imputes),
    )
    tally.begin(rows, observed if request.imputes else block, e, o)
    tally.set(rows, {"message": np.array(remarks, object)[e]})
    sound, asides = _screen(block, e, o, rows, tally)
    rows, done = rows[sound], []
    for chosen, batch, problems in solve_pairs(block, e[sound], o[sound], asides, settings, output):
        if request.imputes:
            batch = impute(observed, batch, settings, output, request.seed)
        elif tally.diagnostics:
            tally.set(rows[chosen], diagnose(batch, problems))
        done.append((rows[chosen], batch))
        tally.advance(len(chosen))
    if done:
        tally.record(np.concatenate([part for part, _ in done]), Fitted.join([batch for _, batch in done]))


def _screen(block: Block, e: Index, o: Index, rows: Index, tally: Tally) -> tuple[Bool[np.ndarray, " pair"], Asides]:
    """Which pairs can be fitted, and what they set aside."""
    sound, asides, doubt = np.ones(len(rows), bool), {}, doubtful(block, e, o)
    for i in np.flatnonzero(doubt | block.sampling.robust):
        try:
            if doubt[i] and (aside := examine(block, e[i], o[i])):
                asides[e[i], o[i]] = aside
                tally.remark(rows[i], aside.message)
            tally.remark(rows[i], check_sandwich(block, e[i], o[i]))
        except DataError as error:
            sound[i] = False
            tally.fail(rows[[i]], error)
    return sound, asides
