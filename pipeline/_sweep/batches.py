"""Cuts the cells to solve into batches of about equal cost."""

from dataclasses import dataclass

import numpy as np

from filters._internal import LOCKSTEP
from pipeline._study.resolved import ResolvedStudy
from pipeline._sweep.costs import cell_bytes, row_seconds

_MOST_BYTES = 16e6
_BATCHES_PER_THREAD = 16  # So that threads finish together, though the estimates are rough.
_LEAST_SECONDS = 0.02  # Below this, Dask's own time per task shows.
_USUAL_SECONDS = 1.0  # What an interruption costs each thread.
_DRIVER_SECONDS = 0.02  # Many times what a driver spends on a batch, so that it keeps up with all threads.
_MOST_BATCHES = 50_000
_WORST_CASE = 30  # Times the usual length of a batch.


@dataclass(frozen=True)
class Batch:
    """One task: part of a row, or many short rows, of one problem."""

    problem: int
    cells: np.ndarray  # Ascending flat indices over (step, solver, theta).
    reference_grids: tuple[int, ...]  # The steps whose thinned references it brings back.
    seconds: float
    adaptive: bool = False
    baseline_steps: tuple[int, ...] = ()  # Those at which it solves the baselines too.


def plan_batches(
    study: ResolvedStudy,
    wanted: np.ndarray,
    wanted_references: np.ndarray,
    *,
    threads: int,
    wanted_baselines: np.ndarray | None = None,
) -> dict[int, list[Batch]]:
    """For each problem with `wanted` cells, their batches. The other two masks are over (problem, step)."""
    counts = wanted.sum(axis=3)
    seconds = row_seconds(study, counts)
    # Adaptive cells may take far longer than expected. Even if all run out of steps, no batch is to take for ever.
    weights = (
        np.maximum(seconds, row_seconds(study, counts, worst=True) / _WORST_CASE) if study.grid.adaptive else seconds
    )
    target = _target_seconds(seconds.sum(), threads)
    sizes = cell_bytes(study)
    _, n_solvers, n_thetas = study.grid.shape

    plan = {}
    for problem in np.flatnonzero(counts.any(axis=(1, 2))).tolist():
        cells = np.flatnonzero(wanted[problem])
        rows = cells // n_thetas
        grids = rows // n_solvers
        cell_seconds, weight = (
            each[problem].ravel()[rows] / counts[problem].ravel()[rows] for each in (seconds, weights)
        )
        starts = _cuts(rows, weight / target, sizes[problem, grids] / _MOST_BYTES)
        # Each batch brings the references that its grids lack, so that no stored cell is ever without one.
        lacking = wanted_references[problem, grids]
        # Baselines take time, so only the batch with a step's first cell solves them.
        firsts = np.diff(grids, prepend=-1) > 0
        firsts &= wanted_baselines[problem, grids] if wanted_baselines is not None else False
        plan[problem] = [
            Batch(
                problem, cells[part], tuple(np.unique(grids[part][lacking[part]]).tolist()), cell_seconds[part].sum(),
                study.grid.adaptive, tuple(grids[part][firsts[part]].tolist()),
            )
            for part in map(slice, starts, [*starts[1:], None])
        ]  # fmt: skip
    return plan


def _target_seconds(total: float, threads: int) -> float:
    longest = max(_USUAL_SECONDS, _DRIVER_SECONDS * threads, total / _MOST_BATCHES)
    return float(np.clip(total / (_BATCHES_PER_THREAD * threads), _LEAST_SECONDS, longest))


def _cuts(rows: np.ndarray, time_share: np.ndarray, memory_share: np.ndarray) -> list[int]:
    """Where batches start, given the share of a full batch that each cell takes."""
    place_in_row = np.arange(len(rows)) - np.searchsorted(rows, rows)
    # The kernels take as long over one theta as over LOCKSTEP of them.
    # Idle lanes are the lesser evil only where a whole group would not fit in memory.
    allowed = np.flatnonzero((place_in_row % LOCKSTEP == 0) | (memory_share * LOCKSTEP > 1))
    share = np.maximum(time_share, memory_share)
    batches_before = np.floor(np.cumsum(share) - share + 1e-9)[allowed]
    return allowed[np.diff(batches_before, prepend=-1) > 0].tolist()
