"""Solves the cells that differ in theta alone."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from filters import Problem
from filters._internal import NotApplicable, Options, cells_at_once, measure
from pipeline._cells.metrics import METRICS
from pipeline._cells.priors import PriorKind
from pipeline._cells.status import Status
from pipeline._messages.wording import describe


@dataclass(frozen=True)
class CellResults:
    status: np.ndarray  # (cell,)
    metrics: dict[str, np.ndarray]  # each (cell,); NaN unless the status is ok
    x_mean: np.ndarray  # (cell, kept point, component)
    x_std: np.ndarray
    messages: dict[int, str] = field(default_factory=dict)  # why a cell failed or is not applicable

    def mark(self, cells: np.ndarray, status: Status, message: str) -> None:
        self.status[cells] = status
        self.messages.update(dict.fromkeys(cells.tolist(), message))


def kept_points(n_steps: int, trajectory_points: int | Literal["all"]) -> np.ndarray:
    """The grid points to store: evenly spread, with both ends."""
    if trajectory_points == 0:
        return np.empty(0, dtype=int)
    gaps = n_steps if trajectory_points == "all" else min(max(trajectory_points - 1, 1), n_steps)
    return (2 * n_steps * np.arange(gaps + 1) + gaps) // (2 * gaps)


def solve_cells(
    problem: Problem, prior: PriorKind, thetas: np.ndarray | None, q: int, h: float, options: Options,
    x_ref: np.ndarray, ranges: np.ndarray, keep: np.ndarray,
) -> CellResults:  # fmt: skip
    """One cell for each theta, or one in all. `x_ref` covers the whole grid, and `keep` picks what to store.

    Only a few cells are held at full length at a time. No cell raises, and none affects another.
    """
    thetas = np.zeros(1) if thetas is None else np.asarray(thetas, dtype=float)
    results = CellResults(
        np.full(len(thetas), Status.OK, dtype=np.int8),
        {name: np.full(len(thetas), np.nan) for name in METRICS},
        *np.full((2, len(thetas), len(keep), problem.dimension), np.nan),
    )
    too_large = f"The {prior.label} prior needs theta ≤ {prior.largest_theta:g}."
    results.mark(np.flatnonzero(thetas > prior.largest_theta), Status.NOT_APPLICABLE, too_large)
    applicable, at_once = np.flatnonzero(results.status == Status.OK), cells_at_once(problem, h)

    for first in range(0, len(applicable), at_once):
        cells = applicable[first : first + at_once]
        try:
            measured = measure(problem, prior.build(problem, q, thetas[cells]), h, options, x_ref, ranges, keep)
        except NotApplicable as reason:
            results.mark(cells, Status.NOT_APPLICABLE, str(reason))
            continue
        except Exception as error:  # the vector field, at the start
            results.mark(cells, Status.FAILED, describe(error))
            continue
        for name, metric in METRICS.items():
            results.metrics[name][cells] = np.where(measured.diverged, np.nan, metric.value(measured))
        results.status[cells] = np.where(measured.diverged, Status.DIVERGED, Status.OK)
        results.x_mean[cells], results.x_std[cells] = measured.x_mean, measured.x_std
        for cell, failure in measured.failures.items():
            results.mark(cells[[cell]], Status.FAILED, describe(failure))
    return results
