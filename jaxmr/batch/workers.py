"""Who solves the chunks on this machine: a thread for each core, taking the local devices in turn."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import count
from typing import Any, Protocol

import jax
from threadpoolctl import ThreadpoolController

from jaxmr.batch.block import Slab
from jaxmr.batch.chunk import Task, solve_chunk
from jaxmr.batch.parts import Part


class Workers(Protocol):
    @property
    def slots(self) -> int:
        """How many tasks keep them all busy."""

    def share(self, slab: Slab | None) -> None:
        """For the tasks that follow. None may be running."""

    def submit(self, task: Task, alone: bool) -> Future[Part]:
        """`alone` says that there is no other task to run beside it."""

    def close(self) -> None: ...


class Threads:
    def __init__(self, threads: int | None) -> None:
        self._devices, self._turn, self._stop = local_devices(), count(), threading.Event()
        self._threads = threads or max(_cores(), len(self._devices))
        self._pool, self.slots = ThreadPoolExecutor(self._threads, "jaxmr"), self._threads + 1
        self._slab: Slab | None = None

    def share(self, slab: Slab | None) -> None:
        self._slab = slab

    def submit(self, task: Task, alone: bool) -> Future[Part]:
        device = self._devices[next(self._turn) % len(self._devices)]
        if self._threads > 1 and not alone:
            return self._pool.submit(solve_on, device, self._slab, task, self._check)
        future = Future[Part]()
        future.set_result(solve_on(device, self._slab, task))
        return future

    def close(self) -> None:
        self._stop.set()
        self._pool.shutdown(cancel_futures=True)

    def _check(self) -> None:
        if self._stop.is_set():
            raise CancelledError


def solve_on(device: Any, slab: Slab | None, task: Task, between_batches: Callable[[], object] = bool) -> Part:
    if device is None:
        return solve_chunk(slab, task, between_batches)
    with jax.default_device(device):
        return solve_chunk(slab, task, between_batches)


def local_devices() -> list[Any]:
    """Only the user's default, if there is one. None stands for the only device, whose kernels `fit` shares."""
    if (chosen := jax.config.jax_default_device) is not None:  # type: ignore[attr-defined]
        return [chosen]
    return [None, *jax.local_devices()[1:]]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def serial_blas() -> Iterator[None]:
    """The chunks use the cores. This also keeps every bit of the results the same for any number of them."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


_libraries = cache(ThreadpoolController)
