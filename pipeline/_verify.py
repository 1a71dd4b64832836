"""Checks a results file against its digest, and against a recomputation from its embedded study.

On the machine that wrote it, cells come back bit for bit. Elsewhere the last bits differ, and what that does
to a number depends on the cell: nothing much as a rule, but everything to an error at the rounding floor or
to an unstable solve. So a cell that differs is solved a few more times with its span nudged by some units in
the last place, and its reference by its own error. It agrees if every number is within `RELATIVE` of the
stored one, plus `SENSITIVITY` times what the nudges did to it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pipeline._cells import METRICS, CellResults, Status
from pipeline._store.reading import Damaged, ResultsFile
from pipeline._store.solved import Solved
from pipeline._store.store import Store, Trajectories
from pipeline._sweep.batches import Batch, plan_batches
from pipeline._sweep.executors import LocalThreads, jobs_for
from pipeline._sweep.progress import Progress
from pipeline._sweep.tasks import Prepared, prepare, rows_of, solve_row
from pipeline._wording import label

RELATIVE = 1e-6
SENSITIVITY = 100
_NUDGES = (-7, -3, 5, 11)  # Units in the last place.
_SAMPLE = 200
_LEAST_PER_PROBLEM = 4
_MOST_LISTED = 10
_COMPARED = [name for name in METRICS if name != "seconds"]

# The numbers of some cells of one row by name, each over (cell, ...).
Numbers = dict[str, np.ndarray]


@dataclass
class Verification:
    digest_matches: bool = False
    identical: int = 0
    within_tolerance: int = 0
    different: int = 0
    differences: list[str] = field(default_factory=list)  # The first few, in words.
    need_code: list[str] = field(default_factory=list)  # Problems that were not recomputed.

    @property
    def passed(self) -> bool:
        return self.digest_matches and not self.different and not self.differences


def verify(path: Path, *, every_cell: bool, progress: Progress) -> Verification:
    file = ResultsFile(path)
    store, outcome = file.load(), Verification()
    outcome.need_code = [problem.name for problem in store.study.problems if problem.estimated]
    try:
        with progress.spinner("Checking the digest"):
            outcome.digest_matches = file.compute_digest(store) == file.attrs.get("digest")
    except Damaged as error:
        outcome.differences.append(str(error))
        return outcome

    wanted = _choose_cells(store, every_cell=every_cell)
    executor = LocalThreads()
    plan = plan_batches(store.study, wanted, wanted.sum(axis=(2, 3)) > 0, threads=executor.threads)
    with store.trajectories() as trajectories, progress.bar("Recomputing", plan) as advance:
        comparison = _Comparison(store, trajectories, outcome)

        def receive(batch: Batch, solved: Solved) -> None:
            comparison.add(solved)
            advance(batch)

        executor.execute(jobs_for(store.study, plan), receive)
    return outcome


def _choose_cells(store: Store, *, every_cell: bool) -> np.ndarray:
    wanted = (store.status != Status.FAILED) & store.study.grid.distinct
    wanted[[problem.estimated for problem in store.study.problems]] = False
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
        self._trajectories = trajectories
        self._outcome = outcome
        self._prepared: dict[int, Prepared] = {}

    def add(self, solved: Solved) -> None:
        problem, grid = solved.problem, self._study.grid
        if solved.reference is None:
            self._outcome.different += len(solved.cells)
            self._tell(f"{self._study.names[problem]} could not be recomputed. {solved.failures[0]}")
            return
        n_values = self._study.n_values[problem]
        cell_starts, reference_starts = solved.offsets(n_values, grid.shape[1] * grid.shape[2])
        for h, solver, part in rows_of(solved.cells, grid):
            thetas = solved.cells[part] % grid.shape[2]
            paths = solved.values[cell_starts[part.start] :][: len(thetas) * 2 * n_values[h]]
            fresh = _numbers(
                solved.status[part], solved.metrics[:, part], paths.reshape(len(thetas), 2, n_values[h])
            )
            self._compare_row(problem, h, solver, thetas, fresh)
        for h, start in zip(solved.reference_grids, reference_starts, strict=True):
            if n_values[h]:
                self._compare_reference(problem, h, solved.values[start:][: n_values[h]])

    def _compare_row(self, problem: int, h: int, solver: int, thetas: np.ndarray, fresh: Numbers) -> None:
        stored = self._stored(problem, h, solver, thetas)
        identical = np.all([_per_cell(_same(stored[name], fresh[name])) for name in fresh], axis=0)
        self._outcome.identical += int(identical.sum())
        if identical.all():
            return
        nudged = list(self._nudged(problem, h, solver, thetas))
        agrees = {
            name: _per_cell(_close(stored[name], fresh[name], [n[name] for n in nudged])) for name in fresh
        }
        close = np.all(list(agrees.values()), axis=0)
        self._outcome.within_tolerance += int((close & ~identical).sum())
        self._outcome.different += int((~close).sum())
        for cell in np.flatnonzero(~close)[:_MOST_LISTED]:
            name = next(name for name in agrees if not agrees[name][cell])
            values = (
                f" is {stored[name][cell]:.9g}, recomputed {fresh[name][cell]:.9g}"
                if fresh[name].ndim == 1
                else ""
            )
            self._tell(f"{self._cell_name(problem, h, solver, thetas[cell])}: {name}{values or ' differs'}")

    def _compare_reference(self, problem: int, h: int, fresh: np.ndarray) -> None:
        stored, summary = self._trajectories.reference(problem, h).ravel(), self._store.references[problem]
        slack = RELATIVE * summary.scale + SENSITIVITY * summary.error
        if not (_same(stored, fresh) | (np.abs(stored - fresh) <= slack)).all():
            self._tell(
                f"{self._study.names[problem]}, h = {label(self._study.grid.labels['h'][h])}: x_ref differs"
            )

    def _stored(self, problem: int, h: int, solver: int, thetas: np.ndarray) -> Numbers:
        paths = np.empty((len(thetas), 2, 0))
        if self._study.trajectory_points:
            paths = self._trajectories.cells(problem, h, solver, thetas)
        row = (problem, h, solver)
        return _numbers(self._store.status[row][thetas], self._store.metrics[:, *row][:, thetas], paths)

    def _nudged(self, problem: int, h: int, solver: int, thetas: np.ndarray) -> Iterator[Numbers]:
        grid, original = self._study.grid, self._study.problems[problem].problem
        if problem not in self._prepared:
            self._prepared = {problem: prepare(original, grid, self._study.trajectory_points)}
        x_ref, keep = self._prepared[problem].on_grid(h)
        doubt = np.nan_to_num(self._prepared[problem].summary.error)
        start, end = original.t_span
        for nudge in _NUDGES:
            stretched = original.replace(t_span=(start, end + nudge * np.spacing(max(abs(start), abs(end)))))
            cells: CellResults = solve_row(
                stretched, grid, h, solver, thetas, x_ref + np.sign(nudge) * doubt, keep
            )
            metrics = np.array([cells.metrics[name] for name in METRICS])
            yield _numbers(cells.status, metrics, np.stack([cells.x_mean, cells.x_std], axis=1))

    def _cell_name(self, problem: int, h: int, solver: int, theta: int) -> str:
        grid = self._study.grid
        position = zip(grid.dims, grid.position(h, solver, theta), strict=True)
        return ", ".join(
            [self._study.names[problem], *(f"{axis} = {label(grid.labels[axis][i])}" for axis, i in position)]
        )

    def _tell(self, difference: str) -> None:
        if len(self._outcome.differences) < _MOST_LISTED:
            self._outcome.differences.append(difference)


def _numbers(status: np.ndarray, metrics: np.ndarray, paths: np.ndarray) -> Numbers:
    by_name = dict(zip(METRICS, metrics, strict=True))
    x_mean, x_std = paths.reshape(len(paths), 2, paths.size // (2 * len(paths))).swapaxes(0, 1)
    return {"status": status, **{name: by_name[name] for name in _COMPARED}, "x_mean": x_mean, "x_std": x_std}


def _same(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first == second) | (np.isnan(first) & np.isnan(second))


def _close(stored: np.ndarray, fresh: np.ndarray, nudged: list[np.ndarray]) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        # Where a nudge decides whether there is a number at all, rounding may as well.
        moves = np.array([np.where(_same(other, fresh), 0, np.abs(other - fresh)) for other in nudged])
        moved = np.nan_to_num(moves, nan=np.inf, posinf=np.inf).max(axis=0)
        size = np.abs(np.where(np.isfinite(fresh), fresh, 0))
        if fresh.ndim > 1:  # A path is judged as a whole, not at its zeros.
            size, moved = (array.max(axis=1, keepdims=True, initial=0) for array in (size, moved))
        return (
            _same(stored, fresh)
            | np.isinf(moved)
            | (np.abs(stored - fresh) <= RELATIVE * size + SENSITIVITY * moved)
        )


def _per_cell(agreement: np.ndarray) -> np.ndarray:
    return np.asarray(agreement.all(axis=tuple(range(1, agreement.ndim))))
