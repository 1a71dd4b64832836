"""Keeps a pool of jobs up to date in a thread, and cancels them at the end."""

import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager

from pipeline._cluster.jobs.commands import Failed
from pipeline._cluster.jobs.pool import JobPool
from pipeline._cluster.jobs.queues import State
from pipeline._cluster.jobs.submitter import Submitter
from pipeline._messages.wording import describe

_LOOK_SECONDS = 0.5
_CANCEL_PAUSES = (0, 1, 4)  # Seconds before each try.
_ERROR_SECONDS = 15.0


class JobMonitor:
    """The thread keeps a slow batch system from holding up results."""

    def __init__(
        self, pool: JobPool, submitter: Submitter, workers: Callable[[], Collection[str]], say: Callable[[str], None]
    ) -> None:
        self._pool = pool
        self._submitter = submitter
        self._workers = workers
        self._say = say
        self._has_tried = threading.Event()
        self._stop = threading.Event()
        self.trouble: str | None = None  # Why no job is on its way.
        self.unstarted: list[State] = []

    @contextmanager
    def running(self) -> Iterator[None]:
        is_over = threading.Event()

        def watch_and_cancel() -> None:
            try:
                self._watch()
            finally:
                try:
                    self._cancel_all()
                finally:
                    is_over.set()

        # No signal interrupts that thread, so one that comes as the run ends cannot cut the cancelling short.
        thread = threading.Thread(target=watch_and_cancel, name="odesweep-jobs", daemon=True)
        try:
            thread.start()
            self._has_tried.wait()
            if self._pool.refusal and not self._pool.ids:
                raise ValueError(self._pool.refusal)
            yield
        finally:
            self._stop.set()
            try:
                if thread.ident:
                    is_over.wait()
            except BaseException:
                is_over.wait()
                raise

    def _watch(self) -> None:
        pause = 0.0
        while not self._stop.wait(pause):
            try:
                had = len(self._pool.ids)
                self._pool.update(time.monotonic(), self._workers())
                self.trouble, self.unstarted = self._pool.trouble, self._pool.unstarted
                pause = 0 if len(self._pool.ids) > had else _LOOK_SECONDS
            except Exception as error:
                trouble, pause = f"jobs cannot be looked after. {describe(error)}", _ERROR_SECONDS
                if trouble != self.trouble:
                    self._say(f"For now, {trouble}")
                self.trouble = trouble
            self._has_tried.set()

    def _cancel_all(self) -> None:
        ids = self._pool.ids
        for pause in _CANCEL_PAUSES if ids else ():
            time.sleep(pause)
            try:
                return self._submitter.cancel(ids)
            except Failed as error:
                reason = error
        if ids:
            numbers = " ".join(job.number for job in ids)
            self._say(f"Could not cancel the jobs {numbers}: {reason}. They end by themselves, without a driver.")
