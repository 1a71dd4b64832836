"""Judging single settings: can the error bars be trusted, and which setting is enough."""

import numpy as np
import xarray as xr

from pipeline.analysis._cube import described, has_theta, with_axis
from pipeline.analysis._joined import on_own_grids
from pipeline.analysis._ranking import error, error_floor, lost, measurable, values_of

# Error bars within this factor of the true error count as calibrated.
CALIBRATED_WITHIN = 3.0
_COSTS = ("n_steps", "seconds")


@on_own_grids
def calibration(summary: xr.Dataset) -> xr.DataArray:
    """The true error over the claimed standard deviation, √chi2: how much to widen the error bars.

    The coordinate `judgement` is "calibrated" within a factor of 3, else "overconfident" or
    "underconfident". It is "diverged" for a lost cell, whose factor is infinite, and "unknown"
    without a result or where the error is too small for the reference to measure.
    """
    is_lost = lost(summary)
    factor = (summary.chi2**0.5).where(measurable(summary, "rmse")).where(~is_lost, np.inf)
    judgement = np.select(
        [is_lost, factor > CALIBRATED_WITHIN, factor < 1 / CALIBRATED_WITHIN, factor.notnull()],
        ["diverged", "overconfident", "underconfident", "calibrated"],
        "unknown",
    )
    factor = factor.assign_coords(judgement=(factor.dims, judgement))
    return described(factor, "calibration", "true error / claimed standard deviation")


@on_own_grids
def cheapest(summary: xr.Dataset, tolerance: float, metric: str = "rmse", cost: str = "n_steps") -> xr.Dataset:
    """Over `problem`: the cheapest prior, theta, q, h and options with an error of at most `tolerance`.

    Among equal costs the lowest q wins, then the lowest error. Where `reached` is false, all else is
    missing. `cost` may be "seconds", but timings are noisy and favour priors that were solved for
    many thetas at once.
    """
    if cost not in _COSTS:
        raise ValueError(f"Expected a cost of {' or '.join(_COSTS)}; received {cost!r}.")
    if not 0 < tolerance < np.inf:
        raise ValueError(f"Expected a positive, finite tolerance; received {tolerance!r}.")
    summary = with_axis(summary, "problem")
    if dropped := [name for name in ("prior", "theta", "q") if name not in summary.coords]:
        raise ValueError(f"This needs the summary's {dropped[0]}. Select without drop=True.")
    errors = error(summary, metric)
    axes = [axis for axis in errors.dims if axis != "problem"]
    enough = (errors <= tolerance) & (error_floor(summary, metric) <= tolerance)
    reached = enough.any(axes)
    for measure in (summary[cost], summary.q):
        enough = enough & (measure == measure.where(enough).min(axes))
    index = errors.where(enough, np.inf).argmin(axes) if axes else {}
    cell = summary.assign({metric: values_of(summary, metric)}).isel(index)

    uses_theta = has_theta(cell)
    answer = xr.Dataset({name: cell[name].variable for name in dict.fromkeys([*axes, metric, *_COSTS])})
    answer["theta"] = cell.theta.where(uses_theta).variable
    tuned = cell.coords.get("tuned", uses_theta & (summary.sizes.get("theta", 1) > 1))
    answer = answer.assign_coords(problem=summary.problem.variable).where(reached.variable)
    return answer.assign(reached=reached.variable, tuned=(tuned & reached).variable)
