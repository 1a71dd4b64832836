"""Sample paths of a prior."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from filters._input.checks import finite_array, whole_number


def sample_paths(
    transition: Callable[[float], tuple[np.ndarray, np.ndarray]], shape: tuple[int, ...],
    times: ArrayLike, n: int, seed: int, start: ArrayLike | None, derivative: int,
) -> np.ndarray:  # fmt: skip
    """(..., n, time, component), for a prior with this `transition` whose last rows have this `shape`."""
    *batch, coupled, rows = shape
    times = finite_array("times", times)
    if times.ndim != 1 or not times.size or np.any(np.diff(times) <= 0):
        raise ValueError("times: expected a list of increasing times.")
    n, derivative = whole_number("n", n, 1), whole_number("derivative", derivative, 0, rows // coupled - 1)
    first = np.zeros(rows) if start is None else finite_array("start", start).ravel()
    if len(first) != rows:
        raise ValueError(f"start: expected {rows} values, for derivatives 0 to q, received {len(first)}.")

    steps, which = np.unique(np.diff(times), return_inverse=True)
    transitions = [transition(step) for step in steps]
    wanted = slice(derivative * coupled, (derivative + 1) * coupled)
    random = np.random.default_rng(seed)
    state = np.broadcast_to(first[:, None], (*(batch or [1]), rows, n))
    path = [state[:, wanted]]
    for index in which:
        A, Q_factor = transitions[index]
        # All thetas share the noise, so that their paths can be compared.
        state = A @ state + Q_factor @ random.standard_normal((rows, n))
        path.append(state[:, wanted].copy())
    paths = np.transpose(path, (1, 3, 0, 2))
    return paths.reshape(*batch, n, len(times), coupled)
