"""The axes of a summary, whatever the user has selected from it."""

import functools
import json
from typing import Any

import numpy as np
import xarray as xr

from pipeline._cells.priors import PRIORS, prior_kind

# The variables that do not span every axis.
_AXES_OF = {
    "n_steps": ("problem", "h"),
    "step": ("problem", "h"),
    **{f"reference_{name}": ("problem",) for name in ("error", "scale", "scaled_error", "range")},
}
STEP_AXES = ("h", "rtol")


def with_axis(summary: xr.Dataset, name: str) -> xr.Dataset:
    """The summary with `name` as a dimension, which `.sel` may have reduced to one label."""
    if name in summary.dims:
        return summary
    if name not in summary.coords or summary[name].ndim > 0:
        raise ValueError(f"This needs a summary with a {name} axis; its axes are {list(summary.status.dims)}.")
    partial = _AXES_OF.keys() - ({"n_steps"} if step_axis(summary) == "rtol" else set())
    unaffected = {key: summary[key].variable for key in partial if key in summary and name not in _AXES_OF[key]}
    return summary.drop_vars(unaffected).expand_dims(name).assign(unaffected)


def setting_axes(summary: xr.Dataset) -> list[str]:
    """The axes that must be equal for two priors to be compared: q, the step axis and the swept options."""
    return [str(axis) for axis in summary.status.dims if axis not in ("problem", "prior", "theta")]


def has_theta(summary: xr.Dataset) -> xr.DataArray:
    """Over `prior`: whether theta means anything to it."""
    return summary.prior.isin(theta_priors(summary))


def theta_priors(summary: xr.Dataset) -> list[str]:
    """Those to which theta means something. One that is neither built in nor in the embedded study is taken to be."""
    own = {name: table["polynomial"] for name, table in embedded_study(summary).get("priors", {}).items()}
    names = np.atleast_1d(summary.prior.values).tolist()
    return [name for name in names if name not in (*PRIORS, *own) or prior_kind(name, own.get(name)).uses_theta]


def embedded_study(summary: xr.Dataset) -> dict[str, Any]:
    """Empty if the summary has lost its attributes."""
    return _parsed(summary.attrs.get("study", "{}"))


_parsed = functools.lru_cache(maxsize=4)(json.loads)


def evaluations(summary: xr.Dataset) -> xr.DataArray:
    """Of f: one for each step that was tried, and those for differences where its Jacobian is estimated."""
    tried = summary.n_steps + summary.n_rejected if step_axis(summary) == "rtol" else summary.n_steps
    if "prior" not in summary.coords or not (differences := estimated_states(summary)).any():
        return tried
    method = summary.coords.get("method", embedded_study(summary)["grid"].get("method", "ek0"))
    follows = summary.prior.isin([name for name, kind in PRIORS.items() if kind.follows])
    return tried * (1 + differences * (method != "ek0")) + summary.n_steps * follows * (differences + (differences > 0))


def estimated_states(summary: xr.Dataset) -> xr.DataArray:
    """Over `problem`: the size of the state if f runs in Python, and otherwise 0."""
    if "problem" not in summary.coords:
        return xr.DataArray(0)
    known = embedded_study(summary).get("problems", {})
    definitions = (known.get(name, {}).get("definition", {}) for name in summary.problem.values.ravel().tolist())
    sizes = [len(found["initial"]) if found.get("estimated") else 0 for found in definitions]
    return xr.DataArray(np.reshape(sizes, summary.problem.shape), dims=summary.problem.dims)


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
    return next(
        (axis for axis in STEP_AXES if axis in cells.coords and cells[axis].dims in ((), (axis,))), STEP_AXES[0]
    )
