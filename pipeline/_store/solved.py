"""What a worker sends back for one batch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pipeline._cells.metrics import metric_names
from pipeline._study.resolved import ResolvedStudy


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
    units_note: str | None = None
    samples: Sequence[float] = ()  # A mean of its components at a few times, by which two files compare theirs.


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
    # Flat: (part, point, component) for each cell, then (point, component) for each of `reference_grids`.
    # Adaptive cells have their own references among their parts.
    values: np.ndarray
    baselines: dict[str, list[list[float]]] = field(default_factory=dict)


def value_offsets(solved: Solved, study: ResolvedStudy) -> tuple[np.ndarray, np.ndarray]:
    """Where each cell starts in `values`, and then each reference. The latter ends with the size."""
    if study.grid.adaptive:
        n_steps = solved.metrics[metric_names(adaptive=True).index("n_steps")]
        cells = study.points_of(n_steps) * len(study.problems[solved.problem].components)
        references = np.zeros(len(solved.reference_grids), dtype=np.int64)
    else:
        n_values = study.n_values[solved.problem]
        cells, references = (
            n_values[solved.cells // math.prod(study.grid.shape[1:])],
            n_values[list(solved.reference_grids)],
        )
    starts = np.cumsum(np.concatenate([[0], len(study.parts) * cells, references]))
    return starts[: len(cells)], starts[len(cells) :]
