"""Comparing priors, always at the same q, h and options."""

import numpy as np
import xarray as xr

from pipeline._cells.priors import BASELINE
from pipeline._cells.status import Status
from pipeline.analysis._cube import described, with_axis
from pipeline.analysis._joined import as_one_grid, on_own_grids
from pipeline.analysis._ranking import LIKELIHOOD, error, error_floor, error_ratio, loss, resolves, status_is
from pipeline.analysis._theta import at_best_theta


def advantage(summary: xr.Dataset, metric: str = "rmse") -> xr.DataArray:
    """The IWP's error over each cell's error: above 1, the cell is the more accurate.

    It is 1 for a tie, 0 where the cell alone is lost and infinite where the IWP alone is. Where both
    are lost it is NaN, and the coordinate `diverged` tells that from a cell with no result.
    """
    summary = with_axis(as_one_grid(summary), "prior")
    if BASELINE not in summary.prior.values:
        raise ValueError(f"An advantage is measured against the prior {BASELINE!r}, which this summary lacks.")
    errors = error(summary, metric)
    baseline = errors.reset_coords(drop=True).sel(prior=BASELINE, drop=True)
    ratio = error_ratio(baseline, errors, error_floor(summary, metric)).transpose(*errors.dims)
    ratio = ratio.assign_coords(diverged=(errors == np.inf).variable)
    return described(ratio, "advantage", f"{metric} of the IWP / {metric}")


@on_own_grids
def winner(summary: xr.Dataset, metric: str = "rmse") -> xr.DataArray:
    """Over `problem`: the prior that is best in the most settings of q, h and options.

    The name is "tie" if several are, and "none" if no setting has a usable result. The winner beat
    another prior, and lost to none, in `wins` of the `settings` that could be compared: those that are
    finished, and where some prior stays within half the solution's size of it. If the summary has a
    theta axis, each prior takes its best theta at each setting, and `tuned` says so.
    """
    is_best, is_win = standings(summary, metric)
    axes = [axis for axis in is_best.dims if axis not in ("problem", "prior")]
    firsts = is_best.sum(axes)
    most = firsts.max("prior")
    leader = firsts.argmax("prior")
    is_clear = (most > 0) & ((firsts == most).sum("prior") == 1)
    name = xr.where(is_clear, firsts.prior.isel(prior=leader, drop=True), xr.where(most > 0, "tie", "none"))
    name = name.reset_coords(drop=True).assign_coords(
        wins=is_win.sum(axes).isel(prior=leader).where(is_clear, 0).variable,
        settings=is_best.any("prior").sum(axes).variable,
        tuned=is_best.tuned.any([*axes, "prior"]).variable,
    )
    return described(name, "winner", f"prior with the best {metric} in most settings")


def standings(summary: xr.Dataset, metric: str) -> tuple[xr.DataArray, xr.DataArray]:
    """For each prior and setting: whether no prior is better, and whether besides some prior is worse."""
    summary = with_axis(summary, "prior")
    if "theta" in summary.dims:
        summary = at_best_theta(summary, metric)
    losses = loss(summary, metric)
    margin = 0.0 if metric == LIKELIHOOD else error_floor(summary, metric)
    # A prior must not win a setting because its rival has not been computed yet.
    is_missing = status_is(summary, Status.PENDING, Status.FAILED) | (summary.coords.get("n_pending", 0) > 0)
    compared = ~is_missing.any("prior")
    if metric != LIKELIHOOD:
        # Nor because, where every prior is useless, its way of being useless has the smallest error.
        compared = compared & resolves(summary).any("prior")
    is_best = (losses <= losses.min("prior") + margin) & (losses < np.inf) & compared
    is_win = is_best & (losses.notnull() & ~is_best).any("prior")
    tuned = summary.coords.get("tuned", xr.DataArray(False))
    return is_best.assign_coords(tuned=tuned.broadcast_like(is_best).variable), is_win
