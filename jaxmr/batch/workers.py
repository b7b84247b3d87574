"""Who solves the chunks on this machine: threads, which take the local devices in turn."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from itertools import count
from typing import Any, Protocol

import jax
from threadpoolctl import ThreadpoolController

from jaxmr.batch.block import Slab
from jaxmr.batch.chunk import Task, solve_chunk
from jaxmr.batch.parts import Part
from jaxmr.batch.turns import taking


class Workers(Protocol):
    @property
    def slots(self) -> int:
        """How many tasks keep them all busy."""

    def share(self, slab: Slab | None, in_turns: bool = False) -> None:
        """For the tasks that follow. None may be running. `in_turns` says that their Python steps are all short."""

    def reading(self) -> AbstractContextManager[None]:
        """Around the reading of a task's columns."""

    def submit(self, task: Task, alone: bool) -> Future[Part]:
        """`alone` says that there is no other task to run beside it."""

    def close(self) -> None: ...


class Threads:
    def __init__(self, threads: int | None) -> None:
        self._devices, self._turn, self._stop = local_devices(), count(), threading.Event()
        busy = max(_cores(), len(self._devices))
        self._threads = threads or busy + (busy > 1)  # one more prepares its kernel while the others' run
        self._pool, self.slots = ThreadPoolExecutor(self._threads, "jaxmr"), self._threads + 1
        self._slab: Slab | None = None
        self._python: threading.Lock | None = None

    def share(self, slab: Slab | None, in_turns: bool = False) -> None:
        self._slab, self._python = slab, threading.Lock() if in_turns else None

    def reading(self) -> AbstractContextManager[None]:
        return taking(self._python)

    def submit(self, task: Task, alone: bool) -> Future[Part]:
        device = self._devices[next(self._turn) % len(self._devices)]
        if self._threads > 1 and not alone:
            return self._pool.submit(self._solve, device, self._slab, task)
        future = Future[Part]()
        future.set_result(solve_on(device, self._slab, task))
        return future

    def close(self) -> None:
        self._stop.set()
        self._pool.shutdown(cancel_futures=True)

    def _solve(self, device: Any, slab: Slab | None, task: Task) -> Part:
        with taking(self._python):
            return solve_on(device, slab, task, self._check)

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
