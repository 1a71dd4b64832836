"""Holds BLAS to one thread while our tasks run, in a process that may have other work afterwards."""

import functools
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import scipy.linalg  # noqa: F401  (It brings a BLAS of its own, and only one that is loaded can be limited.)
import threadpoolctl


class _ProcessLimit:
    """Set by the first of the tasks that overlap, and lifted by the last."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._tasks = 0
        self._limited: threadpoolctl.ThreadpoolController | None = None
        self._limits = ExitStack()
        # threadpoolctl lets only the thread that has limited OpenBLAS lift the limit, and silently ignores others.
        self._owner = ThreadPoolExecutor(1, thread_name_prefix="odesweep-blas")

    @contextmanager
    def held(self, libraries: threadpoolctl.ThreadpoolController) -> Iterator[None]:
        with self._lock:
            if libraries is not self._limited:
                self._owner.submit(self._set, libraries).result()
            self._tasks += 1
        try:
            yield
        finally:
            with self._lock:
                self._tasks -= 1
                if not self._tasks:
                    self._limited = None
                    self._owner.submit(self._limits.close).result()

    def _set(self, libraries: threadpoolctl.ThreadpoolController) -> None:
        if hasattr(threadpoolctl.OpenBLASController, "clear_controlling_thread"):
            threadpoolctl.OpenBLASController.clear_controlling_thread(force=True)
        self._limits.enter_context(libraries.limit(limits=1))
        self._limited = libraries


_PROCESS_LIMIT = _ProcessLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    libraries = _libraries(len(sys.modules))
    # Some libraries have a limit for the process, and others one for each thread.
    with _PROCESS_LIMIT.held(libraries), libraries.limit(limits=1):
        yield


@functools.lru_cache(maxsize=1)
def _libraries(n_modules: int) -> threadpoolctl.ThreadpoolController:
    """The search takes milliseconds, so it is repeated only when something has been imported."""
    return threadpoolctl.ThreadpoolController()
