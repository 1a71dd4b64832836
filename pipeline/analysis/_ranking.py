"""How cells are ranked: what counts as a loss, and what as a tie."""

import numpy as np
import xarray as xr

from pipeline._cells.metrics import ERRORS
from pipeline._cells.status import Status

LIKELIHOOD = "log_likelihood"

# A solve whose error is this many times the largest value of the solution has blown up,
# though it may have stopped far short of the 1e100 that marks it as diverged.
_BLOWN_UP = 10.0
# One that is off by this share of it is stable but says nothing, like a filter that has collapsed to zero.
_ASTRAY = 0.5
# An error within this factor of the floor is partly the reference's own.
_CLEAR_OF_FLOOR = 10.0
_ROUNDING = 16 * np.finfo(float).eps


def status_is(summary: xr.Dataset, *statuses: Status) -> xr.DataArray:
    status = summary.status
    return status.copy(deep=False, data=np.isin(status.values, statuses))


def _is_off_by(summary: xr.Dataset, share: float) -> xr.Variable:
    # Bare variables: views call this often, and aligning labels would cost more than the arithmetic.
    scale = summary.variables.get("reference_scale", np.nan)
    return (summary.variables["max_error"] > share * scale) & (scale > 0)


def lost(summary: xr.Dataset) -> xr.DataArray:
    """Cells that diverged or blew up."""
    return status_is(summary, Status.DIVERGED) | _is_off_by(summary, _BLOWN_UP)


def resolves(summary: xr.Dataset) -> xr.DataArray:
    """Cells that follow the solution, however roughly, or may do so for all that is known."""
    return status_is(summary, Status.OK) & ~_is_off_by(summary, _ASTRAY)


def loss(summary: xr.Dataset, metric: str) -> xr.DataArray:
    """Lower is better: infinite for a lost cell, NaN where there is nothing to judge by."""
    if metric == LIKELIHOOD:
        # Blowing up is judged against the reference, which a choice by likelihood must not see.
        return (-summary[metric]).where(~status_is(summary, Status.DIVERGED), np.inf)
    return error(summary, metric)


def error(summary: xr.Dataset, metric: str) -> xr.DataArray:
    """An error metric, infinite for a lost cell."""
    if metric not in ERRORS:
        raise ValueError(
            f"Expected one of the errors {', '.join(ERRORS)} (or {LIKELIHOOD}, to choose a theta "
            f"or a winner); received {metric!r}."
        )
    errors = summary[metric]
    return errors.copy(deep=False, data=errors.variable.where(~lost(summary).variable, np.inf).data)


def error_floor(summary: xr.Dataset) -> xr.DataArray:
    """Over `problem`: the smallest error, or difference of errors, that means anything."""
    floor = summary.reference_error
    if "reference_scale" in summary:
        floor = xr.apply_ufunc(np.fmax, floor, _ROUNDING * summary.reference_scale)
    return floor.fillna(0.0)


def measurable(summary: xr.Dataset, metric: str) -> xr.DataArray:
    """Cells whose error is the solver's, and not that of the reference or of rounding."""
    return summary[metric] > _CLEAR_OF_FLOOR * error_floor(summary)


def error_ratio(above: xr.DataArray, below: xr.DataArray, floor: xr.DataArray) -> xr.DataArray:
    """above / below, claiming no more than the reference can show. NaN if both are lost."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = above.clip(min=floor) / below.clip(min=floor)
        return ratio.where(~(abs(above - below) <= floor), 1.0)
