"""Tells a worker that is stuck from one that is busy. How long a task takes is never evidence."""

import enum
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

# Code that holds the GIL stops a worker's heartbeat, so silence gets this many times the patience.
_SILENT_PATIENCES = 5
_FETCH_PATIENCES = 2  # Long enough to notice first that it is the other worker that cannot be reached.
_RUNNING = ("executing", "long-running", "cancelled", "resumed")  # A cancelled task keeps its thread until it ends.
_FETCHING = ("fetch", "flight", "missing")


class Fault(enum.Enum):
    SILENT = "has stopped answering"
    UNREACHABLE = "has registered but cannot be reached"
    PAUSED = "is paused for lack of memory"
    CANNOT_FETCH = "cannot fetch data from the other workers"


class WorkerState:
    """One worker over time. A symptom is a fault once it has lasted for `patience` seconds."""

    def __init__(self, patience: float, now: float) -> None:
        self.fault: Fault | None = None
        self._patience = patience
        self._heartbeat = None
        self._heard = self._answered = self._unpaused = now
        self._waiting_since: dict[Hashable, float] = {}

    def observe(self, now: float, report: Mapping[str, Any], tasks: Iterable[Hashable], *, owes_answer: bool) -> None:
        """`report` is the scheduler's, and `tasks` are those that it has given to the worker."""
        counts = report["metrics"].get("task_counts", {})
        is_idle = not any(map(counts.get, _RUNNING))
        if report["last_seen"] != self._heartbeat:
            self._heartbeat, self._heard = report["last_seen"], now
        if not owes_answer or now - self._heard > self._patience / 2:
            self._answered = now
        # A paused worker finishes what it has started, and that may well free the memory.
        if not (is_idle and report["status"] == "paused"):
            self._unpaused = now
        waiting = tasks if is_idle and any(map(counts.get, _FETCHING)) else ()
        self._waiting_since = {task: self._waiting_since.get(task, now) for task in waiting}

        if now - self._heard > _SILENT_PATIENCES * self._patience:
            self.fault = Fault.SILENT
        elif now - self._answered > self._patience or (self.fault is Fault.UNREACHABLE and owes_answer):
            self.fault = Fault.UNREACHABLE
        elif now - self._unpaused > self._patience:
            self.fault = Fault.PAUSED
        elif now - min(self._waiting_since.values(), default=now) > _FETCH_PATIENCES * self._patience:
            self.fault = Fault.CANNOT_FETCH
        elif self.fault is not Fault.CANNOT_FETCH:  # That one shows only while the worker has tasks.
            self.fault = None
