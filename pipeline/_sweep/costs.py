"""Rough figures for the work that is left: enough to size batches and to warn before a long run."""

from dataclasses import dataclass

import numpy as np

from filters import Problem
from filters._internal import estimate_seconds, expected_steps, operations_in, step_nanoseconds
from pipeline._cells.metrics import METRICS
from pipeline._cells.status import Status
from pipeline._store.store import Store
from pipeline._study.grid import SOLVER_AXES, Grid
from pipeline._study.resolved import ResolvedStudy

_SUMMARY_BYTES = 8 * len(METRICS) + 1
_CHECKPOINT_BYTES = 8 * len(METRICS) + 16
_GROUP_BYTES = 30_000
_COMPRESSED_SHARE = 0.7  # The low bytes of a double are noise.
_STORED_BYTES_PER_SECOND = 200e6  # Checkpointed, read back, compressed, hashed and written.
_REFERENCE_SECONDS = 0.04
_START_SECONDS = 2


def row_seconds(study: ResolvedStudy, counts: np.ndarray, *, worst: bool = False) -> np.ndarray:
    """Over (problem, step, solver), the time to solve `counts` cells of each row; at `worst`, with all max_steps."""
    seconds, steps = np.zeros(counts.shape), study.n_steps[..., None] if worst else row_steps(study)
    share_of_row = (counts - 1) / max(1, study.shape[3] - 1)
    # Problems of one shape cost much the same, and a swept parameter makes many of them.
    by_shape: dict[tuple[object, ...], np.ndarray] = {}
    for index in np.flatnonzero(counts.any(axis=(1, 2))).tolist():
        named = study.problems[index]
        shape = (named.problem.order, named.components, named.estimated)
        if shape not in by_shape:
            by_shape[shape] = np.array([_by_solver(named.problem, study.grid, steps) for steps in (0, 1)])
        none, one_step = by_shape[shape]
        one, whole = none + (one_step - none) * steps[index]
        seconds[index] = np.where(
            counts[index] > 0, (one + (whole - one) * share_of_row[index]) * np.where(study.skipped[index], 1e-6, 1), 0
        )
    return seconds


def row_steps(study: ResolvedStudy) -> np.ndarray:
    """Over (problem, step, solver or 1). For tolerances it is a guess."""
    grid = study.grid
    if not grid.max_steps:
        return study.n_steps[..., None]
    by_q = [[expected_steps(q, rtol, grid.max_steps) for q in grid.labels["q"]] for rtol in grid.steps]
    q = np.unravel_index(np.arange(grid.shape[1]), grid.lengths(SOLVER_AXES))[SOLVER_AXES.index("q")]
    return np.broadcast_to(np.array(by_q)[:, q], study.shape[:3])


def _by_solver(problem: Problem, grid: Grid, steps: int) -> np.ndarray:
    """Over (2, 1, solver), for one theta and for all. The noise makes little difference, and its axis may be long."""
    noise_axis, operations = SOLVER_AXES.index("noise"), operations_in(problem)
    indices = np.arange(grid.shape[1]).reshape(grid.lengths(SOLVER_AXES))
    asked = indices.take([0], axis=noise_axis)
    seconds = [
        estimate_seconds(
            problem,
            step_nanoseconds(problem.dimension, q, options, prior.coupled, prior.follows, operations),
            options,
            steps,
            cells,
        )
        for cells in (1, len(grid.thetas))
        for prior, q, options in map(grid.solver, asked.ravel().tolist())
    ]
    return np.broadcast_to(np.reshape(seconds, (2, *asked.shape)), (2, *indices.shape)).reshape(2, 1, -1)


def _path_bytes(study: ResolvedStudy) -> np.ndarray:
    n_values = study.n_values
    if study.grid.adaptive:
        n_values = np.minimum(study.n_points, 2 * row_steps(study).max(axis=2)) * (
            n_values // np.maximum(study.n_points, 1)
        )
    return 8 * len(study.parts) * n_values


def cell_bytes(study: ResolvedStudy) -> np.ndarray:
    """Over (problem, step), the size of one cell in transit and in the checkpoint."""
    return _path_bytes(study) + _CHECKPOINT_BYTES


def row_work(study: ResolvedStudy, counts: np.ndarray) -> np.ndarray:
    """`row_seconds`, with the time to store the cells."""
    return row_seconds(study, counts) + counts * cell_bytes(study)[..., None] / _STORED_BYTES_PER_SECOND


@dataclass(frozen=True)
class Estimate:
    solves: int
    steps: int
    core_seconds: float
    worst_seconds: float  # of the solves alone, if all take max_steps
    checkpoint_bytes: float
    file_bytes: float

    @classmethod
    def of(cls, store: Store, missing: np.ndarray) -> "Estimate":
        """Of solving the `missing` cells, and of a file with those and the stored ones."""
        study, counts = store.study, missing.sum(axis=3)
        by_grid = counts.sum(axis=2).astype(float)
        # Each grid holds a reference, and the repeats of a prior without θ shrink to a small share.
        kept = ((missing | (store.status != Status.PENDING)) & study.grid.distinct).sum(axis=3)
        repeats = (kept * ~study.grid.has_theta).sum(axis=2) * (study.shape[3] - 1)
        n_stored = kept.any(axis=2) + kept.sum(axis=2) + 0.1 * repeats
        trajectory_bytes = float((_path_bytes(study) * n_stored).sum())
        return cls(
            solves=int(counts.sum()),
            steps=int((counts * ~study.skipped[:, None] * row_steps(study).astype(float)).sum()),
            core_seconds=_START_SECONDS
            + row_seconds(study, counts).sum()
            + _REFERENCE_SECONDS * by_grid.any(axis=1).sum()
            + trajectory_bytes / _STORED_BYTES_PER_SECOND,
            worst_seconds=row_seconds(study, counts, worst=True).sum(),
            checkpoint_bytes=(by_grid * cell_bytes(study)).sum(),
            file_bytes=_SUMMARY_BYTES * (kept.sum() + repeats.sum())
            + _GROUP_BYTES * kept.any(axis=(1, 2)).sum()
            + _COMPRESSED_SHARE * trajectory_bytes,
        )
