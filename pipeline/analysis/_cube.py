"""The axes of a summary, whatever the user has selected from it."""

import numpy as np
import xarray as xr

from pipeline._cells.priors import uses_theta

# The variables that do not span every axis.
_AXES_OF = {
    "n_steps": ("problem", "h"),
    "step": ("problem", "h"),
    **{f"reference_{name}": ("problem",) for name in ("error", "scale", "scaled_error", "range")},
}
STEP_AXES = ("h",)


def with_axis(summary: xr.Dataset, name: str) -> xr.Dataset:
    """The summary with `name` as a dimension, which `.sel` may have reduced to one label."""
    if name in summary.dims:
        return summary
    if name not in summary.coords or summary[name].ndim > 0:
        raise ValueError(f"This needs a summary with a {name} axis; its axes are {list(summary.status.dims)}.")
    unaffected = {key: summary[key].variable for key, axes in _AXES_OF.items() if key in summary and name not in axes}
    return summary.drop_vars(unaffected).expand_dims(name).assign(unaffected)


def setting_axes(summary: xr.Dataset) -> list[str]:
    """The axes that must be equal for two priors to be compared: q, the step axis and the swept options."""
    return [str(axis) for axis in summary.status.dims if axis not in ("problem", "prior", "theta")]


def has_theta(summary: xr.Dataset) -> xr.DataArray:
    """Over `prior`: whether theta means anything to it."""
    return xr.apply_ufunc(np.vectorize(uses_theta, otypes=[bool]), summary.prior)


def is_solve(summary: xr.Dataset) -> xr.DataArray:
    """False for the copies of a prior without theta along that axis, so that counts are of solves."""
    if "theta" not in summary.dims:
        return xr.DataArray(True)
    return has_theta(summary) | (summary.theta == summary.theta.values[0])


def described(values: xr.DataArray, name: str, long_name: str) -> xr.DataArray:
    """The values under their own name, without the attributes of what they were computed from."""
    result = values.rename(name)
    result.attrs = {"long_name": long_name}
    return result


def step_axis(cells: xr.Dataset | xr.DataArray) -> str:
    """The name of the axis that decides the steps. Smaller labels on it mean more work."""
    return next((axis for axis in STEP_AXES if axis in cells.coords), STEP_AXES[0])
