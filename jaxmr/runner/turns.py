"""Threads that take turns at Python, and overlap only with compiled kernels.

NumPy gives up the interpreter's lock for every operation. On short columns, threads then spend as long handing it to
each other as they spend working.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_mine = threading.local()


@contextmanager
def taking(turn: "threading.Lock | None") -> Iterator[None]:
    """Without a lock, the thread runs freely."""
    if turn is None:
        yield
        return
    with turn:
        _mine.turn = turn
        try:
            yield
        finally:
            _mine.turn = None


@contextmanager
def giving_way() -> Iterator[None]:
    """Around work that needs no Python."""
    if (turn := getattr(_mine, "turn", None)) is None:
        yield
        return
    turn.release()
    try:
        yield
    finally:
        turn.acquire()
