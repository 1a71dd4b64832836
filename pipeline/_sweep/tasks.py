"""What runs on a worker: a problem's reference once, and then its batches."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from filters._internal import (
    Points,
    Reference,
    Tolerance,
    compute_reference,
    count_steps,
    default_atol_ratios,
    kept_points,
    measure_baseline,
    start_note,
)
from pipeline._cells.metrics import ERRORS, metric_names
from pipeline._cells.solving import CellResults, solve_cells
from pipeline._cells.status import Status
from pipeline._cells.units import units_note
from pipeline._store.solved import ReferenceSummary, Solved
from pipeline._study.grid import Grid
from pipeline._study.problems import NamedProblem
from pipeline._study.resolved import ResolvedStudy
from pipeline._sweep.batches import Batch
from pipeline._sweep.compile_notice import telling_the_driver

_SAMPLES = 7  # Of a reference. A prime, so that they do not all fall on one phase of a periodic solution.


@dataclass(frozen=True)
class Prepared:
    """What the batches of a problem share. Dask moves it to each worker that needs it."""

    named: NamedProblem
    grid: Grid
    points: Points
    baselines: tuple[str, ...]
    reference: Reference
    summary: ReferenceSummary

    def solve_row(self, step: int, solver: int, thetas: np.ndarray) -> CellResults:
        """`solve_cells`, with indices into the grid in place of labels."""
        problem, grid, steps = self.named.problem, self.grid, self.named.steps(self.grid, step)
        if self.named.skip and self.named.skipped(grid)[solver]:
            return CellResults.not_applicable(len(thetas), problem, steps, self.points)
        values = grid.thetas[thetas] if grid.has_theta[solver] else None
        return solve_cells(problem, grid.solver(solver), values, steps, self.reference, self.points)

    def stored_reference(self, step: int) -> np.ndarray:
        """At the points that are stored of equal steps."""
        if self.grid.adaptive:
            return np.empty(0)
        n_steps = count_steps(self.named.t_span, self.grid.steps[step])
        return self.reference.on_grid(self.named.t_span, n_steps)[kept_points(n_steps, self.points)]

    def solve_baselines(self, step: int) -> list[list[float]]:
        """Over (solver, field). Where the filter finds each component's size for itself, they are told of it."""
        problem, steps = self.named.problem, self.named.steps(self.grid, step)
        assert isinstance(steps, Tolerance)
        ratios = default_atol_ratios(problem, self.reference.ranges if any(self.grid.componentwise) else None)
        settings = steps.rtol, np.where(np.isnan(steps.atol), ratios * steps.rtol, steps.atol), steps.max_steps
        found = (measure_baseline(problem, solver, *settings, self.reference) for solver in self.baselines)
        return [[*(getattr(errors, name).item() for name in ERRORS), float(count)] for errors, count in found]


def preparing(study: ResolvedStudy, problem: int) -> Callable[[], Prepared]:
    """A task that carries no more of the study than this problem needs."""
    return partial(_prepare, study.problems[problem], study.grid, study.trajectory_points, study.baselines)


@telling_the_driver()
def _prepare(named: NamedProblem, grid: Grid, points: Points, baselines: tuple[str, ...]) -> Prepared:
    found = compute_reference(named.problem)
    note = start_note(named.problem, max(grid.labels["q"])) if "taylor" in grid.labels["init"] else None
    ratios = named.atol_ratios if grid.adaptive else None
    summary = ReferenceSummary(
        found.error, found.scale, found.method, found.failure, note, found.scaled_error, found.largest_range,
        units_note(named.problem, found, ratios, componentwise=all(grid.componentwise)), _samples(found, named.t_span),
    )  # fmt: skip
    return Prepared(named, grid, points, baselines, found, summary)


def _samples(reference: Reference, t_span: tuple[float, float]) -> list[float]:
    """The weights are unequal, since the plain sum of the components may be conserved."""
    if reference.failure:
        return []
    values = reference.at(np.linspace(*t_span, _SAMPLES + 1)[1:])
    return np.average(values, axis=1, weights=1 / np.arange(1, values.shape[1] + 1)).tolist()


@telling_the_driver()
def solve_batch(batch: Batch, prepared: Prepared) -> Solved:
    grid = prepared.grid
    rows = [
        prepared.solve_row(step, solver, batch.cells[part] % len(grid.thetas))
        for step, solver, part in rows_of(batch.cells, grid)
    ]
    references = [prepared.stored_reference(step).ravel() for step in batch.reference_grids]
    return Solved(
        problem=batch.problem,
        cells=batch.cells,
        status=np.concatenate([row.status for row in rows]),
        metrics=np.concatenate([list(row.metrics.values()) for row in rows], axis=1),
        failures=tuple(sorted({message for row in rows for message in row.messages.values()})),
        reference=prepared.summary,
        reference_grids=batch.reference_grids,
        values=np.concatenate([*(row.flat_paths() for row in rows), *references]),
        baselines={str(step): prepared.solve_baselines(step) for step in batch.baseline_steps},
    )


def lost(batch: Batch, reason: str) -> Solved:
    """The result of a batch that did not come back: every cell has failed."""
    return Solved(
        problem=batch.problem,
        cells=batch.cells,
        status=np.full(len(batch.cells), Status.FAILED, np.int8),
        metrics=np.full((len(metric_names(adaptive=batch.adaptive)), len(batch.cells)), np.nan),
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
