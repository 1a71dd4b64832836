"""What a worker sends back for one batch."""

import math
from dataclasses import dataclass

import numpy as np

from pipeline._study.grid import Grid


@dataclass(frozen=True)
class ReferenceSummary:
    """How far the errors of a problem can be trusted."""

    error: float = math.nan
    scale: float = math.nan
    method: str = ""
    failure: str | None = None
    start_note: str | None = None  # Which derivatives do not exist at the start.
    scaled_error: float = math.nan
    range: float = math.nan  # The largest of any component.


@dataclass(frozen=True)
class Solved:
    """Cells of one problem. Everything per cell is an array, so a batch is stored without a loop."""

    problem: int
    cells: np.ndarray  # (cells,), flat indices over (step, solver, theta)
    status: np.ndarray  # (cells,)
    metrics: np.ndarray  # (metric, cells)
    failures: tuple[str, ...]
    # None if the batch was lost as a whole. Then there are no `values` either.
    reference: ReferenceSummary | None
    # Indices of the steps whose thinned reference solutions come with this batch.
    reference_grids: tuple[int, ...]
    # Flat: (2, point, component) of x_mean and x_std for each cell, then (point, component) for each of
    # `reference_grids`.
    values: np.ndarray


def value_offsets(
    cells: np.ndarray, reference_grids: tuple[int, ...], n_values: np.ndarray, grid: Grid
) -> tuple[np.ndarray, np.ndarray, int]:
    """Where each cell and each reference starts in `Solved.values`, and its size. `n_values` is over step."""
    grids = cells // math.prod(grid.shape[1:])
    sizes = np.concatenate([2 * n_values[grids], n_values[list(reference_grids)]])
    starts = np.cumsum(sizes) - sizes
    return starts[: len(cells)], starts[len(cells) :], int(sizes.sum())
