"""Keeps a number of batch jobs going. dask-jobqueue does not replace one that is cancelled or out of time."""

import getpass
import itertools
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_LOOK_SECONDS = 0.5
_GRACE_SECONDS = 10  # For a nanny to restart a worker whose job is still running.
_QUEUE_SECONDS = 15  # Batch systems ask not to be polled often.
_MOST_FALSE_STARTS = 2  # For each job, since a worker last connected.


class JobKeeper:
    """Submits jobs as a dask-jobqueue `cluster` specifies them.

    It holds them itself, because the cluster's own `scale` hides a refusal and its `adapt` loses track of a
    job with several processes. `queue` lists the jobs that are pending or running, if the system can say.
    """

    def __init__(self, cluster: Any, n_jobs: int, queue: Callable[[], set[str] | None] | None) -> None:
        self._cluster = cluster
        self._n_jobs = n_jobs
        self._queue = queue
        self._numbers = itertools.count()
        self._jobs: dict[str, Any] = {}
        self._last_seen: dict[str, float] = {}
        self._next_queue_look = time.monotonic() + _QUEUE_SECONDS
        self._false_starts = 0
        self.trouble: str | None = None  # Why no job is on its way.

    @contextmanager
    def keeping(self) -> Iterator[None]:
        # In a thread, because the driver may be blocked on a result that only a new job can recompute.
        stop = threading.Event()
        thread = threading.Thread(target=self._keep, args=(stop,), name="odesweep-jobs", daemon=True)
        try:
            if refusal := self._fill():
                raise ValueError(refusal)
            thread.start()
            yield
        finally:
            stop.set()
            if thread.is_alive():
                thread.join()
            for name in list(self._jobs):
                self._cancel(name)

    def _keep(self, stop: threading.Event) -> None:
        while not stop.wait(_LOOK_SECONDS):
            lost, false_starts = self._lost(), self._ended_unseen()
            ids = [self._cancel(name) for name in (*lost, *false_starts)]
            self._false_starts += len(false_starts)
            if not ids:
                continue
            if self._false_starts < _MOST_FALSE_STARTS * self._n_jobs:
                reason = self._fill()
            else:
                reason = f"jobs end before their workers connect. The log of job {ids[-1]} should say why"
            self.trouble = None if self._jobs else reason

    def _lost(self) -> list[str]:
        """Jobs whose workers came and have gone."""
        now = time.monotonic()
        for worker in list(self._cluster.scheduler.workers.values()):
            # The workers of a job with several processes are named "<job>-0", "<job>-1" and so on.
            for name in {str(worker.name), str(worker.name).rpartition("-")[0]} & self._jobs.keys():
                if name not in self._last_seen:
                    self._false_starts = 0
                self._last_seen[name] = now
        return [name for name in self._jobs if now - self._last_seen.get(name, now) > _GRACE_SECONDS]

    def _ended_unseen(self) -> list[str]:
        """Jobs that have left the queue without a worker ever connecting."""
        unseen = [name for name in self._jobs if name not in self._last_seen]
        if not (unseen and self._queue and time.monotonic() > self._next_queue_look):
            return []
        self._next_queue_look = time.monotonic() + _QUEUE_SECONDS
        queued = self._queue()
        return [] if queued is None else [name for name in unseen if self._jobs[name].job_id not in queued]

    def _fill(self) -> str | None:
        """Submit what is missing. Returns the batch system's words if it refuses."""
        scheduler, spec = self._cluster.scheduler, self._cluster.new_spec
        while len(self._jobs) < self._n_jobs:
            name = f"odesweep{next(self._numbers)}"
            job = spec["cls"](scheduler.contact_address or scheduler.address, **{**spec["options"], "name": name})
            try:
                self._cluster.sync(job.start)
            except RuntimeError as error:
                return f"The job was refused: {str(error).rpartition('stderr:')[2].strip()}"
            self._jobs[name] = job
        return None

    def _cancel(self, name: str) -> str:
        job = self._jobs.pop(name)
        self._cluster.sync(job.close)
        return str(job.job_id)


def slurm_queue() -> set[str] | None:
    command = ["squeue", "--noheader", "--format=%i", f"--user={getpass.getuser()}"]
    try:
        return set(subprocess.run(command, capture_output=True, text=True, check=True, timeout=30).stdout.split())
    except (OSError, subprocess.SubprocessError):
        return None
