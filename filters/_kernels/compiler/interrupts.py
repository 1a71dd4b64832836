"""Makes sure that Ctrl-C is raised, whatever it interrupts.

ctypes prints and drops an exception that leaves a callback, and a user's bare `except` catches one. A signal can
arrive on any line, so no `try` is enough. What a signal handler raises is therefore kept, and raised again at the end.
"""

import functools
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

_NAMES = ("SIGINT", "SIGTERM", "SIGALRM", "SIGHUP", "SIGBREAK", "SIGUSR1", "SIGUSR2", "SIGVTALRM", "SIGXCPU")
_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]


@dataclass
class Interrupts:
    raised: BaseException | None = None
    held_back: bool = False  # set while an exception would have nowhere to go

    def check(self) -> None:
        if self.raised is not None:
            raise self.raised

    def _handle(self, handler: Callable[..., Any], *arguments: Any) -> None:
        try:
            handler(*arguments)
        except BaseException as error:
            self.raised = self.raised or error
            if not self.held_back:
                raise


@contextmanager
def noticing_interrupts() -> Iterator[Interrupts]:
    interrupts, ours = Interrupts(), dict[int, tuple[Any, Any]]()
    try:
        for number in _SIGNALS if threading.current_thread() is threading.main_thread() else ():
            if callable(handler := signal.getsignal(number)):
                ours[number] = functools.partial(interrupts._handle, handler), handler
                signal.signal(number, ours[number][0])
        yield interrupts
    finally:
        interrupts.held_back = True
        for number, (wrapper, handler) in ours.items():
            if signal.getsignal(number) is wrapper:  # a handler may have put another in its place
                signal.signal(number, handler)
        interrupts.held_back = False
        interrupts.check()
