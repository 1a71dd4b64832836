"""Rough figures for the work that is left: enough to size batches and to warn before a long run."""

from dataclasses import dataclass

import numpy as np

from filters import Problem
from filters._internal import estimate_seconds
from pipeline._cells.metrics import METRICS
from pipeline._study.grid import SOLVER_AXES, Grid
from pipeline._study.resolved import ResolvedStudy

_SUMMARY_BYTES = 8 * len(METRICS) + 1
_CHECKPOINT_BYTES = 8 * len(METRICS) + 16
_GROUP_BYTES = 30_000
_COMPRESSED_SHARE = 0.7  # The low bytes of a double are noise.
_STORED_BYTES_PER_SECOND = 200e6  # Checkpointed, read back, compressed, hashed and written.
_REFERENCE_SECONDS = 0.04
_START_SECONDS = 2


def row_seconds(study: ResolvedStudy, counts: np.ndarray) -> np.ndarray:
    """Over (problem, step, solver), the time to solve `counts` cells of each row."""
    seconds = np.zeros(counts.shape)
    share_of_row = (counts - 1) / max(1, study.shape[3] - 1)
    # Problems of one shape cost much the same, and a swept parameter makes many of them.
    by_shape: dict[tuple[object, ...], np.ndarray] = {}
    for index in np.flatnonzero(counts.any(axis=(1, 2))).tolist():
        named = study.problems[index]
        shape = (named.problem.order, named.components, named.t_span, named.estimated)
        if shape not in by_shape:
            by_shape[shape] = _one_and_all_thetas(study, index)
        one, whole = by_shape[shape]
        seconds[index] = np.where(counts[index] > 0, one + (whole - one) * share_of_row[index], 0)
    return seconds


def _one_and_all_thetas(study: ResolvedStudy, index: int) -> np.ndarray:
    """Over (2, step, solver). The cost is linear in the steps, so only the two extreme steps are asked about."""
    finest, coarsest = (_by_solver(study.problems[index].problem, study.grid, step) for step in (0, -1))
    n_steps = study.n_steps[index, :, None]
    return coarsest + (finest - coarsest) * (n_steps - n_steps[-1]) / np.maximum(1, n_steps[0] - n_steps[-1])


def _by_solver(problem: Problem, grid: Grid, step: int) -> np.ndarray:
    """Over (2, 1, solver). The noise makes little difference, and its axis may be long, so it is left out."""
    noise_axis = SOLVER_AXES.index("noise")
    indices = np.arange(grid.shape[1]).reshape(grid.lengths(SOLVER_AXES))
    asked = indices.take([0], axis=noise_axis)
    seconds = [
        estimate_seconds(problem, q, prior.coupled, grid.steps[step], options, cells)
        for cells in (1, len(grid.thetas))
        for prior, q, options in map(grid.solver, asked.ravel().tolist())
    ]
    return np.broadcast_to(np.reshape(seconds, (2, *asked.shape)), (2, *indices.shape)).reshape(2, 1, -1)


def cell_bytes(study: ResolvedStudy) -> np.ndarray:
    """Over (problem, step), the size of one cell in transit and in the checkpoint."""
    return 16 * study.n_values + _CHECKPOINT_BYTES


@dataclass(frozen=True)
class Estimate:
    solves: int
    steps: int
    core_seconds: float
    checkpoint_bytes: float
    file_bytes: float

    @classmethod
    def of(cls, study: ResolvedStudy, missing: np.ndarray) -> "Estimate":
        counts = missing.sum(axis=3)
        by_grid = counts.sum(axis=2).astype(float)
        # Each grid holds a reference, and the repeats of a prior without θ shrink to a small share.
        n_distinct = study.grid.distinct.sum()
        n_stored = 1 + n_distinct + 0.1 * (study.grid.distinct.size - n_distinct)
        trajectory_bytes = 16.0 * study.n_values.sum() * n_stored
        return cls(
            solves=int(counts.sum()),
            steps=int((by_grid * study.n_steps).sum()),
            core_seconds=_START_SECONDS
            + row_seconds(study, counts).sum()
            + _REFERENCE_SECONDS * by_grid.any(axis=1).sum()
            + trajectory_bytes / _STORED_BYTES_PER_SECOND,
            checkpoint_bytes=(by_grid * cell_bytes(study)).sum(),
            file_bytes=_SUMMARY_BYTES * study.n_cells
            + _GROUP_BYTES * len(study.problems)
            + _COMPRESSED_SHARE * trajectory_bytes,
        )
