"""The course of a scan: this thread reads the columns, in a fixed order, and workers solve the chunks."""

from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import cache
from typing import Any, TypeVar

from jaxmr.batch.block import Slab
from jaxmr.batch.chunk import Job, Read, Task
from jaxmr.batch.parts import Part, Parts
from jaxmr.batch.plan import SlabPlan, plan
from jaxmr.batch.workers import Workers
from jaxmr.cohort.cohort import Cohort
from jaxmr.cohort.columns import Outcome
from jaxmr.errors import DataError, UnreadableFile
from jaxmr.mr.pairs import Instrumented, Pairs

Found = TypeVar("Found")

_SHORT = 20_000  # people


def run(
    cohort: Cohort,
    pairs: Pairs,
    job: Job,
    memory: int,
    workers: Workers,
    parts: Parts,
    advance: Callable[[int], object],
) -> None:
    """Solve the pairs that `parts` lacks. The others' columns are still read once, so that the notes are the same."""
    slow = (
        cohort.sampling.robust or job.diagnostics or job.settings.solver == "em" or "multiple_imputation" in job.methods
    )
    slabs, lanes = plan(pairs, cohort, memory, slow)
    unread, pending = dict.fromkeys(range(len(pairs.exposures)), True), set[Future[Part]]()

    def collect(most: int) -> None:
        """Take what is finished, and wait until at most so many tasks are left."""
        while finished := wait(pending, None if len(pending) > most else 0, FIRST_COMPLETED).done:
            for future in finished:
                pending.remove(future)
                parts.add(part := future.result())
                advance(len(part.rows))

    for slab in slabs:
        family = cohort.families[pairs.outcomes[slab.outcomes[0]]]
        in_turns = family == "gaussian" and not slow and cohort.n <= _SHORT
        positions = _share_outcomes(cohort, pairs, slab, workers, parts, in_turns)
        for chunk in slab.chunks:
            collect(min(workers.slots, slab.in_flight) - 1)
            with workers.reading():
                rows, instruments_of = chunk.rows[parts.lacks(chunk.rows)], cache(cohort.instruments)
                own, exposures, outcomes = pairs.take(rows)
                needed, found = set(exposures), {}
                for i in dict.fromkeys(pairs.exposure_of[chunk.rows].tolist()):
                    if unread.pop(i, False) or i in needed:
                        found[i] = _attempt(_read, cohort, pairs.exposures[i], instruments_of)
            if rows.size:
                columns = [found[i] for i in exposures], [positions[i] for i in outcomes]
                task = Task(job, rows, own, *columns, family, chunk.width, lanes)
                pending.add(workers.submit(task, alone=len(slab.chunks) == 1))
        collect(0)


def _share_outcomes(
    cohort: Cohort, pairs: Pairs, slab: SlabPlan, workers: Workers, parts: Parts, in_turns: bool
) -> dict[int, int | DataError]:
    """Give the slab to the workers. Return each outcome's position in it, or why it is not there."""
    workers.share(None)  # so that two are never held
    positions: dict[int, int | DataError] = {}
    columns: list[Outcome] = []
    for i in slab.outcomes.tolist():
        found = _attempt(cohort.outcome, pairs.outcomes[i])
        if isinstance(found, DataError):
            positions[i] = found
        else:
            positions[i] = len(columns)
            columns.append(found)
    if columns and any(parts.lacks(chunk.rows).any() for chunk in slab.chunks):
        workers.share(Slab(cohort.design, cohort.sampling, columns), in_turns)
    return positions


def _read(cohort: Cohort, item: Instrumented, instruments_of: Callable[..., Any]) -> Read:
    return Read(cohort.exposure(item.exposure), *instruments_of(item.variants))


def _attempt(read: Callable[..., Found], *arguments: Any) -> Found | DataError:
    """A bad column fails its own pairs, but a damaged file spoils them all."""
    try:
        return read(*arguments)
    except UnreadableFile:
        raise
    except DataError as error:
        return DataError(str(error), error.status)  # without the traceback, which holds the column
