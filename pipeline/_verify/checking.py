"""Recomputes cells of a results file, and counts how they compare."""

import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from filters._internal import SOLVER_VERSION
from pipeline._cells.metrics import METRICS
from pipeline._cells.status import Status
from pipeline._messages.wording import label
from pipeline._store.destination import Destination
from pipeline._store.reading import Damaged, ResultsFile
from pipeline._store.solved import Solved, value_offsets
from pipeline._store.store import Store, Trajectories
from pipeline._sweep.batches import Batch, plan_batches
from pipeline._sweep.executors import LocalThreads, jobs_for
from pipeline._sweep.progress import Progress
from pipeline._sweep.tasks import Prepared, prepare, rows_of
from pipeline._verify import tolerance
from pipeline._verify.tolerance import Numbers

_SAMPLE = 200
_LEAST_PER_PROBLEM = 4
_MOST_LISTED = 10


@dataclass
class Verification:
    solver_version: int  # Of the file.
    need_code: list[str]  # Problems that were not recomputed.
    cells: int  # That were solved.
    digest_matches: bool | None = False  # An unfinished run has none.
    identical: int = 0
    within_tolerance: int = 0
    different: int = 0
    differences: list[str] = field(default_factory=list)  # The first few, in words.

    @property
    def recomputed(self) -> int:
        return self.identical + self.within_tolerance + self.different

    @property
    def passed(self) -> bool:
        return self.digest_matches is not False and not self.differences

    def tell(self, difference: str) -> None:
        if len(self.differences) < _MOST_LISTED:
            self.differences.append(difference)


def verify(path: Path, *, every_cell: bool, progress: Progress) -> Verification:
    destination = Destination(path)
    is_unfinished = not destination.path.exists() and destination.checkpoint.path.exists()
    file = None if is_unfinished else ResultsFile(path)
    store = file.load() if file else destination.read()[0]
    need_code = [each.name for each in store.study.problems if each.needs_code]
    outcome = Verification(
        store.solver_version, need_code, math.prod(store.study.shape[:2]) * int(store.study.grid.distinct.sum())
    )
    try:
        with progress.spinner("Checking the digest"):
            outcome.digest_matches = file.compute_digest(store) == file.attrs.get("digest") if file else None
    except Damaged as error:
        outcome.tell(str(error))
        return outcome

    wanted, executor = _choose_cells(store, every_cell=every_cell), LocalThreads()
    plan = plan_batches(store.study, wanted, wanted.sum(axis=(2, 3)) > 0, threads=executor.threads)
    with store.trajectories() as trajectories, progress.bar("Recomputing", plan) as advance:
        comparison = _Comparison(store, trajectories, outcome)

        def receive(batch: Batch, solved: Solved) -> None:
            comparison.add(solved)
            advance(batch)

        executor.execute(jobs_for(store.study, plan), receive)
    return outcome


def _choose_cells(store: Store, *, every_cell: bool) -> np.ndarray:
    wanted = ~np.isin(store.status, (Status.FAILED, Status.PENDING)) & store.study.grid.distinct
    if store.solver_version != SOLVER_VERSION:  # What was refused then may be solved now.
        wanted &= store.status != Status.NOT_APPLICABLE
    wanted[[problem.needs_code for problem in store.study.problems]] = False
    if not every_cell:
        share = max(_LEAST_PER_PROBLEM, _SAMPLE // len(wanted))
        random = np.random.default_rng(0)
        for cells in wanted:
            cells.flat[random.permutation(np.flatnonzero(cells))[share:]] = False
    return wanted


class _Comparison:
    def __init__(self, store: Store, trajectories: Trajectories, outcome: Verification) -> None:
        self._store = store
        self._study = store.study
        self._grid = store.study.grid
        self._trajectories = trajectories
        self._outcome = outcome
        self._prepared: dict[int, Prepared] = {}  # The latest problem that needed nudging.

    def add(self, solved: Solved) -> None:
        problem = solved.problem
        if solved.reference is None:
            self._outcome.different += len(solved.cells)
            self._outcome.tell(f"{self._study.names[problem]} could not be recomputed. {solved.failures[0]}")
            return
        n_values = self._study.n_values[problem]
        cell_starts, reference_starts, _ = value_offsets(solved.cells, solved.reference_grids, n_values, self._grid)
        for step, solver, part in rows_of(solved.cells, self._grid):
            thetas = solved.cells[part] % len(self._grid.thetas)
            paths = solved.values[cell_starts[part.start] :][: len(thetas) * 2 * n_values[step]]
            fresh = tolerance.numbers(solved.status[part], solved.metrics[:, part], paths)
            self._compare_row(problem, step, solver, thetas, fresh)
        for step, start in zip(solved.reference_grids, reference_starts, strict=True):
            if n_values[step]:
                self._compare_reference(problem, step, solved.values[start:][: n_values[step]])

    def _compare_row(self, problem: int, step: int, solver: int, thetas: np.ndarray, fresh: Numbers) -> None:
        stored = self._stored(problem, step, solver, thetas)
        fresh = {
            name: values for name, values in fresh.items() if name not in METRICS or name in self._store.metric_names
        }
        identical = tolerance.identical(stored, fresh)
        if self._store.solver_version == 1:
            fresh = tolerance.as_in_version_1(stored, fresh)
        self._outcome.identical += int(identical.sum())
        if identical.all():
            return
        if problem not in self._prepared:
            definition = self._study.problems[problem].problem
            self._prepared = {problem: prepare(definition, self._grid, self._study.n_points[problem])}
        others = list(
            tolerance.nudged(self._prepared[problem], step, solver, thetas, self._store.references[problem].error)
        )
        agrees = tolerance.agreement(stored, fresh, others)
        close = np.logical_and.reduce(list(agrees.values()))
        self._outcome.within_tolerance += int((close & ~identical).sum())
        self._outcome.different += int((~close).sum())
        for cell in np.flatnonzero(~close)[:_MOST_LISTED]:
            name = next(name for name in agrees if not agrees[name][cell])
            worst = cell, tolerance.distance(stored[name][cell], fresh[name][cell]).argmax()
            self._outcome.tell(
                f"{self._cell_name(problem, step, solver, thetas[cell])}: "
                f"{name} has {stored[name][worst]:.9g}, recomputed {fresh[name][worst]:.9g}"
            )

    def _compare_reference(self, problem: int, step: int, fresh: np.ndarray) -> None:
        summary = self._store.references[problem]
        slack = np.nan_to_num(tolerance.RELATIVE * summary.scale + tolerance.SENSITIVITY * summary.error)
        if (gap := tolerance.distance(self._trajectories.reference(problem, step).ravel(), fresh).max()) > slack:
            place = f"{self._study.names[problem]}, {self._grid.step_axis} = {label(self._grid.steps[step])}"
            self._outcome.tell(f"{place}: x_ref is off by {gap:.3g}")

    def _stored(self, problem: int, step: int, solver: int, thetas: np.ndarray) -> Numbers:
        row = problem, step, solver
        paths = self._trajectories.cells(*row, thetas) if self._study.trajectory_points else np.empty(0)
        return tolerance.numbers(self._store.status[row][thetas], self._store.metrics[:, *row][:, thetas], paths)

    def _cell_name(self, problem: int, step: int, solver: int, theta: int) -> str:
        position = zip(self._grid.dims, self._grid.position(step, solver, theta), strict=True)
        labels = (f"{axis} = {label(self._grid.labels[axis][index])}" for axis, index in position)
        return ", ".join([self._study.names[problem], *labels])
