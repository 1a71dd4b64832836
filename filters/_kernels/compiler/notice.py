"""Tells whoever waits for a compile, once in a process."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

_CACHED = "Compiling the solver for this kind of work. That takes some seconds, and happens once."
_NOT_CACHED = "Compiling the solver. For that to happen only once, set NUMBA_CACHE_DIR to a writable folder."
_SAID = threading.Lock()  # taken by the first to speak, and never released
_MESSENGER = ContextVar[Callable[[bool], None] | None]("messenger", default=None)


def announce_compile(cached: bool) -> None:
    """`cached` is whether the result can be kept for later processes."""
    if messenger := _MESSENGER.get():
        messenger(cached)
    elif _SAID.acquire(blocking=False):
        with suppress(AttributeError, OSError, ValueError):  # there may be no stream, or a closed one
            sys.stderr.write(f"{_CACHED if cached else _NOT_CACHED}\n")
            sys.stderr.flush()


@contextmanager
def announcing_through(messenger: Callable[[bool], None]) -> Iterator[None]:
    """For a thread that works for someone in another process."""
    before = _MESSENGER.set(messenger)
    try:
        yield
    finally:
        _MESSENGER.reset(before)
