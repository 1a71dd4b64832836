"""A run from start to end: lock, reuse, solve and checkpoint, assemble."""

import shutil
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import numpy as np

from pipeline._cells.status import Status
from pipeline._messages.wording import count, size
from pipeline._store.destination import Destination
from pipeline._store.solved import Solved
from pipeline._store.store import NOWHERE, Store
from pipeline._study.resolved import ResolvedStudy
from pipeline._sweep.batches import Batch, plan_batches
from pipeline._sweep.compile_notice import listening_to_workers
from pipeline._sweep.costs import Estimate
from pipeline._sweep.executors import Executor, jobs_for
from pipeline._sweep.parts import Part, cells_of
from pipeline._sweep.progress import Progress
from pipeline._sweep.rechecking import changed_problems


def sweep(
    study: ResolvedStudy,
    output: Destination,
    start_executor: Callable[[], AbstractContextManager[Executor]],
    progress: Progress,
    *,
    overwrite: bool,
    threads: int,
    part: Part | None = None,
) -> None:
    """Bring `output` up to date. The executor starts only if there is work, and stops before assembly."""
    among = cells_of(study, part)
    subject = f"Part {part} of {count(study.n_cells, 'cell')}" if part else count(study.n_cells, "cell")
    with output.locked() as require_lease:
        store, up_to_date = output.resume(study, overwrite=overwrite, recheck=changed_problems, among=among)
        if up_to_date:
            progress.say(f"{output.path.name} has {f'part {part}' if part else f'all {subject}'} already.")
            return
        store.part, missing = part, store.missing(among)
        _require_disk(output.path, Estimate.of(store, missing))
        stored = int((store.status != Status.PENDING).sum())
        progress.say(
            f"{subject}{f', {stored:,} of them stored already' if stored else ''}: "
            f"{count(int(missing.sum()), 'solve')} to do."
        )
        if missing.any():
            with start_executor() as executor:
                _solve(store, among, output, require_lease, executor, progress)
        with progress.spinner(f"Writing {output.path.name}"):
            output.finish(store, require_lease, threads=threads)


def _solve(
    store: Store,
    among: np.ndarray,
    output: Destination,
    require_lease: Callable[[], None],
    executor: Executor,
    progress: Progress,
) -> None:
    plan = plan_batches(
        store.study,
        store.missing(among),
        store.reference_places == NOWHERE,
        threads=executor.threads,
        wanted_baselines=store.missing_baselines(among),
    )
    require_lease()
    with output.checkpoint.appending(store) as log, progress.bar("Solving", plan) as advance:

        def receive(batch: Batch, solved: Solved) -> None:
            require_lease()
            log.append(solved)
            advance(batch)

        client = getattr(executor, "client", None)
        with listening_to_workers(client) if client else nullcontext():
            executor.execute(jobs_for(store.study, plan), receive)


def _require_disk(path: Path, estimate: Estimate) -> None:
    needed, free = estimate.checkpoint_bytes + estimate.file_bytes, shutil.disk_usage(path.parent).free
    if needed > free:
        raise ValueError(
            f"Too little disk: this run needs about {size(needed)} in {path.parent}, for its checkpoint and "
            f"its results, and {size(free)} is free. Make room, choose another output, or lower "
            "trajectory_points."
        )
