"""Runs a function in a second process, since Numba compiles one thing at a time in each.

It is a new interpreter: a fork is unsafe among threads, and `multiprocessing` would run the user's script again.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress


@contextmanager
def running(work: Callable[[], object], **environment: str) -> Iterator[Callable[[], object]]:
    """Yields a function that waits for the end of the process. Leaving stops it. It may fail, and says nothing."""
    request, process = pickle.dumps(work), _start(environment)
    if process is None:
        yield lambda: None
        return
    with process:
        try:
            assert process.stdin
            with suppress(OSError):
                process.stdin.write(request)
            yield process.wait
        finally:
            process.kill()
            process.wait()


def _start(environment: dict[str, str]) -> subprocess.Popen[bytes] | None:
    if not sys.executable or getattr(sys, "frozen", False):  # a frozen executable is the application itself
        return None
    try:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=os.environ | environment | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
    except OSError:
        return None


def _end_with_parent() -> None:
    """However the parent ends, its end of the pipe closes."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    given = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    given()
    os._exit(0)  # the parent is waiting, and there is nothing to tidy
