"""What a sweep asks of the place where it runs, and the simplest such place: this process."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import dask.threaded
from dask.system import CPU_COUNT

from pipeline._messages.wording import describe
from pipeline._store.solved import Solved
from pipeline._study.resolved import ResolvedStudy
from pipeline._sweep.batches import Batch
from pipeline._sweep.blas import one_blas_thread
from pipeline._sweep.tasks import Prepared, lost, preparing, solve_batch

Receiver = Callable[[Batch, Solved], None]


@dataclass(frozen=True)
class Job:
    """The task graph of one problem: `solve_batch(batch, prepare())` for each batch."""

    prepare: Callable[[], Prepared]
    batches: list[Batch]


def jobs_for(study: ResolvedStudy, plan: dict[int, list[Batch]]) -> list[Job]:
    return [Job(preparing(study, problem), batches) for problem, batches in plan.items()]


class Executor(Protocol):
    @property
    def threads(self) -> int:
        """How many batches can be expected to run at once."""

    def execute(self, jobs: Sequence[Job], receive: Receiver) -> None:
        """Call `receive` with the result of each batch as it finishes, never twice at once."""


@dataclass(frozen=True)
class LocalThreads:
    """Dask's threaded scheduler. The kernels release the GIL, so threads use every core."""

    threads: int = CPU_COUNT

    def execute(self, jobs: Sequence[Job], receive: Receiver) -> None:
        receiving, stopped = threading.Lock(), threading.Event()

        # Each task hands over its own result, so the scheduler has none to hold.
        @one_blas_thread()
        def solve_and_hand_over(batch: Batch, prepared: Prepared) -> None:
            try:
                solved = solve_batch(batch, prepared)
            except Exception as error:
                solved = lost(batch, describe(error))
            with receiving:
                if not stopped.is_set():
                    receive(batch, solved)

        # Keys are padded with zeros because Dask breaks ties by their order as text.
        graph: dict[str, Any] = {}
        wanted: list[str] = []
        for number, job in enumerate(jobs):
            prepared = f"prepare-{number:09}"
            graph[prepared] = (one_blas_thread()(job.prepare),)
            for batch in job.batches:
                wanted.append(f"solve-{len(wanted):09}")
                graph[wanted[-1]] = (partial(solve_and_hand_over, batch), prepared)

        pool = ThreadPoolExecutor(self.threads, thread_name_prefix="odesweep")
        try:
            # More BLAS threads would compete with ours, and could change the last bits of a reference.
            with one_blas_thread():
                dask.threaded.get(graph, wanted, pool=pool)
        finally:
            # A kernel cannot be interrupted. It is left to run out, and its result is dropped.
            stopped.set()
            pool.shutdown(wait=False, cancel_futures=True)
            with receiving:
                pass
