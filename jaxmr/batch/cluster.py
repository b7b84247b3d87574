"""Chunks solved by the workers of a Dask cluster. Importing this module imports Dask."""

import pickle
import uuid
import warnings
from concurrent.futures import Future
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from itertools import count
from typing import Any

import distributed

from jaxmr import __version__
from jaxmr.batch.block import Slab
from jaxmr.batch.chunk import Task
from jaxmr.batch.parts import Part
from jaxmr.batch.workers import local_devices, serial_blas, solve_on
from jaxmr.errors import DataError

_TRIES = 3


class _Shared(distributed.WorkerPlugin):
    """The scheduler gives a plugin to each worker once, and also to one that joins later or is restarted."""

    def __init__(self, slab: Slab) -> None:
        self.slab = slab

    def setup(self, worker: Any) -> None:
        self.turn, self._limits = count(), ExitStack()
        self._limits.enter_context(serial_blas())

    def teardown(self, worker: Any) -> None:
        self._limits.close()


def _solve(version: str, shared: str | None, task: bytes) -> Part:
    if version != __version__:
        raise DataError(f"A worker has jaxmr {__version__}, but this is {version}. Install the same on every machine.")
    if shared is None:
        return solve_on(None, None, pickle.loads(task))
    plugin: Any = distributed.get_worker().plugins[shared]
    devices = local_devices()
    return solve_on(devices[next(plugin.turn) % len(devices)], plugin.slab, pickle.loads(task))


class Cluster:
    """The scheduler keeps a task's input until it is done, and gives it to another worker if one dies."""

    def __init__(self, client: Any) -> None:
        if not isinstance(client, distributed.Client) or client.asynchronous:
            raise DataError(f"`client` must be a dask.distributed.Client that is not asynchronous, not {client!r:.60}.")
        self._client, self._executor = client, client.get_executor(pure=False)
        self._shared: str | None = None

    @property
    def slots(self) -> int:
        return 2 * max(1, sum(self._client.nthreads().values()))

    def reading(self) -> AbstractContextManager[None]:
        return nullcontext()

    def share(self, slab: Slab | None, in_turns: bool = False) -> None:
        if self._shared:
            name, self._shared = self._shared, None
            with suppress(OSError):  # from a worker that died meanwhile, and has nothing left to free
                self._client.unregister_worker_plugin(name)
        if slab is None:
            return
        self._shared = f"jaxmr-{uuid.uuid4().hex}"
        for attempt in range(1, _TRIES + 1):
            try:
                self._client.register_plugin(_Shared(slab), name=self._shared)
                return
            except OSError:
                if attempt == _TRIES:
                    raise

    def submit(self, task: Task, alone: bool) -> Future[Part]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # As bytes, or Dask would search the task for futures, and rebuild it.
            return self._executor.submit(_solve, __version__, self._shared, pickle.dumps(task))

    def close(self) -> None:
        self._executor.shutdown(wait=False)
        if self._client.status == "running":
            self.share(None)
