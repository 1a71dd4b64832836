"""Solves the cells that differ in theta alone."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from filters import Problem
from filters._internal import (
    NotApplicable,
    Options,
    Points,
    Reference,
    Steps,
    Tolerance,
    cells_at_once,
    count_steps,
    kept_points,
    measure,
)  # fmt: skip
from pipeline._cells.metrics import METRICS, metric_names
from pipeline._cells.priors import PriorKind
from pipeline._cells.status import Status
from pipeline._messages.wording import describe


class Solver(NamedTuple):
    """All that is chosen for a solve, but for the problem, the steps and θ."""

    prior: PriorKind
    q: int
    options: Options


@dataclass(frozen=True)
class CellResults:
    status: np.ndarray  # (cell,)
    metrics: dict[str, np.ndarray]  # each (cell,)
    paths: np.ndarray | list[np.ndarray]  # each cell's (part, point, component), as `Measured` has them
    messages: dict[int, str] = field(default_factory=dict)  # why a cell failed

    @classmethod
    def not_applicable(cls, cells: int, problem: Problem, steps: Steps, points: Points) -> "CellResults":
        adaptive, d = isinstance(steps, Tolerance), problem.dimension
        metrics = {name: np.full(cells, np.nan) for name in metric_names(adaptive=adaptive)}
        if isinstance(steps, Tolerance):
            return cls(np.full(cells, Status.NOT_APPLICABLE, np.int8), metrics, [np.empty((4, 0, d))] * cells)
        shape = (cells, 2, len(kept_points(count_steps(problem.t_span, steps), points)), d)
        return cls(np.full(cells, Status.NOT_APPLICABLE, np.int8), metrics, np.full(shape, np.nan))

    def fail(self, cells: np.ndarray, error: BaseException) -> None:
        self.status[cells] = Status.FAILED
        self.messages.update(dict.fromkeys(cells.tolist(), describe(error)))

    def flat_paths(self) -> np.ndarray:
        return self.paths.ravel() if isinstance(self.paths, np.ndarray) else np.concatenate(self.paths, axis=None)


def solve_cells(
    problem: Problem, solver: Solver, thetas: np.ndarray | None, steps: Steps, reference: Reference, points: Points
) -> CellResults:
    """One cell for each theta, or one in all.

    Only a few cells are held at full length at a time. No cell raises, and none affects another.
    """
    (prior, q, options), thetas = solver, np.zeros(1) if thetas is None else np.asarray(thetas, dtype=float)
    results = CellResults.not_applicable(len(thetas), problem, steps, points)
    applicable, at_once = np.flatnonzero(prior.applies(q, thetas)), cells_at_once(problem, steps)
    for first in range(0, len(applicable), at_once):
        cells = applicable[first : first + at_once]
        try:
            measured = measure(problem, prior.build(problem, q, thetas[cells]), steps, options, reference, points)
        except NotApplicable:
            continue
        except Exception as error:  # the vector field, at the start
            results.fail(cells, error)
            continue
        for name, values in results.metrics.items():
            values[cells] = np.where(
                measured.diverged & (not METRICS[name].counts_steps), np.nan, METRICS[name].value(measured)
            )
        results.status[cells] = np.select(
            [measured.gave_up, measured.diverged], [Status.GAVE_UP, Status.DIVERGED], Status.OK
        )
        if isinstance(results.paths, np.ndarray):
            results.paths[cells] = measured.paths
        else:
            for cell, path in zip(cells.tolist(), measured.paths, strict=True):
                results.paths[cell] = path
        for cell, failure in measured.failures.items():
            results.fail(cells[[cell]], failure)
    return results
