"""What runs on a worker: a problem's reference once, and then its batches."""

import itertools
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from filters import Problem
from filters._internal import Reference, compute_reference, count_steps, grid_times, start_note
from pipeline._cells.metrics import METRICS
from pipeline._cells.solving import CellResults, kept_points, solve_cells
from pipeline._cells.status import Status
from pipeline._store.solved import ReferenceSummary, Solved, value_offsets
from pipeline._study.grid import Grid
from pipeline._sweep.batches import Batch

_GRIDS_REMEMBERED = 2  # Batches come in the order of step, so threads are at most one apart as a rule.


@dataclass
class Prepared:
    """What the batches of a problem share. Dask moves it to each worker that needs it."""

    problem: Problem
    grid: Grid
    n_points: np.ndarray  # Stored, for each step.
    reference: Reference
    summary: ReferenceSummary
    _on_grids: dict[int, np.ndarray] = field(default_factory=dict)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def __reduce__(self) -> tuple[Any, ...]:
        return Prepared, (self.problem, self.grid, self.n_points, self.reference, self.summary)

    @property
    def n_values(self) -> np.ndarray:
        return self.n_points * self.problem.dimension

    def on_grid(self, step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The reference at every point of the grid with this index, its ranges, and the points that are stored."""
        n_steps = count_steps(self.problem.t_span, self.grid.steps[step])
        with self._lock:
            if step not in self._on_grids:
                if len(self._on_grids) == _GRIDS_REMEMBERED:
                    del self._on_grids[next(iter(self._on_grids))]
                self._on_grids[step] = self.reference.at(grid_times(self.problem.t_span, n_steps))
            return self._on_grids[step], self.reference.ranges, kept_points(n_steps, int(self.n_points[step]))


def prepare(problem: Problem, grid: Grid, n_points: np.ndarray) -> Prepared:
    reference = compute_reference(problem)
    note = start_note(problem, max(grid.labels["q"])) if "taylor" in grid.labels["init"] else None
    summary = ReferenceSummary(
        reference.error,
        reference.scale,
        reference.method,
        reference.failure,
        note,
        reference.scaled_error,
        float(reference.ranges.max()),
    )
    return Prepared(problem, grid, n_points, reference, summary)


def solve_batch(batch: Batch, prepared: Prepared) -> Solved:
    problem, grid, n_cells = prepared.problem, prepared.grid, len(batch.cells)
    cell_starts, reference_starts, size = value_offsets(batch.cells, batch.reference_grids, prepared.n_values, grid)
    status, metrics, values = np.empty(n_cells, np.int8), np.empty((len(METRICS), n_cells)), np.empty(size)
    references = dict(zip(batch.reference_grids, reference_starts, strict=True))
    failures: set[str] = set()
    for step, rows in itertools.groupby(rows_of(batch.cells, grid), key=lambda row: row[0]):
        x_ref, ranges, keep = prepared.on_grid(step)
        if step in references:
            values[references[step] :][: prepared.n_values[step]] = x_ref[keep].ravel()
        for _, solver, part in rows:
            cells = solve_row(problem, grid, step, solver, batch.cells[part] % len(grid.thetas), x_ref, ranges, keep)
            status[part] = cells.status
            metrics[:, part] = [cells.metrics[name] for name in METRICS]
            paths = values[cell_starts[part.start] :][: 2 * cells.x_mean.size]
            paths = paths.reshape(len(cells.status), 2, *cells.x_mean.shape[1:])
            paths[:, 0], paths[:, 1] = cells.x_mean, cells.x_std
            failed = np.flatnonzero(cells.status == Status.FAILED)
            failures.update(cells.messages[cell] for cell in failed.tolist())
    return Solved(
        problem=batch.problem,
        cells=batch.cells,
        status=status,
        metrics=metrics,
        failures=tuple(sorted(failures)),
        reference=prepared.summary,
        reference_grids=batch.reference_grids,
        values=values,
    )


def solve_row(
    problem: Problem,
    grid: Grid,
    step: int,
    solver: int,
    thetas: np.ndarray,
    x_ref: np.ndarray,
    ranges: np.ndarray,
    keep: np.ndarray,
) -> CellResults:
    """`solve_cells`, with indices into the grid in place of labels."""
    prior, q, options = grid.solver(solver)
    values = grid.thetas[thetas] if grid.has_theta[solver] else None
    return solve_cells(problem, prior, values, q, grid.steps[step], options, x_ref, ranges, keep)


def lost(batch: Batch, reason: str) -> Solved:
    """The result of a batch that did not come back: every cell has failed."""
    return Solved(
        problem=batch.problem,
        cells=batch.cells,
        status=np.full(len(batch.cells), Status.FAILED, np.int8),
        metrics=np.full((len(METRICS), len(batch.cells)), np.nan),
        failures=(reason,),
        reference=None,
        reference_grids=(),
        values=np.empty(0),
    )


def rows_of(cells: np.ndarray, grid: Grid) -> Iterator[tuple[int, int, slice]]:
    """The step and the solver of each row among `cells`, and the part of `cells` that it is."""
    _, n_solvers, n_thetas = grid.shape
    rows, starts = (array.tolist() for array in np.unique(cells // n_thetas, return_index=True))
    for row, start, stop in zip(rows, starts, [*starts[1:], len(cells)], strict=True):
        yield (row // n_solvers, row % n_solvers, slice(start, stop))
