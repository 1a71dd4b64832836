"""The jobs of a run, and when to submit another. dask-jobqueue replaces none that is cancelled or out of time."""

import itertools
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field

from pipeline._cluster.jobs.commands import Failed
from pipeline._cluster.jobs.queues import JobId, Phase, State
from pipeline._cluster.jobs.submitter import Submitter
from pipeline._messages.wording import duration

_QUEUE_SECONDS = 15.0  # Batch systems ask not to be polled often.
_DOUBT_SECONDS = 120.0  # Without workers, after which a job gets a successor though the queue cannot say.
_RESTART_SECONDS = 600.0  # Without workers, after which a job that still runs has hung.
_FIRST_PAUSE_SECONDS = 5.0  # After a failed submission. It doubles.
_LONGEST_PAUSE_SECONDS = 300.0
_OUTAGE_SECONDS = 4 * 3600.0  # Of failed submissions, after which a run without jobs gives up.
_MOST_FAILED_STARTS = 2  # For each job, since a worker last connected.
_LIMIT = re.compile(r"limit|maximum|threshold|too many", re.IGNORECASE)


@dataclass
class _Job:
    id: JobId
    submitted: float
    state: State = field(default_factory=lambda: State(Phase.WAITING))
    last_seen: float | None = None  # When it last had a worker.


class JobPool:
    def __init__(self, submitter: Submitter, n_jobs: int, say: Callable[[str], None], log_advice: str) -> None:
        self._submitter = submitter
        self._n_jobs = n_jobs
        self._say = say
        self._log_advice = log_advice
        self._numbers = itertools.count()
        self._jobs: dict[str, _Job] = {}
        self._replaced: list[JobId] = []  # They may still be there.
        self._next_queue_look = self._next_submission = 0.0
        self._pause = _FIRST_PAUSE_SECONDS
        self._failing_since: float | None = None
        self._has_submitted = False
        self._failed_starts: list[JobId] = []
        self.refusal: str | None = None  # Of the last submission, if waiting will not help.
        self.last_ending = ""  # How the last job that had workers ended, in the system's word.

    @property
    def ids(self) -> list[JobId]:
        """Of all jobs that may be there."""
        return [*(job.id for job in self._jobs.values()), *self._replaced]

    @property
    def unstarted(self) -> list[State]:
        """Of the jobs that have had no worker yet."""
        return [job.state for job in self._jobs.values() if job.last_seen is None]

    @property
    def trouble(self) -> str | None:
        """Why there is no job, and will be none."""
        if self._jobs:
            return None
        if self._has_given_up:
            last = self._failed_starts[-1].number
            return f"jobs end before their workers connect. The log of job {last} should say why. {self._log_advice}"
        return self.refusal

    def update(self, now: float, workers: Collection[str]) -> None:
        """`workers` are the names of those that are connected."""
        # The workers of a job with several processes are named "<job>-0", "<job>-1" and so on.
        present = {worker.partition("-")[0] for worker in workers} & self._jobs.keys()
        for name in present:
            if self._jobs[name].last_seen is None:
                self._failed_starts.clear()
            self._jobs[name].last_seen = now
        # A system may need a moment before it knows of a new job.
        known = {name: job for name, job in self._jobs.items() if now - job.submitted >= _QUEUE_SECONDS}
        absent = {name: job for name, job in known.items() if name not in present}
        if absent and now >= self._next_queue_look:
            self._next_queue_look = now + _QUEUE_SECONDS
            states = self._submitter.states([job.id for job in absent.values()])
            for name, job in absent.items():
                job.state = states[job.id]
                if self._is_over(job, now):
                    del self._jobs[name]
        # One at a time, so that a slow system cannot hold up a run that is ending.
        if len(self._jobs) < self._n_jobs and now >= self._next_submission and not self._has_given_up:
            self._submit(now)

    @property
    def _has_given_up(self) -> bool:
        return len(self._failed_starts) >= _MOST_FAILED_STARTS * self._n_jobs

    def _is_over(self, job: _Job, now: float) -> bool:
        phase, subject = job.state.phase, f"Job {job.id.number}"
        ended = f"{subject} has ended" + (f" ({job.state.detail})" if job.state.detail else "")
        if job.last_seen is None:
            if phase is not Phase.ENDED:
                return False
            self._failed_starts.append(job.id)
            self._say(f"{ended} before any of its workers connected.")
        elif phase is Phase.ENDED:
            self.last_ending = job.state.detail
            self._say(f"{ended}. Another takes its place.")
        elif phase is Phase.WAITING:  # Requeued or suspended, and so it starts afresh.
            job.last_seen = None
            return False
        elif now - job.last_seen < (_RESTART_SECONDS if phase is Phase.RUNNING else _DOUBT_SECONDS):
            return False
        else:
            self._say(f"{subject} has had no worker for {duration(now - job.last_seen)}. Another takes its place.")
        self._replaced.append(job.id)
        if phase is not Phase.UNKNOWN:  # Also one that has ended, which SLURM might yet requeue.
            with suppress(Failed):
                self._submitter.cancel([job.id])
                self._replaced.pop()
        return True

    def _submit(self, now: float) -> None:
        # A new name for each try: one that timed out may have gone through, and its workers are welcome.
        name = f"odesweep{next(self._numbers)}"
        try:
            self._jobs[name] = _Job(self._submitter.submit(name), now)
        except Failed as error:
            self._on_failure(error, now)
        else:
            self._has_submitted, self._failing_since, self.refusal = True, None, None
            self._pause = _FIRST_PAUSE_SECONDS

    def _on_failure(self, error: Failed, now: float) -> None:
        is_first = self._failing_since is None
        since = self._failing_since = now if self._failing_since is None else self._failing_since
        # Once the same job has been accepted, a limit can only be on the number of jobs.
        if not (error.may_pass or (self._has_submitted and _LIMIT.search(str(error)))):
            self.refusal = f"The job was refused: {error}"
        elif now - since > _OUTAGE_SECONDS:
            self.refusal = f"no job could be submitted for {duration(now - since)}: {error}"
        else:
            self.refusal = None
        if is_first and (self._jobs or not self.refusal):
            self._say(f"A job could not be submitted, and will be tried again: {error}.")
        self._next_submission = now + self._pause
        self._pause = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)
