"""When a recomputed cell counts as the stored one.

On the machine that wrote it, a cell comes back bit for bit. Elsewhere the last bits differ, and what that
does to a number depends on the cell: nothing much as a rule, but everything to an error at the rounding floor
or to an unstable solve. So a cell that differs is solved a few more times, with its span nudged by some units
in the last place and its reference by its own error. It agrees if each number is within `RELATIVE` of the
stored one, plus `SENSITIVITY` times what the nudges did to it.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from pipeline._cells.metrics import METRICS
from pipeline._cells.status import Status
from pipeline._sweep.tasks import Prepared

RELATIVE = 1e-6
SENSITIVITY = 100
OTHER_STEPS = 3  # the factor within which errors agree, where rounding has changed the adaptive steps
_NUDGES = (-7, -3, 5, 11)
_QUOTIENTS = [name for name, metric in METRICS.items() if metric.is_quotient]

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


def as_in_version_1(stored: Numbers, fresh: Numbers) -> Numbers:
    """That solver gave up a little sooner on a solve that was blowing up: when a derivative, not x, passed 1e100."""
    gave_up = (stored["status"] == Status.DIVERGED) & ~(fresh["max_error"] < 1e50)
    return {
        name: np.where(gave_up & (np.isnan(stored[name]) | (name == "status")), stored[name], fresh[name])
        for name in fresh
    }


def agreement(stored: Numbers, fresh: Numbers, others: Sequence[Numbers], extent: float) -> dict[str, np.ndarray]:
    """For each name and cell, whether the stored numbers are within tolerance.

    `others` are the nudged, and `extent` is the largest range of the solution.
    """
    agrees, is_rounding = {}, {}
    for name, values in fresh.items():
        # A path is judged as a whole, not at its zeros.
        size = np.abs(np.where(np.isfinite(values), values, 0)).max(axis=1, initial=0)
        moved = np.max([distance(other[name], values).max(axis=1, initial=0) for other in others], axis=0, initial=0)
        with np.errstate(over="ignore"):
            slack = RELATIVE * size + SENSITIVITY * moved
        agrees[name] = distance(stored[name], values).max(axis=1, initial=0) <= slack
        is_rounding[name] = slack > size
    for name in _QUOTIENTS:
        agrees[name] |= is_rounding["rmse"] | is_rounding["sigma2"]
    # Once a solve has left the solution, rounding can move a number by more orders of magnitude than four nudges show.
    is_erratic = _is_astray(stored, extent) & _is_astray(fresh, extent) & np.any([*is_rounding.values()], axis=0)
    excused = is_erratic | ("n_steps" in fresh and _is_alike_on_other_steps(stored, fresh, agrees))
    return {name: values | excused for name, values in agrees.items()}


def _is_alike_on_other_steps(stored: Numbers, fresh: Numbers, agrees: dict[str, np.ndarray]) -> np.ndarray:
    """Rounding may tip one choice of an adaptive step, though none of the nudges does. All later steps then differ."""

    def differs(name: str, share: float = 0) -> np.ndarray:
        return distance(stored[name], fresh[name])[:, 0] > share * np.nan_to_num(np.abs(fresh[name][:, 0]), posinf=0)

    tried, tried_again = ((cells["n_steps"] + cells["n_rejected"])[:, 0] for cells in (stored, fresh))
    other_steps = differs("n_steps") | differs("n_rejected") | distance(stored["time"], fresh["time"]).any(axis=1)
    gave_up = ((stored["status"] == Status.GAVE_UP) | (fresh["status"] == Status.GAVE_UP))[:, 0]
    # On other steps, no number stays as it was.
    is_alike = (other_steps | differs("log_likelihood", RELATIVE)) & differs("log_likelihood") & differs("rmse")
    for name in ("rmse", "max_error", "scaled_error"):
        (larger,), (smaller,) = np.maximum(stored[name], fresh[name]).T, np.minimum(stored[name], fresh[name]).T
        is_alike &= agrees[name] | (larger <= OTHER_STEPS * smaller)
    return (np.abs(tried - tried_again) <= tried / 10 + 10) & np.where(gave_up, other_steps, is_alike)


def _is_astray(cells: Numbers, extent: float) -> np.ndarray:
    return ((cells["max_error"] > extent / 2) | np.isin(cells["status"], (Status.DIVERGED, Status.GAVE_UP)))[:, 0]


def distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """0 between two NaN or equal infinities, and infinite between a number and NaN."""
    with np.errstate(invalid="ignore", over="ignore"):
        gap = np.nan_to_num(np.abs(first - second), nan=np.inf, posinf=np.inf)
    return np.where((first == second) | (np.isnan(first) & np.isnan(second)), 0, gap)
