"""The uniform time grid."""

import math

import numpy as np

from filters._input.checks import in_full, positive_number
from filters._input.limits import MAX_STEPS


def count_steps(t_span: tuple[float, float], h: float) -> int:
    """The number of equal steps, none longer than `h`, that cover the span.

    A short last step would ruin the filter's accuracy, so there never is one. The slack keeps a span that
    is a multiple of `h` up to rounding from gaining a step.
    """
    start, end = t_span
    steps = (end - start) / positive_number("h", h) * (1 - 1e-9)
    if steps > MAX_STEPS:
        raise ValueError(
            f"h = {in_full(h)} needs {np.ceil(steps):,.8g} steps on [{in_full(start)}, {in_full(end)}]; "
            f"the limit is {MAX_STEPS:,} steps per solve."
        )
    return max(1, math.ceil(steps))


def grid_times(t_span: tuple[float, float], n_steps: int, points: np.ndarray | None = None) -> np.ndarray:
    """At all points, or at some, with the same bits."""
    start, end = t_span
    points = np.arange(n_steps + 1) if points is None else points
    return np.where(points == n_steps, end, points * ((end - start) / n_steps) + start)
