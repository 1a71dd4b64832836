"""When a recomputed cell counts as the stored one.

A number agrees if it is within `RELATIVE` of its size, plus `SENSITIVITY` times what it moves by when the cell is
solved again with nudges of the size of rounding. Where rounding decides a cell, because those nudges move its
solution, error or scale by over 1% or because it takes other adaptive steps, it need only have errors within `FACTOR`
and as many steps to within a tenth. Such a cell also agrees if it has lost the solution both times.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from pipeline._cells.status import Status
from pipeline._sweep.tasks import Prepared

RELATIVE = 1e-6
SENSITIVITY = 100  # four nudges show only a sample of what rounding can do
FACTOR = 3  # an error moves by about this much when one choice of a step goes the other way
_NUDGES = (-7, -3, 5, 11)
_DECISIVE, _ERRORS = {"x_mean", "rmse", "sigma2", "status"}, {"rmse", "max_error", "scaled_error"}
_STEPS_SHARE, _FEW_STEPS = 0.1, 10

# The numbers of some cells by name, each over (cell, value): one value for a metric, many for a path.
Numbers = dict[str, np.ndarray]


def numbers(status: np.ndarray, metrics: Mapping[str, np.ndarray], paths: Mapping[str, np.ndarray]) -> Numbers:
    """All that is compared. Each array has the cells first."""
    scalars = {
        "status": status.astype(float),
        **{name: values for name, values in metrics.items() if name != "seconds"},
    }
    return {
        name: values.reshape(len(status), values.size // len(status)) for name, values in {**scalars, **paths}.items()
    }


def padded(paths: Sequence[np.ndarray] | np.ndarray, points: int) -> np.ndarray:
    """Over (part, cell, point, component), cut or filled with NaN to so many points."""
    result = np.full((len(paths[0]), len(paths), points, paths[0].shape[2]), np.nan)
    for cell, path in enumerate(paths):
        result[:, cell, : path.shape[1]] = path[:, :points]
    return result


def nudged(prepared: Prepared, stored_error: float) -> Iterator[Prepared]:
    doubt, named = np.nan_to_num(np.fmax(prepared.summary.error, stored_error)), prepared.named
    start, end = named.t_span
    for nudge in _NUDGES:
        digit = np.spacing(max(abs(start), abs(end)))
        # Adaptive steps are whole multiples of that digit, and would stay as they are.
        shift = -abs(nudge) * max(digit, 1e-10 * (end - start)) if prepared.grid.adaptive else nudge * digit
        span = (start, end + shift)
        moved = dataclasses.replace(named, t_span=span, original=named.problem.replace(t_span=span))
        off = functools.partial(_off_by, prepared.reference.at, np.sign(nudge) * doubt)
        yield dataclasses.replace(
            prepared, named=moved, reference=dataclasses.replace(prepared.reference, evaluate=off)
        )


def _off_by(reference: Callable[[np.ndarray], np.ndarray], offset: float, times: np.ndarray) -> np.ndarray:
    return reference(times) + offset


def identical(stored: Numbers, fresh: Numbers) -> np.ndarray:
    """For each cell."""
    return np.logical_and.reduce([(distance(stored[name], fresh[name]) == 0).all(axis=1) for name in fresh])


def agreement(stored: Numbers, fresh: Numbers, others: Sequence[Numbers], extent: float) -> dict[str, np.ndarray]:
    """For each name and cell, whether the stored numbers are within tolerance.

    `others` are the nudged, and `extent` is the largest range of the solution.
    """
    agrees, by_rounding = {}, _took_other_steps(stored, fresh)
    for name, values in fresh.items():
        # A path is judged as a whole, not at its zeros.
        size = np.abs(np.where(np.isfinite(values), values, 0)).max(axis=1, initial=0)
        moved = np.max([distance(other[name], values).max(axis=1, initial=0) for other in others], axis=0, initial=0)
        with np.errstate(over="ignore"):
            slack = RELATIVE * size + SENSITIVITY * moved
        agrees[name] = distance(stored[name], values).max(axis=1, initial=0) <= slack
        by_rounding |= (slack > size) & (name in _DECISIVE)
    roughly = _is_roughly_alike(stored, fresh, agrees) | (_is_astray(stored, extent) & _is_astray(fresh, extent))
    return {name: values | (by_rounding & roughly) for name, values in agrees.items()}


def _took_other_steps(stored: Numbers, fresh: Numbers) -> np.ndarray:
    """Rounding may tip one choice of a step, though none of the nudges does. No number then stays as it was."""
    if "n_steps" not in fresh:
        return np.zeros(len(fresh["status"]), dtype=bool)
    gaps = {name: distance(stored[name], fresh[name]).max(axis=1, initial=0) for name in fresh}
    shows = gaps["n_steps"] + gaps["n_rejected"] + gaps["time"] > 0
    shows |= gaps["log_likelihood"] > RELATIVE * np.abs(fresh["log_likelihood"][:, 0])
    return shows & (_gave_up(stored, fresh) | ((gaps["log_likelihood"] > 0) & (gaps["rmse"] > 0)))


def _is_roughly_alike(stored: Numbers, fresh: Numbers, agrees: dict[str, np.ndarray]) -> np.ndarray:
    """A solve that gave up has no errors, and its twin may just have reached the end."""
    alike = agrees["status"].copy()
    for name in _ERRORS & fresh.keys():
        (larger,), (smaller,) = np.maximum(stored[name], fresh[name]).T, np.minimum(stored[name], fresh[name]).T
        alike &= agrees[name] | (larger <= FACTOR * smaller)
    if "n_steps" not in fresh:
        return alike
    tried, again = ((cells["n_steps"] + cells["n_rejected"])[:, 0] for cells in (stored, fresh))
    return (alike | _gave_up(stored, fresh)) & (np.abs(tried - again) <= _STEPS_SHARE * tried + _FEW_STEPS)


def _gave_up(stored: Numbers, fresh: Numbers) -> np.ndarray:
    return ((stored["status"] == Status.GAVE_UP) | (fresh["status"] == Status.GAVE_UP))[:, 0]


def _is_astray(cells: Numbers, extent: float) -> np.ndarray:
    return ((cells["max_error"] > extent / 2) | np.isin(cells["status"], (Status.DIVERGED, Status.GAVE_UP)))[:, 0]


def distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """0 between two NaN or equal infinities, and infinite between a number and NaN."""
    with np.errstate(invalid="ignore", over="ignore"):
        gap = np.nan_to_num(np.abs(first - second), nan=np.inf, posinf=np.inf)
    return np.where((first == second) | (np.isnan(first) & np.isnan(second)), 0, gap)
