"""A worker's task: summarise a chunk's pairs, screen them, and solve them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxmr.batch.aside import Asides
from jaxmr.batch.block import Block, Index, Slab
from jaxmr.batch.diagnostics import diagnose
from jaxmr.batch.fitted import Fitted
from jaxmr.batch.imputation import impute
from jaxmr.batch.parts import Part
from jaxmr.batch.screen import check_sandwich, doubtful, examine
from jaxmr.batch.solving import block_to_solve, solve_pairs
from jaxmr.batch.tally import Tally
from jaxmr.cohort.columns import Exposure, Instrument
from jaxmr.cohort.notes import Notes
from jaxmr.errors import DataError
from jaxmr.exposure.solved import Output, Settings
from jaxmr.mr.pairs import Pairs


class Job(NamedTuple):
    """What is asked of every pair."""

    settings: Settings
    methods: tuple[str, ...]
    seed: int
    diagnostics: bool
    per_instrument: bool


class Read(NamedTuple):
    exposure: Exposure
    instruments: list[Instrument]
    remark: str


class Task(NamedTuple):
    job: Job
    rows: Index  # among the scan's pairs
    pairs: Pairs  # those rows, sorted by exposure, with their own columns alone
    exposures: list[Read | DataError]
    outcomes: list[int | DataError]  # positions in the slab
    family: str
    width: int
    lanes: int


def solve_chunk(slab: Slab | None, task: Task, between_batches: Callable[[], object] = bool) -> Part:
    """There is no slab if none of its outcomes could be read. `between_batches` may raise, to stop the work."""
    job, pairs, notes = task.job, task.pairs, Notes()
    tallies = [Tally(pairs, diagnostics=job.diagnostics, per_instrument=job.per_instrument) for _ in job.methods]
    readable = np.ones(len(pairs), bool)
    columns_read: list[Sequence[object]] = [task.exposures, task.outcomes]
    for found, column_of in zip(columns_read, (pairs.exposure_of, pairs.outcome_of), strict=True):
        for i, error in enumerate(found):
            if isinstance(error, DataError):
                readable[column_of == i] = False
                for tally in tallies:
                    tally.fail(np.flatnonzero(column_of == i), error)
    if slab and (rows := np.flatnonzero(readable)).size:
        block, e, o, remarks = _summarize(slab, task, rows)
        block.sampling = replace(block.sampling, notes=notes)
        for method, tally in zip(job.methods, tallies, strict=True):
            tally.set(rows, {"message": np.array(remarks, object)[e]})
            _solve(block, e, o, rows, task, method, tally, between_batches)
    each = [tally.finish(task.family, method) for method, tally in zip(job.methods, tallies, strict=True)]
    columns = {name: np.stack([one[name] for one in each], axis=1) for name in each[0]}
    return Part(task.rows, columns, tallies[0].instruments(task.rows), notes.entries())


def _summarize(slab: Slab, task: Task, rows: Index) -> tuple[Block, Index, Index, tuple[str, ...]]:
    used, e = np.unique(task.pairs.exposure_of[rows], return_inverse=True)
    exposures, instruments, remarks = zip(*(task.exposures[i] for i in used), strict=True)
    o = np.array([position if isinstance(position, int) else -1 for position in task.outcomes])
    o = o[task.pairs.outcome_of[rows]]
    if 2 * len(wanted := np.unique(o)) < len(slab.outcomes.columns):
        slab, o = Slab(slab.design, slab.sampling, [slab.outcomes.columns[i] for i in wanted]), wanted.searchsorted(o)
    return Block(slab, exposures, instruments, task.width), e, o, remarks


def _solve(
    observed: Block, e: Index, o: Index, rows: Index, task: Task, method: str, tally: Tally, check: Callable[[], object]
) -> None:
    job, block, imputes = task.job, block_to_solve(observed, method), method == "multiple_imputation"
    output = Output(linear=job.diagnostics or imputes)
    tally.begin(rows, observed if imputes else block, e, o)
    sound, asides = _screen(block, e, o, rows, tally)
    rows, done = rows[sound], []
    for chosen, batch, problems in solve_pairs(block, e[sound], o[sound], asides, job.settings, output, task.lanes):
        check()
        if imputes:
            batch = impute(observed, batch, job.settings, output, job.seed)
        elif job.diagnostics:
            tally.set(rows[chosen], diagnose(batch, problems))
        done.append((rows[chosen], batch))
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
