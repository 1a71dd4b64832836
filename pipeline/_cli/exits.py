"""Exit statuses: 0 done, 1 something failed, 2 bad input."""

import io
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import NoReturn

from pipeline._messages.wording import printable

FAILED = 1
BAD_INPUT = 2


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
        # Dying of the signal tells a shell loop to stop too, and does not wait for kernels that still run.
        sys.stdout.flush()
        signal.signal(signalled.number, signal.SIG_DFL)
        signal.raise_signal(signalled.number)


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Unwind on Ctrl-C, SIGTERM and a dropped ssh alike, so that jobs are cancelled and temporary files removed."""

    def unwind(number: int, frame: FrameType | None) -> None:
        signal.signal(number, signal.SIG_DFL)  # A second one does not wait.
        raise Signalled(number)

    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:  # And not under nohup.
        numbers.append(signal.SIGHUP)
    before = {number: signal.signal(number, unwind) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _stop(message: str, status: int) -> NoReturn:
    print(f"Error: {printable(message)}", file=sys.stderr)
    raise SystemExit(status)
