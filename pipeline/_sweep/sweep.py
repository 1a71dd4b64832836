"""A run from start to end: lock, reuse, solve and checkpoint, assemble."""

import shutil
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pipeline._cells.status import Status
from pipeline._messages.wording import count, size
from pipeline._store.destination import Destination
from pipeline._store.solved import Solved
from pipeline._store.store import NOWHERE, Store
from pipeline._store.writing import write_results
from pipeline._study.resolved import ResolvedStudy
from pipeline._sweep.batches import Batch, plan_batches
from pipeline._sweep.costs import Estimate
from pipeline._sweep.executors import Executor, LocalThreads, jobs_for
from pipeline._sweep.first_use import compiling_beside, listening_to_workers
from pipeline._sweep.progress import Progress
from pipeline._sweep.rechecking import changed_problems
from pipeline._sweep.tasks import rows_of

if TYPE_CHECKING:
    pass


def sweep(
    study: ResolvedStudy,
    output: Destination,
    start_executor: Callable[[], AbstractContextManager[Executor]],
    progress: Progress,
    *,
    overwrite: bool,
    threads: int,
) -> None:
    """Bring `output` up to date. The executor starts only if there is work, and stops before assembly."""
    with output.locked():
        store, up_to_date = output.resume(study, overwrite=overwrite, recheck=changed_problems)
        if up_to_date:
            progress.say(f"{output.path.name} has all {count(study.n_cells, 'cell')} already.")
            return
        missing = store.missing()
        _require_disk(output.path, Estimate.of(study, missing))
        stored = int((store.status != Status.PENDING).sum())
        progress.say(
            f"{count(study.n_cells, 'cell')}{f', {stored:,} of them stored already' if stored else ''}: "
            f"{count(int(missing.sum()), 'solve')} to do."
        )
        if missing.any():
            with start_executor() as executor:
                _solve(store, missing, output, executor, progress)
        with progress.spinner(f"Writing {output.path.name}"):
            write_results(store, output.path, threads=threads)
        output.checkpoint.path.unlink(missing_ok=True)


def _solve(store: Store, missing: np.ndarray, output: Destination, executor: Executor, progress: Progress) -> None:
    plan = plan_batches(
        store.study,
        missing,
        store.reference_places == NOWHERE,
        threads=executor.threads,
        wanted_baselines=store.baselines.lacking(),
    )
    with output.checkpoint.appending(store) as log, progress.bar("Solving", plan) as advance:

        def receive(batch: Batch, solved: Solved) -> None:
            log.append(solved)
            advance(batch)

        with _expecting_compiles(store.study, next(iter(plan.values()))[0], executor):
            executor.execute(jobs_for(store.study, plan), receive)


def _expecting_compiles(study: ResolvedStudy, first: Batch, executor: Executor) -> AbstractContextManager[None]:
    if client := getattr(executor, "client", None):
        return listening_to_workers(client)
    if not isinstance(executor, LocalThreads) or executor.threads == 1:
        return nullcontext()
    step, solver, part = next(rows_of(first.cells, study.grid))
    return compiling_beside(study, first.problem, step, solver, first.cells[part] % len(study.grid.thetas))


def _require_disk(path: Path, estimate: Estimate) -> None:
    needed, free = estimate.checkpoint_bytes + estimate.file_bytes, shutil.disk_usage(path.parent).free
    if needed > free:
        raise ValueError(
            f"Too little disk: this run needs about {size(needed)} in {path.parent}, for its checkpoint and "
            f"its results, and {size(free)} is free. Make room, choose another output, or lower "
            "trajectory_points."
        )
