"""How cells are ranked: what counts as a loss, and what as a tie."""

import numpy as np
import xarray as xr

from pipeline._cells.metrics import ERRORS
from pipeline._cells.status import Status
from pipeline.analysis._cube import evaluations, step_axis

LIKELIHOOD = "log_likelihood"
HELD_OUT = "held_out"
SCALED = "scaled_error"
UNSOLVED = (Status.DIVERGED, Status.GAVE_UP)

# Each pair is for the largest error, in units of the solution's size, and for the scaled error.
# A solve past the first has blown up, though it may have stopped far short of the 1e100 that marks it as diverged.
_BLOWN_UP = (10.0, 2.0)
# One past these is stable but says nothing, like a filter that has collapsed to zero.
ASTRAY = (0.5, 0.2)
# An error within this factor of the floor is partly the reference's own.
CLEAR_OF_FLOOR = 10.0
_ROUNDING = 16 * np.finfo(float).eps


def status_is(summary: xr.Dataset, *statuses: Status) -> xr.DataArray:
    status = summary.status
    return status.copy(deep=False, data=np.isin(status.values, statuses))


def _is_off_by(summary: xr.Dataset, shares: tuple[float, float]) -> xr.Variable:
    # Bare variables: views call this often, and aligning labels would cost more than the arithmetic.
    variables = summary.variables
    size = variables.get("reference_range", variables.get("reference_scale", np.nan))
    return ((variables["max_error"] > shares[0] * size) & (size > 0)) | (variables.get(SCALED, np.nan) > shares[1])


def lost(summary: xr.Dataset) -> xr.DataArray:
    """Cells that diverged, gave up or blew up."""
    return status_is(summary, *UNSOLVED) | _is_off_by(summary, _BLOWN_UP)


def resolves(summary: xr.Dataset) -> xr.DataArray:
    """Cells that follow the solution, however roughly, or may do so for all that is known."""
    return status_is(summary, Status.OK) & ~_is_off_by(summary, ASTRAY)


def values_of(summary: xr.Dataset, metric: str) -> xr.DataArray:
    """A metric as it is stored. A summary with no scaled error gets the nearest thing, which says so."""
    if metric != SCALED or SCALED in summary:
        return summary[metric]
    stand_in = (summary.rmse / _size(summary)).rename(SCALED)
    return stand_in.assign_attrs(long_name="rmse / reference_scale, in place of the scaled error, which is not stored")


def _size(summary: xr.Dataset) -> xr.DataArray:
    scale = summary.get("reference_scale", xr.DataArray(1.0))
    return scale.where(scale != 0, 1.0)


def loss(summary: xr.Dataset, metric: str) -> xr.DataArray:
    """Lower is better: infinite for a lost cell, NaN where there is nothing to judge by."""
    if metric == LIKELIHOOD:
        # Blowing up is judged against the reference, which a choice by likelihood must not see.
        return (-summary[metric]).where(~status_is(summary, *UNSOLVED), np.inf)
    return _held_out(summary) if metric == HELD_OUT else error(summary, metric)


def _held_out(summary: xr.Dataset) -> xr.DataArray:
    """At each step, the sum over the other steps of the log of the scaled error.

    Adaptive steps make errors much alike, so there it is the error that the same work would give, by the order q + 1.
    A solve that is useless counts as an error of 1, or one coarse step would choose for all the fine ones.
    """
    axis = step_axis(summary)
    if summary.sizes.get(axis, 0) < 2:
        raise ValueError(f"Holding theta out needs at least two values of {axis}.")
    errors = error(summary, SCALED)
    scores = xr.apply_ufunc(np.log, errors.clip(min=error_floor(summary, SCALED).clip(min=1e-300), max=1)).variable
    if axis == "rtol":
        scores = scores + ((summary.q + 1) * np.log(evaluations(summary).clip(min=1))).variable
    scores = scores.transpose(axis, ...)
    # A theta without a result counts as the worst that has one.
    values = np.nan_to_num(scores.where(scores.notnull(), scores.max("theta") + 1).values)
    others = np.zeros_like(values)
    others[1:] += np.cumsum(values, axis=0)[:-1]
    others[:-1] += np.cumsum(values[::-1], axis=0)[::-1][1:]
    held_out = errors.copy(data=scores.copy(data=others).transpose(*errors.dims).data)
    return held_out.where(errors.notnull().any(axis))


def error(summary: xr.Dataset, metric: str) -> xr.DataArray:
    """An error metric, infinite for a lost cell."""
    if metric not in ERRORS:
        raise ValueError(
            f"Expected one of the errors {', '.join(ERRORS)} (or {LIKELIHOOD}, to choose a theta "
            f"or a winner); received {metric!r}."
        )
    errors = values_of(summary, metric)
    return errors.copy(deep=False, data=errors.variable.where(~lost(summary).variable, np.inf).data)


def error_floor(summary: xr.Dataset, metric: str) -> xr.DataArray:
    """Over `problem`: the smallest error, or difference of errors, that means anything."""
    floor = summary.reference_error
    if "reference_scale" in summary:
        floor = xr.apply_ufunc(np.fmax, floor, _ROUNDING * summary.reference_scale)
    if metric == SCALED and "reference_scaled_error" in summary:
        rounding = _ROUNDING * summary.reference_scale / summary.get("reference_range", summary.reference_scale)
        floor = xr.apply_ufunc(np.fmax, summary.reference_scaled_error, rounding)
    elif metric == SCALED:
        floor = floor / _size(summary)
    return floor.fillna(0.0)


def measurable(summary: xr.Dataset, metric: str) -> xr.DataArray:
    """Cells whose error is the solver's, and not that of the reference or of rounding."""
    return values_of(summary, metric) > CLEAR_OF_FLOOR * error_floor(summary, metric)


def error_ratio(above: xr.DataArray, below: xr.DataArray, floor: xr.DataArray) -> xr.DataArray:
    """above / below, claiming no more than the reference can show. NaN if both are lost."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = above.clip(min=floor) / below.clip(min=floor)
        return ratio.where(~(abs(above - below) <= floor), 1.0)
