"""Recomputes cells of a results file, and counts how they compare."""

import functools
import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pipeline._cells.metrics import metric_names
from pipeline._cells.solving import CellResults
from pipeline._cells.status import Status
from pipeline._messages.wording import label
from pipeline._store.destination import Destination
from pipeline._store.format.older import comparable
from pipeline._store.reading.results_file import Damaged, ResultsFile
from pipeline._store.solved import Solved, value_offsets
from pipeline._store.store import Store, Trajectories
from pipeline._sweep.batches import Batch, plan_batches
from pipeline._sweep.executors import LocalThreads, jobs_for
from pipeline._sweep.progress import Progress
from pipeline._sweep.tasks import Prepared, preparing, rows_of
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
    pending: int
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
    pending = int(((store.status == Status.PENDING) & store.study.grid.distinct).sum())
    cells = math.prod(store.study.shape[:2]) * int(store.study.grid.distinct.sum()) - pending
    outcome = Verification(store.solver_version, need_code, cells, pending)
    try:
        with progress.spinner("Checking the digest"):
            outcome.digest_matches = file.compute_digest(store) == file.attrs.get("digest") if file else None
    except Damaged as error:
        outcome.tell(str(error))
        return outcome

    known = comparable(store)
    wanted, executor = _choose_cells(store, known.cells, every_cell=every_cell), LocalThreads()
    baselines = np.zeros(wanted.shape[:2], dtype=bool)
    baselines[:, slice(None) if every_cell else -1] = bool(store.study.baselines) and known.baselines
    plan = plan_batches(
        store.study, wanted, wanted.sum(axis=(2, 3)) > 0, threads=executor.threads, wanted_baselines=baselines
    )
    with store.trajectories() as trajectories, progress.bar("Recomputing", plan) as advance:
        comparison = _Comparison(store, known.metrics, trajectories, outcome)

        def receive(batch: Batch, solved: Solved) -> None:
            comparison.add(solved)
            advance(batch)

        executor.execute(jobs_for(store.study, plan), receive)
    return outcome


def _choose_cells(store: Store, among: np.ndarray, *, every_cell: bool) -> np.ndarray:
    wanted = among & ~np.isin(store.status, (Status.FAILED, Status.PENDING)) & store.study.grid.distinct
    wanted[[problem.needs_code for problem in store.study.problems]] = False
    if not every_cell:
        share = max(_LEAST_PER_PROBLEM, _SAMPLE // len(wanted))
        random = np.random.default_rng(0)
        for cells in wanted:
            cells.flat[random.permutation(np.flatnonzero(cells))[share:]] = False
    return wanted


class _Comparison:
    def __init__(self, store: Store, metrics: list[str], trajectories: Trajectories, outcome: Verification) -> None:
        self._metrics = metrics
        self._store = store
        self._study = store.study
        self._grid = store.study.grid
        self._trajectories = trajectories
        self._outcome = outcome
        self._n_points = functools.cache(store.n_points)
        self._prepared: dict[int, list[Prepared]] = {}  # The latest problem that needed nudging.

    def add(self, solved: Solved) -> None:
        problem = solved.problem
        if solved.reference is None:
            self._outcome.different += len(solved.cells)
            self._outcome.tell(f"{self._study.names[problem]} could not be recomputed. {solved.failures[0]}")
            return
        cell_starts, reference_starts = value_offsets(solved, self._study)
        paths = np.split(solved.values[: reference_starts[0]], cell_starts[1:])
        shape = len(self._study.parts), -1, len(self._study.problems[problem].components)
        for step, solver, part in rows_of(solved.cells, self._grid):
            metrics = dict(zip(metric_names(adaptive=self._grid.adaptive), solved.metrics[:, part], strict=True))
            cells = CellResults(
                solved.status[part],
                metrics,
                [path.reshape(shape[0], path.size // shape[0] // shape[2], shape[2]) for path in paths[part]],
            )
            self._compare_row(problem, step, solver, solved.cells[part] % len(self._grid.thetas), cells)
        for step, start, stop in zip(solved.reference_grids, reference_starts, reference_starts[1:], strict=False):
            if stop > start:
                self._compare_reference(problem, step, solved.values[start:stop])
        for key, values in solved.baselines.items():
            self._compare_baselines(problem, int(key), np.transpose(values))

    def _numbers(self, cells: CellResults, points: int) -> Numbers:
        paths = zip(self._study.parts, tolerance.padded(cells.paths, points), strict=True)
        return tolerance.numbers(cells.status, {name: cells.metrics[name] for name in self._metrics}, dict(paths))

    def _compare_baselines(self, problem: int, step: int, fresh: np.ndarray) -> None:
        """Another version of SciPy, or another processor, may choose other steps. That moves an error, but not far."""
        known, stored = self._store.baselines.known[problem, :, step], self._store.baselines.values[:, problem, :, step]
        floor = tolerance.SENSITIVITY * np.nan_to_num(self._store.references[problem].error)
        close = np.isclose(
            np.log(stored + floor + 1e-300), np.log(fresh + floor + 1e-300), rtol=0, atol=np.log(10), equal_nan=True
        )
        for solver in np.flatnonzero(known & ~close.all(axis=0)):
            place = (
                f"{self._study.names[problem]}, {self._study.baselines[solver]}, rtol = {label(self._grid.steps[step])}"
            )
            self._outcome.tell(f"{place}: the baseline is off by more than a factor of 10")

    def _compare_row(self, problem: int, step: int, solver: int, thetas: np.ndarray, cells: CellResults) -> None:
        row, points = (
            (problem, step, solver),
            int(self._n_points(problem)[step]) if self._study.trajectory_points else 0,
        )
        metrics = dict(zip(self._store.metric_names, self._store.metrics[:, *row][:, thetas], strict=True))
        paths = self._trajectories.cells(*row, thetas) if points else cells.paths
        stored, fresh = (
            self._numbers(each, points)
            for each in (CellResults(self._store.status[row][thetas], metrics, paths), cells)
        )
        identical = tolerance.identical(stored, fresh)
        self._outcome.identical += int(identical.sum())
        if identical.all():
            return
        if problem not in self._prepared:
            prepared = preparing(self._study, problem)()
            self._prepared = {problem: list(tolerance.nudged(prepared, self._store.references[problem].error))}
        others, extent = list[Numbers](), self._prepared[problem][0].summary.range
        agrees = tolerance.agreement(stored, fresh, others, extent)
        for nudged in self._prepared[problem]:  # Each can only widen the tolerance, so few rows need them all.
            if not np.all([*agrees.values()]):
                others.append(self._numbers(nudged.solve_row(step, solver, thetas), points))
                agrees = tolerance.agreement(stored, fresh, others, extent)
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

    def _cell_name(self, problem: int, step: int, solver: int, theta: int) -> str:
        position = zip(self._grid.dims, self._grid.position(step, solver, theta), strict=True)
        labels = (f"{axis} = {label(self._grid.labels[axis][index])}" for axis, index in position)
        return ", ".join([self._study.names[problem], *labels])
