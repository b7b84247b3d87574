"""A stage of a scan whose workers read their own exposures and instruments from the files.

A column that is only in the caller's memory, such as a variant decoded from a genotype file, goes with its task. What
the workers find is taken in the order of the chunks, so the notes are those of a scan in one process.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

from jaxmr.cohort.exposure_reader import ExposureReader, Findings, ReadingRules
from jaxmr.cohort.notes import Notes
from jaxmr.cohort.table import Carried, PortableTable
from jaxmr.errors import FileOutOfReach
from jaxmr.mr.analysis import Analysis
from jaxmr.mr.chunk import Chunk, SharedOutcomes
from jaxmr.mr.pairs import Instrumented
from jaxmr.mr.plan import GroupPlan
from jaxmr.mr.reading import GroupReader, Outline
from jaxmr.runner.job import Lacks, Part, Reply

_OUT_OF_REACH = (
    "A worker cannot see NAMES as this process does, so this process read the columns, which limits a cluster's speed. "
    "Keep the file where every worker finds it under the same path."
)


class SharedFiles(NamedTuple):
    outcomes: SharedOutcomes | None
    table: PortableTable
    rules: ReadingRules


@dataclass(frozen=True)
class ReadChunk:
    chunk: Chunk

    def solve(self, shared: SharedFiles, stop_if_cancelled: Callable[[], object]) -> Part:
        return self.chunk.solve(shared.outcomes, stop_if_cancelled)


@dataclass(frozen=True)
class UnreadChunk:
    outline: Outline  # with something to solve
    carried: Carried

    def solve(self, shared: SharedFiles, stop_if_cancelled: Callable[[], object]) -> Reply:
        try:
            reader = ExposureReader(shared.table.open(self.carried), shared.rules, Notes())
            chunk = cast(Chunk, self.outline.read(reader))
        except FileOutOfReach as error:
            return Reply(None, str(error))
        return Reply(chunk.solve(shared.outcomes, stop_if_cancelled), reader.findings())


class DelegatingReader:
    """See `runner.job.DelegatingStage`."""

    has_short_steps = False

    def __init__(
        self, analysis: Analysis, plan: GroupPlan, lacks: Lacks, unread: set[int], table: PortableTable
    ) -> None:
        self.n_chunks = len(plan.chunks)
        self.most_in_flight = self.n_chunks  # the caller holds few of their columns, and a worker one chunk a thread
        self._group = GroupReader(analysis, plan, lacks, unread)
        self._cohort = analysis.cohort
        self._table = table
        self._workers_see_files = True
        self._to_read: dict[int, dict[int, Instrumented]] = {}  # by chunk, which may be asked for twice
        self._waiting: dict[int, Findings] = {}  # for those of earlier chunks
        self._n_absorbed = 0

    def read_shared(self) -> SharedFiles:
        return SharedFiles(self._group.read_shared(), self._table, self._cohort.reader.rules)

    def read_task(self, chunk: int) -> ReadChunk | UnreadChunk | None:
        own = self._cohort.reader
        outline = self._group.outline(chunk)
        to_read = self._to_read.setdefault(chunk, outline.to_read)
        outline = outline._replace(to_read=to_read)
        if outline.make_chunk and self._workers_see_files:
            names = [name for item in to_read.values() for name in own.columns_behind(item.exposure, item.variants)]
            return UnreadChunk(outline, self._table.carry(self._cohort.table, names))
        reader = ExposureReader(self._cohort.table, own.rules, Notes())
        task = outline.read(reader)
        self._absorb_in_order(chunk, reader.findings())
        return ReadChunk(task) if task else None

    def hear(self, chunk: int, reply: Reply) -> None:
        if reply.part is None:
            self._workers_see_files = False
            self._cohort.notes.add(_OUT_OF_REACH, reply.findings)
        else:
            self._absorb_in_order(chunk, reply.findings)

    def _absorb_in_order(self, chunk: int, findings: Findings) -> None:
        self._waiting[chunk] = findings
        while self._n_absorbed in self._waiting:
            self._cohort.reader.absorb(self._waiting.pop(self._n_absorbed))
            self._n_absorbed += 1
