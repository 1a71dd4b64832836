"""Choosing theta."""

import numpy as np
import xarray as xr

from pipeline._cells.status import Status
from pipeline.analysis._cube import described, has_theta, is_solve, with_axis
from pipeline.analysis._joined import on_own_grids
from pipeline.analysis._ranking import HELD_OUT, LIKELIHOOD, error, error_floor, error_ratio, loss, lost


@on_own_grids
def at_best_theta(summary: xr.Dataset, by: str = "rmse") -> xr.Dataset:
    """The summary at the best theta of each prior and setting, for the other functions to work on.

    `theta` becomes a coordinate, beside the flags that `best_theta` describes.

        advantage(at_best_theta(summary, by="log_likelihood"))
    """
    summary = with_axis(summary, "theta")
    if (np.diff(summary.theta.values) < 0).any():  # As after a join. The edges must be at the ends.
        summary = summary.sortby("theta")
    cells = summary.status.transpose(..., "theta").variable
    losses, is_lost, counted, takes_theta = (
        values.variable.set_dims(cells.sizes).values
        for values in (loss(summary, by), lost(summary), is_solve(summary), has_theta(summary))
    )
    pending, failed = cells.values == Status.PENDING, cells.values == Status.FAILED
    applicable = cells.values != Status.NOT_APPLICABLE
    # Where no theta worked, pick the cell that best says why.
    reason = np.select([pending, failed, ~np.isnan(losses), applicable], [0, 1, 2, 3], 4)
    found = (losses < np.inf).any(axis=-1)
    # Of thetas that are equally good, take the one nearest to the IWP.
    is_lowest = losses == np.fmin.reduce(losses, axis=-1, keepdims=True)
    best = np.where(is_lowest, abs(summary.theta.values), np.inf).argmin(axis=-1)
    index = np.where(found, best, reason.argmin(axis=-1))

    offset = np.arange(cells.sizes["theta"]) - index[..., None]
    is_inside = (applicable & (offset < 0)).any(axis=-1) & (applicable & (offset > 0)).any(axis=-1)
    has_one = found & takes_theta[..., 0]
    was_choice = has_one & (applicable.sum(axis=-1) > 1)
    flags = {
        "theta": np.where(has_one, summary.theta.values[index], np.nan),
        "tuned": was_choice & (by not in (LIKELIHOOD, HELD_OUT)),
        "at_edge": was_choice & ~is_inside,
        "n_diverged": (is_lost & counted).sum(axis=-1),
        "n_failed": (failed & counted).sum(axis=-1),
        "n_pending": (pending & counted).sum(axis=-1),
    }
    axes = cells.dims[:-1]
    chosen = summary.isel(theta=xr.Variable(axes, index))
    return chosen.assign_coords({name: (axes, values) for name, values in flags.items()})


@on_own_grids
def best_theta(summary: xr.Dataset, by: str = "rmse") -> xr.DataArray:
    """The theta with the lowest error, or with `by="log_likelihood"` the highest likelihood.

    With `by="held_out"`, it is at each h or rtol the theta with the lowest scaled errors at the others. So a cell's
    own luck has no part in its choice.

    It is NaN for a prior without theta, and where no theta worked. Coordinates say whether it was
    `tuned` on the true error, whether it lies `at_edge` of the grid, and how many thetas were
    passed over (`n_diverged`, `n_failed`, `n_pending`).
    """
    theta = at_best_theta(summary, by).theta.reset_coords("theta", drop=True)
    return described(theta, "theta", f"best theta by {by}")


@on_own_grids
def likelihood_regret(summary: xr.Dataset, metric: str = "rmse") -> xr.DataArray:
    """The error at the likeliest theta over the error at the best one.

    1 means that nothing is lost by choosing without a reference; infinity, that the choice blew up.
    """
    summary = with_axis(summary, "theta")
    likeliest = at_best_theta(summary, LIKELIHOOD).drop_vars("tuned")
    lowest = error(summary, metric).min("theta")
    regret = error_ratio(error(likeliest, metric), lowest, error_floor(summary, metric)).where(has_theta(summary))
    return described(regret, "likelihood_regret", f"{metric} at the likeliest theta / lowest {metric}")
