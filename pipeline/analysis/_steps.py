"""What happens as the step changes."""

import numpy as np
import xarray as xr

from pipeline._cells.status import Status
from pipeline.analysis._cube import described, step_axis, with_axis
from pipeline.analysis._joined import on_own_grids
from pipeline.analysis._ranking import error, lost, measurable, resolves, status_is

# Between two steps, a slope below this is a plateau: rounding, or an error as large as the solution.
_FLAT = 0.25
# Slopes this close to the typical one belong to the same straight stretch.
_SAME_SLOPE = 0.25


@on_own_grids
def largest_stable_step(summary: xr.Dataset) -> xr.DataArray:
    """The largest real step at which the solve, and every solve with a smaller step, stayed stable.

    NaN if there is none. `at_edge` says that no larger step failed, so the limit may lie further out.
    """
    summary = _over_h(summary, "largest_stable_step")
    step = summary.step.where(_stable(summary)).max("h").transpose(*_other_axes(summary))
    n_diverged = lost(summary).sum("h")
    step = step.assign_coords(at_edge=(step.notnull() & (n_diverged == 0)).variable, n_diverged=n_diverged.variable)
    return described(step, "largest_stable_step", "largest stable step")


@on_own_grids
def convergence_order(summary: xr.Dataset, metric: str = "rmse") -> xr.DataArray:
    """The slope of log error against log step, along the stretch where that is a straight line.

    Steps that are unstable or miss the solution, and errors at the reference's floor, are left out.
    `n_points` steps were fitted and `n_diverged` were lost. Without two usable steps the order is NaN.
    """
    summary = _over_h(summary, "convergence_order").sortby("h")
    errors = error(summary, metric)
    usable = _stable(summary) & resolves(summary) & measurable(summary, metric)
    # Filters converge at q + 1, and at twice that only by luck; far steeper is the edge of stability.
    steepest = 2 * summary.q + 4
    order, n_points = xr.apply_ufunc(
        _fit_slope,
        np.log(errors.where(usable)),
        np.log(summary.step),
        steepest,
        input_core_dims=[["h"], ["h"], []],
        output_core_dims=[[], []],
    )
    order = order.assign_coords(n_points=n_points.variable, n_diverged=lost(summary).sum("h").variable)
    if "tuned" in summary.coords and "h" in summary.tuned.dims:
        order = order.assign_coords(tuned=summary.tuned.any("h").variable)
    return described(order.transpose(*_other_axes(summary)), "convergence_order", f"order of {metric}")


def _over_h(summary: xr.Dataset, function: str) -> xr.Dataset:
    if step_axis(summary) != "h":
        raise ValueError(
            f"{function} needs a study over h, and this one is over rtol: its cells have no one step size."
        )
    return with_axis(summary, "h")


def _other_axes(summary: xr.Dataset) -> list:
    return [axis for axis in summary.status.dims if axis != "h"]


def _stable(summary: xr.Dataset) -> xr.DataArray:
    """Solved, at a step below every step that was lost: surviving a few huge steps is not stability."""
    first_loss = summary.h.where(lost(summary)).fillna(np.inf).min("h")
    return status_is(summary, Status.OK) & (summary.h < first_loss)


def _fit_slope(y: np.ndarray, x: np.ndarray, steepest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope along the last axis, on which x ascends and NaN marks gaps, and how many points gave it."""
    x = np.broadcast_to(x, y.shape)
    position = np.arange(y.shape[-1])
    # Each point is joined to the last usable one before it, so a gap does not break the line.
    last_usable = np.maximum.accumulate(np.where(np.isnan(y), 0, position), axis=-1)
    before = np.concatenate([np.zeros_like(last_usable[..., :1]), last_usable[..., :-1]], axis=-1)
    rise = y - np.take_along_axis(y, before, axis=-1)
    run = x - np.take_along_axis(x, before, axis=-1)
    slopes = rise / np.where(run > 0, run, np.nan)

    sound = ~np.isnan(slopes) & (slopes <= np.expand_dims(steepest, -1))
    falling = sound & (slopes > _FLAT)
    # An error that never falls has an order too, near zero, and the user should see it.
    candidates = np.where(falling.any(axis=-1, keepdims=True), falling, sound)
    kept = candidates & (abs(slopes - _middle(slopes, candidates)) <= _SAME_SLOPE)

    fitted = kept.copy()
    *cell, point = np.nonzero(kept)
    fitted[(*cell, before[(*cell, point)])] = True
    with np.errstate(invalid="ignore"):
        slope = np.sum(rise * run, axis=-1, where=kept) / np.sum(run * run, axis=-1, where=kept)
    return slope, fitted.sum(axis=-1)


def _middle(slopes: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The median along the last axis; of two middle slopes, the one at the smaller step."""
    ranking = np.argsort(np.where(among, slopes, np.nan), axis=-1)
    n = among.sum(axis=-1, keepdims=True)
    middles = np.take_along_axis(ranking, np.concatenate([np.maximum(n - 1, 0) // 2, n // 2], axis=-1), axis=-1)
    return np.take_along_axis(slopes, middles.min(axis=-1, keepdims=True), axis=-1)
