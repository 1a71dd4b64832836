"""Keeps a few tasks per thread in flight. A result is released as soon as it has been received."""

import functools
import itertools
import pickle
import queue
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import wait

from distributed import Client, Future, KilledWorker

from pipeline._cluster.async_call import in_background
from pipeline._cluster.health.killed_workers import KilledWorkers
from pipeline._cluster.health.stalls import Health
from pipeline._cluster.on_worker import WrongVersion
from pipeline._cluster.site import Site
from pipeline._cluster.task import Task, move_stuck
from pipeline._messages.wording import describe
from pipeline._store.solved import Solved
from pipeline._sweep.batches import Batch
from pipeline._sweep.executors import Job, Receiver
from pipeline._sweep.tasks import lost, solve_batch

_TASKS_PER_THREAD = 3  # One running, one ready and one on its way back.
_GATHERED_AT_ONCE = 8  # Bounds the driver's memory.
_POLL_SECONDS = 0.5


class Dispatcher:
    def __init__(self, client: Client, site: Site, health: Health, killed: KilledWorkers, receive: Receiver) -> None:
        self._client = client
        self._site = site
        self._health = health
        self._killed = killed
        self._receive = receive
        self._threads = 1
        self._next_poll = 0.0
        self._upcoming: deque[tuple[Job, Task]] = deque()  # References whose batches are not all in flight yet.
        self._in_flight: dict[Future, tuple[Batch, Task]] = {}
        self._finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._recomputing: list[Future] = []

    def run(self, jobs: Sequence[Job], *, one_at_a_time: bool) -> Iterator[tuple[Batch, KilledWorker]]:
        """Yields the batches that Dask gave up on because their workers died."""
        waiting = self._with_references(jobs, look_ahead=not one_at_a_time)
        try:
            while True:
                self._poll()
                limit = 1 if one_at_a_time else _TASKS_PER_THREAD * self._threads
                for batch, prepared in itertools.islice(waiting, max(0, limit - len(self._in_flight))):
                    solve = functools.partial(solve_batch, batch)
                    self._track(batch, Task(self._client, self._health, "solve", solve, prepared))
                if not self._in_flight:
                    return
                yield from self._collect()
        finally:
            # A traceback would keep the futures, and so the work, alive on a client that is not ours.
            for task in self._tasks():
                task.future.release()

    def _with_references(self, jobs: Sequence[Job], *, look_ahead: bool) -> Iterator[tuple[Batch, Task]]:
        """Each batch with the task of its reference. Those start early, so that no thread waits for one."""
        unstarted = deque(jobs)
        while unstarted or self._upcoming:
            while unstarted and len(self._upcoming) <= (self._threads if look_ahead else 0):
                job = unstarted.popleft()
                try:
                    self._upcoming.append((job, Task(self._client, self._health, "prepare", job.prepare)))
                except (pickle.PicklingError, TypeError) as error:
                    for batch in job.batches:
                        self._receive(batch, lost(batch, f"It cannot be sent to workers. {describe(error)}"))
            if self._upcoming:
                job, prepared = self._upcoming[0]
                yield from ((batch, prepared) for batch in job.batches)
                self._upcoming.popleft()

    def _track(self, batch: Batch, task: Task) -> None:
        self._in_flight[task.future] = batch, task
        task.future.add_done_callback(self._finished.put)

    def _tasks(self) -> list[Task]:
        """All that are on the cluster, each after those that it needs."""
        solves = [task for _, task in self._in_flight.values()]
        references = [need for task in solves for need in task.needs] + [task for _, task in self._upcoming]
        return [*dict.fromkeys(references), *solves]

    def _poll(self) -> None:
        if time.monotonic() < self._next_poll:
            return
        threads = self._health.ask(self._client.nthreads)
        self._site.watch(sum(threads.values()))
        self._threads = max(1, sum(n for address, n in threads.items() if address not in self._health.faults))
        while self._recomputing:
            self._recomputing.pop().add_done_callback(self._finished.put)
        if self._health.look():
            self._killed.look()
            move_stuck(self._client, self._health, self._tasks())
            for future in [future for future, (_, task) in self._in_flight.items() if task.future is not future]:
                self._track(*self._in_flight.pop(future))
        self._next_poll = time.monotonic() + _POLL_SECONDS

    def _collect(self) -> Iterator[tuple[Batch, KilledWorker]]:
        futures = list(itertools.islice(self._finished_futures(), _GATHERED_AT_ONCE))
        results = self._gather([future for future in futures if future.status == "finished"])
        for future in futures:
            if future not in self._in_flight:  # It has been moved.
                continue
            batch, _ = self._in_flight[future]
            if solved := results.get((batch.problem, batch.cells[0])):
                self._killed.note_result()
                self._receive(batch, solved)
            elif future.status == "error":
                yield from self._on_error(batch, future.exception())
            elif future.status == "cancelled":
                raise ConnectionError("the Dask scheduler cancelled the work or went away")
            else:  # Its worker died with the result, or it was fetched together with one that is stuck.
                self._recomputing.append(future)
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

    def _gather(self, futures: list[Future]) -> dict[tuple[int, int], Solved]:
        """Nothing, if a worker drops out meanwhile: Dask would wait for it, and hold up the other results."""
        futures, usable = [future for future in futures if future in self._in_flight], self._health.usable
        gathering = in_background(self._client, self._client.gather, futures, errors="skip")
        while not wait([gathering], _POLL_SECONDS).done:
            self._poll()
            if usable - self._health.usable or any(future not in self._in_flight for future in futures):
                return {}
        return {(solved.problem, solved.cells[0]): solved for solved in gathering.result() if solved}

    def _on_error(self, batch: Batch, error: BaseException) -> Iterator[tuple[Batch, KilledWorker]]:
        self._health.refuse_other_versions()  # A worker that joined late may be the cause.
        if isinstance(error, WrongVersion):
            raise error
        if isinstance(error, KilledWorker):
            yield batch, error
        else:
            self._receive(batch, lost(batch, describe(error)))
