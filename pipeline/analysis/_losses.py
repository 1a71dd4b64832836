"""How cells are ranked: what counts as a loss, and what as a tie."""

import numpy as np
import xarray as xr

ERRORS = ("rmse", "max_error", "final_error")
LIKELIHOOD = "log_likelihood"
STATUSES = ("ok", "diverged", "not_applicable", "failed", "pending")

# A solve whose error is this many times the largest value of the solution has blown up,
# though it may have stopped far short of the 1e100 that marks it as diverged.
_BLOWN_UP = 10.0
_ROUNDING = 16 * np.finfo(float).eps


def status_is(summary: xr.Dataset, *names: str) -> xr.DataArray:
    return summary.status.isin([STATUSES.index(name) for name in names])


def blown_up(summary: xr.Dataset) -> xr.DataArray:
    """Cells that finished with an error far larger than the solution itself."""
    if "reference_scale" not in summary:
        return xr.zeros_like(summary.status, dtype=bool)
    return (summary.max_error > _BLOWN_UP * summary.reference_scale) & (summary.reference_scale > 0)


def lost(summary: xr.Dataset) -> xr.DataArray:
    return status_is(summary, "diverged") | blown_up(summary)


def loss(summary: xr.Dataset, metric: str) -> xr.DataArray:
    """Lower is better: infinite for a lost cell, NaN where there is nothing to judge by."""
    if metric == LIKELIHOOD:
        # Blowing up is judged against the reference, which a choice by likelihood must not see.
        return (-summary[metric]).where(~status_is(summary, "diverged"), np.inf)
    return error(summary, metric)


def error(summary: xr.Dataset, metric: str) -> xr.DataArray:
    """An error metric, infinite for a lost cell."""
    if metric not in ERRORS:
        raise ValueError(
            f"Expected one of the errors {', '.join(ERRORS)} (or {LIKELIHOOD}, to choose a theta "
            f"or a winner); received {metric!r}."
        )
    return summary[metric].where(~lost(summary), np.inf)


def error_floor(summary: xr.Dataset) -> xr.DataArray:
    """Over `problem`: the smallest error, or difference of errors, that means anything."""
    floor = summary.reference_error
    if "reference_scale" in summary:
        floor = xr.apply_ufunc(np.fmax, floor, _ROUNDING * summary.reference_scale)
    return floor.fillna(0.0)


def error_ratio(above: xr.DataArray, below: xr.DataArray, floor: xr.DataArray) -> xr.DataArray:
    """above / below, claiming no more than the reference can show. NaN if both are lost."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = above.clip(min=floor) / below.clip(min=floor)
        return ratio.where(~(abs(above - below) <= floor), 1.0)
