"""Runs a sweep on the workers of a `distributed.Client`."""

import functools
import importlib.metadata
import itertools
import pickle
import queue
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker, get_worker
from threadpoolctl import threadpool_limits

from filters._version import SOLVER_VERSION
from pipeline._sweep.batches import Batch
from pipeline._sweep.executors import Job, Receiver
from pipeline._sweep.tasks import lost, solve_batch
from pipeline._wording import describe

_TASKS_PER_THREAD = 3  # One running, one ready and one on its way back.
_GATHERED_AT_ONCE = 8  # Bounds the driver's memory.
_POLL_SECONDS = 0.5


class WrongVersion(ValueError):
    """A worker would compute other numbers than the driver."""


@dataclass(frozen=True)
class Workers:
    client: Client
    # Called twice a second with the number of worker threads. It may raise to give up.
    watch: Callable[[int], None] = lambda threads: None
    expected_threads: int = 1

    @property
    def threads(self) -> int:
        return max(self.expected_threads, sum(self.client.nthreads().values()))

    def execute(self, jobs: Sequence[Job], receive: Receiver) -> None:
        _refuse_other_versions(self.client)
        # Dask retries the tasks of a dead worker, but gives up on any that was on several as they died,
        # though it may only have waited beside the culprit. Alone, the innocent ones get through.
        suspects = _Stream(self, jobs, receive, one_at_a_time=False).run()
        for batch in _Stream(self, _only(suspects, jobs), receive, one_at_a_time=True).run():
            receive(batch, lost(batch, "The workers that were given these cells died, again and again."))


def _only(batches: list[Batch], jobs: Sequence[Job]) -> list[Job]:
    kept = (Job(job.prepare, [batch for batch in batches if batch.problem == job.batches[0].problem]) for job in jobs)
    return [job for job in kept if job.batches]


class _Stream:
    """Keeps a few tasks per thread in flight. A result is released as soon as it has been received."""

    def __init__(self, workers: Workers, jobs: Sequence[Job], receive: Receiver, *, one_at_a_time: bool) -> None:
        self._workers = workers
        self._client = workers.client
        self._receive = receive
        self._one_at_a_time = one_at_a_time
        self._limit = 1
        self._next_poll = 0.0
        self._waiting = self._with_references(jobs)
        self._in_flight: dict[Future, Batch] = {}
        self._finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._suspects: list[Batch] = []

    def run(self) -> list[Batch]:
        """Returns the batches that Dask gave up on."""
        try:
            while self._top_up():
                self._collect()
        finally:
            # A traceback would keep the futures, and so the work, alive on a client that is not ours.
            for future in self._in_flight:
                future.release()
            self._waiting.close()
        return self._suspects

    def _with_references(self, jobs: Sequence[Job]) -> Generator[tuple[Batch, Future], None, None]:
        """Each batch with the future of its reference. Those start early, so that no thread waits for one."""
        upcoming, started = iter(jobs), deque[tuple[Job, Future]]()
        while True:
            for job in itertools.islice(upcoming, max(0, self._limit // _TASKS_PER_THREAD + 1 - len(started))):
                try:
                    started.append((job, self._submit("prepare", job.prepare)))
                except (pickle.PicklingError, TypeError) as error:
                    for batch in job.batches:
                        self._receive(batch, lost(batch, f"It cannot be sent to workers. {describe(error)}"))
            if not started:
                return
            job, prepared = started.popleft()
            for batch in job.batches:
                yield batch, prepared

    def _submit(self, name: str, task: Callable[..., Any], *needs: Future) -> Future:
        # Pickled here, so that the scheduler has no need to load a user's function.
        key = f"{name}-{uuid.uuid4().hex}"
        return self._client.submit(_call, _version(), cloudpickle.dumps(task), *needs, key=key)

    def _top_up(self) -> bool:
        if time.monotonic() > self._next_poll:
            threads = sum(self._client.nthreads().values())
            self._workers.watch(threads)
            self._limit = 1 if self._one_at_a_time else _TASKS_PER_THREAD * max(1, threads)
            self._next_poll = time.monotonic() + _POLL_SECONDS
        for batch, prepared in itertools.islice(self._waiting, max(0, self._limit - len(self._in_flight))):
            future = self._submit("solve", functools.partial(solve_batch, batch), prepared)
            self._in_flight[future] = batch
            future.add_done_callback(self._finished.put)
        return bool(self._in_flight)

    def _collect(self) -> None:
        futures = list(itertools.islice(self._finished_futures(), _GATHERED_AT_ONCE))
        sound = [future for future in futures if future.status == "finished"]
        results = {(solved.problem, solved.cells[0]): solved for solved in self._client.gather(sound, errors="skip")}
        for future in futures:
            batch = self._in_flight[future]
            if solved := results.get((batch.problem, batch.cells[0])):
                self._receive(batch, solved)
            elif future.status == "error":
                self._on_error(batch, future.exception())
            elif future.status == "cancelled":
                raise ConnectionError("the Dask scheduler cancelled the work or went away")
            else:  # Its worker died with the result, and it is being computed again.
                future.add_done_callback(self._finished.put)
                continue
            del self._in_flight[future]
            future.release()

    def _finished_futures(self) -> Iterator[Future]:
        try:
            yield self._finished.get(timeout=_POLL_SECONDS)
            while True:
                yield self._finished.get_nowait()
        except queue.Empty:
            return

    def _on_error(self, batch: Batch, error: BaseException) -> None:
        _refuse_other_versions(self._client)  # A worker that joined late may be the cause.
        if isinstance(error, WrongVersion):
            raise error
        if isinstance(error, KilledWorker):
            self._suspects.append(batch)
        else:
            self._receive(batch, lost(batch, describe(error)))


def _refuse_other_versions(client: Client) -> None:
    """Asks with a function of the standard library, which a worker can load even without odesweep."""
    ours = importlib.metadata.version("odesweep")
    for address, theirs in client.run(importlib.metadata.version, "odesweep", on_error="return").items():
        absent = isinstance(theirs, ImportError)
        if absent or (isinstance(theirs, str) and theirs != ours):
            name = client.run(lambda dask_worker: dask_worker.name, workers=[address])[address]
            raise _wrong_version(name, address, "no odesweep" if absent else f"odesweep {theirs}", f"odesweep {ours}")


def _wrong_version(name: object, address: str, theirs: str, ours: str) -> WrongVersion:
    return WrongVersion(
        f"The worker {name!r} at {address} has {theirs}, but this is {ours}. Install the same version on both."
    )


@functools.cache
def _version() -> str:
    return f"odesweep {importlib.metadata.version('odesweep')} (solver version {SOLVER_VERSION})"


def _call(drivers_version: str, task: bytes, *needs: Any) -> Any:
    """Runs on a worker."""
    if drivers_version != _version():
        raise _wrong_version(get_worker().name, get_worker().address, _version(), drivers_version)
    _limit_blas()
    return pickle.loads(task)(*needs)


@functools.cache
def _limit_blas() -> None:
    threadpool_limits(1)
