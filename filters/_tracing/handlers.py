"""Watches the `except` clauses of a function while it is traced.

A trace is false if a handler catches what a stand-in raised, or if it waits for what only a number would raise.
"""

import dis
import itertools
import sys
import types
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from filters._tracing.copying import nested_code
from filters._tracing.recorder import Recorder
from filters._tracing.rules import RAISING

_ORDINARY = (StopIteration, GeneratorExit, KeyError, ImportError)  # no stand-in is the cause of these


class Handlers:
    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._watched: set[types.CodeType] = set()
        self._running = 0
        self.caught: BaseException | None = None  # the first exception that a handler had the chance to catch

    def look_in(self, code: types.CodeType) -> None:
        self._watched.update(filter(_has_handler, nested_code(code)))

    def note_call(self, name: str) -> None:
        if self._running and name in RAISING:
            self._recorder.refuse(f"it may catch an error of math.{name}, which a trace cannot follow")

    @contextmanager
    def watching(self) -> Iterator[None]:
        self.caught, self._running = None, 0
        if not self._watched:
            yield
            return
        before = sys.gettrace()
        sys.settrace(self._on_event)
        try:
            yield
        finally:
            sys.settrace(before)

    def _on_event(self, frame: types.FrameType, event: str, detail: Any) -> Any:
        if frame.f_code not in self._watched:
            return None
        self._running += (event == "call") - (event == "return")
        if event == "exception" and not isinstance(detail[1], _ORDINARY):
            self.caught = self.caught or detail[1]
        return self._on_event


def _has_handler(code: types.CodeType) -> bool:
    """`with` compiles to a handler too, but is told apart by its next instruction."""
    names = (step.opname for step in dis.get_instructions(code))
    return any(one == "PUSH_EXC_INFO" and other != "WITH_EXCEPT_START" for one, other in itertools.pairwise(names))
