"""A run from start to end: lock, reuse, solve and checkpoint, assemble."""

import os
import shutil
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from dask.system import CPU_COUNT
from rich.console import Console

from filters._checks import whole_number
from pipeline._cells import Status
from pipeline._results import Results, open_results
from pipeline._store.output import Output
from pipeline._store.solved import Solved
from pipeline._store.store import NOWHERE, Store
from pipeline._store.writing import write_results
from pipeline._study.resolved import ResolvedStudy
from pipeline._study.study import Study
from pipeline._sweep.batches import Batch, plan_batches
from pipeline._sweep.costs import Estimate
from pipeline._sweep.executors import Executor, LocalThreads, jobs_for
from pipeline._sweep.progress import Progress
from pipeline._wording import count, size

if TYPE_CHECKING:
    from distributed import Client


def run(
    study: Study | str | os.PathLike[str],
    path: str | os.PathLike[str],
    client: "Client | None" = None,
    *,
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Results:
    """Solve the cells of `study` that `path` does not have yet, and write them all to it.

    The work goes to `client` if there is one, and otherwise to `workers` local threads, one per core by
    default. An interrupted run carries on when called again. A run that would drop or replace stored cells
    raises ValueError, unless `overwrite` is set. Cells that fail are marked so; `Results.notes` says why.
    """
    if client is not None and workers is not None:
        raise ValueError("workers is the number of local threads, so it cannot be given with a client.")
    study = study if isinstance(study, Study) else Study.load(study)
    display = Progress(Console(stderr=True) if progress else None)
    threads = CPU_COUNT if workers is None else whole_number("workers", workers, 1)
    executor: Executor = LocalThreads(threads)
    if client is not None:
        from pipeline._cluster.clusters import client_workers

        executor = client_workers(client, display)
    output = Output(path)
    sweep(study._resolved, output, lambda: nullcontext(executor), display, overwrite=overwrite, threads=threads)
    return open_results(output.path)


def sweep(
    study: ResolvedStudy,
    output: Output,
    start_executor: Callable[[], AbstractContextManager[Executor]],
    progress: Progress,
    *,
    overwrite: bool,
    threads: int,
) -> None:
    """Bring `output` up to date. The executor starts only if there is work, and stops before assembly."""
    with output.locked():
        store, up_to_date = output.resume(study, overwrite=overwrite)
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


def _solve(store: Store, missing: np.ndarray, output: Output, executor: Executor, progress: Progress) -> None:
    plan = plan_batches(store.study, missing, store.reference_places == NOWHERE, threads=executor.threads)
    with output.checkpoint.appending(store) as log, progress.bar("Solving", plan) as advance:

        def receive(batch: Batch, solved: Solved) -> None:
            log.append(solved)
            advance(batch)

        executor.execute(jobs_for(store.study, plan), receive)


def _require_disk(path: Path, estimate: Estimate) -> None:
    needed, free = estimate.checkpoint_bytes + estimate.file_bytes, shutil.disk_usage(path.parent).free
    if needed > free:
        raise ValueError(
            f"Too little disk: this run needs about {size(needed)} in {path.parent}, for its checkpoint and "
            f"its results, and {size(free)} is free. Make room, choose another output, or lower "
            "trajectory_points."
        )
