"""The axes of a summary, whatever the user has selected from it."""

import functools
import json
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from pipeline._cells.priors import PRIORS, prior_kind
from pipeline._store.format.layout import OPTION_WORDS
from pipeline._study.grid import OPTIONS

# The variables that do not span every axis.
_AXES_OF = {
    "n_steps": ("problem", "h"),
    "step": ("problem", "h"),
    **{f"reference_{name}": ("problem",) for name in ("error", "scale", "scaled_error", "range")},
    "family": ("problem",),  # a variable after reset_coords
    "n_components": ("problem",),
    "n_operations": ("problem",),
    "n_estimated": ("problem",),
    "uses_theta": ("problem", "prior"),
    # Each has its option's axis only if summaries were joined along that.
    **{f"fixed_{option}": ("problem", option) for option in OPTIONS},
}
STEP_AXES = ("h", "rtol")


def with_axis(summary: xr.Dataset, name: str) -> xr.Dataset:
    """The summary with `name` as a dimension, which `.sel` may have reduced to one label."""
    if name in summary.dims:
        return summary
    if name not in summary.coords or summary[name].ndim > 0:
        raise ValueError(f"This needs a summary with a {name} axis; its axes are {list(summary.status.dims)}.")
    unaffected = {key: summary[key].variable for key, axes in partial_variables(summary).items() if name not in axes}
    return summary.drop_vars(unaffected).expand_dims(name).assign(unaffected)


def without_parameters(summary: xr.Dataset) -> xr.Dataset:
    """Less the swept and varied values. There may be hundreds, and xarray handles each in every operation."""
    values = [name for name, labels in summary.coords.items() if labels.dims == ("problem",)]
    return summary.drop_vars([name for name in values if name not in ("problem", "family", "theta")])


def partial_variables(summary: xr.Dataset) -> dict[str, tuple[str, ...]]:
    """The variables that are not one for each cell, with their axes."""
    of_cells = ("n_steps",) if step_axis(summary) == "rtol" else ()
    return {name: axes for name, axes in _AXES_OF.items() if name in summary.data_vars and name not in of_cells}


def setting_axes(summary: xr.Dataset) -> list[str]:
    """The axes that must be equal for two priors to be compared: q, the step axis and the swept options."""
    return [str(axis) for axis in summary.status.dims if axis not in ("problem", "prior", "theta")]


def has_theta(summary: xr.Dataset) -> xr.DataArray:
    """Over `prior`: whether theta means anything to it."""
    return summary.prior.isin(theta_priors(summary))


def theta_priors(summary: xr.Dataset) -> list[str]:
    """Those to which theta means something. One of which nothing is known is taken to be."""
    own = {name: table["polynomial"] for name, table in embedded_study(summary).get("priors", {}).items()}
    pairs = summary.variables.get("uses_theta", xr.Variable((), np.nan)), summary.variables["prior"]
    stated, priors = (each.set_dims({**pairs[0].sizes, **pairs[1].sizes}).values for each in pairs)

    def uses_theta(name: str) -> bool:
        if (known := stated[(priors == name) & ~np.isnan(stated)]).size:
            return bool(known.any())
        return name not in (*PRIORS, *own) or prior_kind(name, own.get(name)).uses_theta

    return [name for name in dict.fromkeys(summary.prior.values.ravel().tolist()) if uses_theta(name)]


def embedded_study(summary: xr.Dataset) -> dict[str, Any]:
    """Empty if the summary has lost its attributes. Of joined summaries, it is the first one's.

    So analysis asks it only what the variables do not say.
    """
    return _parsed(summary.attrs.get("study", "{}"))


_parsed = functools.lru_cache(maxsize=4)(json.loads)


def evaluations(summary: xr.Dataset) -> xr.DataArray:
    """Of f: one for each step that was tried, a second solve's too, and those that estimate a Jacobian."""
    if step_axis(summary) == "rtol":
        tried = summary.n_steps + summary.n_rejected + summary.get("n_checking", 0)
    else:
        tried = summary.n_steps * (1 + 2 * (option_of(summary, "calibration") == "checked"))
    if "prior" not in summary.coords or not (differences := estimated_states(summary)).any():
        return tried
    method = option_of(summary, "method").fillna("ek0")
    follows = summary.prior.isin([name for name, kind in PRIORS.items() if kind.follows])
    return tried * (1 + differences * (method != "ek0")) + summary.n_steps * follows * (differences + (differences > 0))


def option_of(summary: xr.Dataset, option: str) -> xr.DataArray:
    """Its labels, swept or fixed."""
    return summary[option] if option in summary.coords else xr.DataArray(fixed_option(summary, option))


def fixed_option(summary: xr.Dataset, option: str) -> xr.Variable:
    """Over `problem`: the label of an option that its study did not sweep, and otherwise None."""
    if f"fixed_{option}" not in summary:
        return xr.Variable((), np.array(embedded_study(summary).get("grid", {}).get(option), dtype=object))
    codes, words = summary.variables[f"fixed_{option}"], OPTION_WORDS.get(option)
    labels = [None if np.isnan(code) else words[int(code)] if words else code for code in codes.values.flat]
    return xr.Variable(codes.dims, np.array(labels, dtype=object).reshape(codes.shape))


def n_components(summary: xr.Dataset) -> xr.DataArray:
    """Over `problem`. Where it is not known, two."""
    return _of_problems(summary, "n_components", lambda table: len(table.get("components", "xy")))


def n_operations(summary: xr.Dataset) -> xr.DataArray:
    """Over `problem`: the work in f, or 0 where it is not known."""
    return _of_problems(summary, "n_operations", lambda table: table.get("operations", 0))


def estimated_states(summary: xr.Dataset) -> xr.DataArray:
    """Over `problem`: the size of the state if f runs in Python, and otherwise 0."""

    def from_study(table: dict[str, Any]) -> int:
        definition = table.get("definition", {})
        return len(definition["initial"]) if definition.get("estimated") else 0

    return _of_problems(summary, "n_estimated", from_study)


def _of_problems(summary: xr.Dataset, name: str, from_study: Callable[[dict[str, Any]], int]) -> xr.DataArray:
    stated = summary.variables.get(name, xr.Variable((), np.nan))
    if stated.notnull().all():
        return xr.DataArray(stated.values, dims=stated.dims)
    if "problem" not in summary.coords:
        return xr.DataArray(from_study({}))
    known, names = embedded_study(summary).get("problems", {}), summary.variables["problem"]
    found = np.reshape([from_study(known.get(problem, {})) for problem in names.values.flat], names.shape)
    values = xr.Variable(names.dims, found).where(stated.isnull(), stated)
    return xr.DataArray(values.values, dims=values.dims)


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
