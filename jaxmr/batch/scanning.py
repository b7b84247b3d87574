"""A whole scan, from its checked arguments to its tables."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmr.batch.chunk import Job
from jaxmr.batch.identity import Identity, identify
from jaxmr.batch.parts import Parts
from jaxmr.batch.per_instrument import per_instrument_frame
from jaxmr.batch.plan import as_bytes
from jaxmr.batch.request import Request
from jaxmr.batch.run import run
from jaxmr.batch.tally import as_frame, describe
from jaxmr.batch.workers import Threads, Workers, serial_blas
from jaxmr.checks import flag, one_of, whole
from jaxmr.errors import DataError
from jaxmr.mr.pairs import Pairs
from jaxmr.progress import progress_bar
from jaxmr.results.columns import TESTS
from jaxmr.results.pvalues import qvalues

MEMORY = "2GB"


@dataclass(frozen=True, kw_only=True)
class Options:
    """What a scan reports, and how it runs."""

    qvalue_test: str = "wald"
    diagnostics: bool = False
    per_instrument: bool = False
    progress: bool = False
    memory: int | str = MEMORY
    threads: int | None = None
    client: Any = None
    checkpoint: str | PathLike[str] | None = None
    scratch: Path | None = None  # an empty folder, to keep the rows out of memory where there is no checkpoint
    shard: tuple[int, int] | None = None  # which, from 1, of how many

    @classmethod
    def of(cls, arguments: dict[str, Any]) -> "Options":
        return cls(**{field.name: arguments[field.name] for field in fields(cls) if field.name in arguments})


@dataclass(frozen=True)
class Scanned:
    parts: Parts
    attrs: dict[str, Any]
    options: Options
    association: bool
    identity: Identity | None

    def tables(self, size: int | None = None) -> Iterator[tuple[pd.DataFrame, pd.DataFrame | None]]:
        """For `size` pairs at a time: a row for each; and if asked, a row for each with each of its instruments."""
        span, pvalues = self.parts.span, self.parts.pvalues
        adjusted = np.full_like(pvalues, np.nan) if self.options.shard else np.apply_along_axis(qvalues, 0, pvalues)
        for start in range(0, len(span), size := size or len(span)):
            columns, instruments = self.parts.window(span[start : start + size])
            columns["qvalue"] = adjusted[start : start + size].ravel()
            results = as_frame(columns, self.association, self.attrs)
            yield results, per_instrument_frame(results, instruments) if self.options.per_instrument else None

    def table(self) -> pd.DataFrame:
        ((results, by_instrument),) = self.tables()
        return results if by_instrument is None else by_instrument


def run_scan(table: Any, request: Request, pairs: Pairs, options: Options) -> Scanned:
    test, memory = one_of(options.qvalue_test, "qvalue_test", TESTS), as_bytes(options.memory)
    wanted = {name: flag(getattr(options, name), name) for name in ("diagnostics", "per_instrument")}
    job, span = Job(request.settings, request.methods, request.seed, **wanted), _span(len(pairs), options.shard)
    if request.imputes and (job.per_instrument or test != "wald"):
        raise DataError("Multiple imputation gives Wald's test alone, and no row for each instrument.")
    with closing(_workers(options)) as workers, serial_blas():
        cohort = request.open(table, pairs)
        if test == "lr" and cohort.sampling.robust:
            raise DataError("With the sandwich there is no likelihood-ratio test. Choose qvalue_test 'ar' or 'wald'.")
        stored = options.checkpoint is not None
        identity = identify(cohort, request, pairs, qvalue_test=test, **wanted) if stored or options.shard else None
        store = None
        if stored or options.scratch:
            from jaxmr.batch.checkpoint import Checkpoint  # late, because Parquet is slow to import

            store = Checkpoint(_folder(options), identity if stored else None)
        parts = Parts(span, len(job.methods), TESTS[test], store)
        resumed = [f"{parts.finished:,} of {len(span):,} pairs came from the checkpoint."] * bool(parts.finished)
        with progress_bar("pairs", len(span) - parts.finished, options.progress) as advance:
            run(cohort, pairs, job, memory, workers, parts, advance)
    for sentence, name in parts.notes:
        cohort.sampling.notes.add(sentence, name)
    attrs = describe(cohort, pairs, parts.conflicts, test)
    attrs["notes"] += [*resumed, *(store.notes if store else [])]
    return Scanned(parts, attrs, options, request.association, identity)


def _span(pairs: int, shard: tuple[int, int] | None) -> range:
    index, count = shard or (1, 1)
    if count > pairs:
        raise DataError(f"There are more shards, {count:,}, than pairs, {pairs:,}. Ask for fewer.")
    return range(pairs * (index - 1) // count, pairs * index // count)


def _folder(options: Options) -> Path:
    folder = options.scratch if options.checkpoint is None else options.checkpoint
    if not isinstance(folder, str | PathLike) or not str(folder):
        raise DataError(f"`checkpoint` must be the name of a folder, but it is {folder!r:.40}.")
    return Path(folder).expanduser()


def _workers(options: Options) -> Workers:
    if options.client is None:
        return Threads(None if options.threads is None else whole(options.threads, "threads", 1))
    if options.threads is not None:
        raise DataError("On a cluster, the workers' own settings give the threads. Leave out `threads` (--threads).")
    require_dask()
    from jaxmr.batch.cluster import Cluster

    return Cluster(options.client)


def require_dask() -> Any:
    try:
        import distributed
    except ImportError:
        raise DataError("A cluster needs Dask. Install it with: pip install 'jaxmr[cluster]'") from None
    return distributed
