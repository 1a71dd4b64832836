"""Exit statuses: 0 done, 1 something failed, 2 bad input."""

import io
import signal
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import NoReturn

from pipeline._messages.wording import printable

FAILED = 1
BAD_INPUT = 2
_ECHO_SECONDS = 0.5  # A signal that was sent twice comes again within milliseconds, or a little later under load.


class Signalled(BaseException):
    """Ctrl-C or SIGTERM. Not a KeyboardInterrupt, which Typer and Dask each handle in their own way."""

    def __init__(self, number: int) -> None:
        self.number = number


@contextmanager
def exit_status() -> Iterator[None]:
    """Turn what goes wrong into a message and a status, without a traceback."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A θ must not stop a run on a terminal that lacks it.
            stream.reconfigure(errors="replace")
    warnings.formatwarning = lambda message, *_, **__: f"Note: {message}\n"
    try:
        yield
    except ValueError as error:
        _stop(str(error), BAD_INPUT)
    except OSError as error:
        _stop(str(error), FAILED)
    except MemoryError:
        _stop("Out of memory.", FAILED)
    except Signalled as signalled:
        with suppress(OSError):  # The terminal may be gone.
            sys.stdout.flush()
        _die_of(signalled.number)


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Unwind on Ctrl-C, SIGTERM and a dropped ssh alike, so that jobs are cancelled and temporary files removed.

    Further signals leave that to finish, since `timeout` and a closed terminal send theirs twice. Only a person who
    presses Ctrl-C again is not kept waiting.
    """
    first_at: float | None = None

    def unwind(number: int, frame: FrameType | None) -> None:
        nonlocal first_at
        if first_at is None:
            first_at = time.monotonic()
            raise Signalled(number)
        if number == signal.SIGINT and time.monotonic() - first_at > _ECHO_SECONDS:
            _die_of(number)

    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:  # And not under nohup.
        numbers.append(signal.SIGHUP)
    before = {number: signal.signal(number, unwind) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _die_of(number: int) -> None:
    """That tells a shell loop to stop too, and does not wait for kernels that still run."""
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def _stop(message: str, status: int) -> NoReturn:
    print(f"Error: {printable(message)}", file=sys.stderr)
    raise SystemExit(status)
