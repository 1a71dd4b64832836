"""Summaries that were joined by `xr.concat`, which pads and copies cells so that all problems have one grid.

Each problem is cut back to its own grid before it is analysed. So it gets the answer that it would get alone, and
no function has to know of padding.
"""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import xarray as xr

from pipeline._cells.status import Status
from pipeline._messages.wording import label, listing
from pipeline._study.grid import OPTIONS
from pipeline.analysis._cube import STEP_AXES, fixed_option, has_theta, partial_variables

_Arguments = ParamSpec("_Arguments")
_Answer = TypeVar("_Answer", xr.Dataset, xr.DataArray)
_GRID_AXES = ("prior", "theta", "q", *STEP_AXES, *OPTIONS)
_BLANK_FLAGS = {"b": False, "i": 0, "U": "unknown"}  # By the kind of their type, which NaN would change.


def on_own_grids(
    function: Callable[Concatenate[xr.Dataset, _Arguments], _Answer],
) -> Callable[Concatenate[xr.Dataset, _Arguments], _Answer]:
    """Let a function of a summary take a joined one. Its answer is NaN at the labels that a problem lacks."""

    @functools.wraps(function)
    def analyse(summary: xr.Dataset, *arguments: Any, **options: Any) -> _Answer:
        summary = _without_copies(summary)
        present = _is_present(summary)
        if present.all():
            return function(_filled(summary, present), *arguments, **options)
        answers, order = [], []
        for index in _own_grids(present):
            answer = function(_filled(summary.isel(index), present.isel(index)), *arguments, **options)
            answers.append(_padded(answer, summary))
            order += index.get("problem", [])
        if len(answers) == 1:
            return answers[0]
        joined = xr.concat(answers, "problem", coords="minimal", compat="override", join="exact", **_minimal(answer))
        return joined.isel(problem=np.argsort(order))

    return analyse


def as_one_grid(summary: xr.Dataset) -> xr.Dataset:
    """For a function that needs labels which a problem may lack. The padding becomes `not_applicable`."""
    summary = _without_copies(summary)
    return _filled(summary, _is_present(summary))


def _minimal(answer: xr.Dataset | xr.DataArray) -> dict[str, Any]:
    return {"data_vars": "minimal"} if isinstance(answer, xr.Dataset) else {}


def _without_copies(summary: xr.Dataset) -> xr.Dataset:
    """xarray repeats a variable along each axis that it lacks: a reference's error, and the cells of a fixed option."""
    if all(axis in summary.dims for axis in STEP_AXES):
        raise ValueError("This summary joins a study over h with one over rtol. Analyse each of them alone.")
    for name, own_axes in partial_variables(summary).items():
        values = summary.variables[name]
        if extra := [axis for axis in values.dims if axis in _GRID_AXES and axis not in own_axes]:
            summary = summary.assign({name: values.isel(values.notnull().argmax(extra))})
    for option in OPTIONS:
        if option not in summary.coords or (name := f"fixed_{option}") not in summary or option in summary[name].dims:
            continue
        fixed = fixed_option(summary, option)
        is_copy = fixed.notnull() & (fixed != summary[option].variable)
        if option in summary.dims and (strays := is_copy.all(option)).any():
            raise ValueError(
                f"Some cells were solved with {option} = {label(fixed.values[strays.values].flat[0])}, but xarray has "
                f"labelled them {listing(summary[option].values.tolist())}. Join the files with pipeline.merge."
            )
        if is_copy.any():
            summary = summary.assign({name: summary.variables[name].where(~is_copy) for name in _of_cells(summary)})
    return summary


def _of_cells(summary: xr.Dataset) -> list[Hashable]:
    return [name for name in summary.data_vars if name not in partial_variables(summary)]


def _is_present(summary: xr.Dataset) -> xr.Variable:
    """Padding is NaN. Saving turns that into a status of 0, but a cell that was solved has a time."""
    status = summary.variables["status"]
    if "seconds" not in summary:
        return status.notnull()
    return status.notnull() & ((status != Status.OK) | summary.variables["seconds"].notnull())


def _own_grids(present: xr.Variable) -> Iterator[dict[Hashable, list[int]]]:
    """For each set of problems with the same labels, the indices of those problems and labels."""
    axes = [axis for axis in present.dims if axis != "problem"]
    by_problem = present.set_dims(("problem", *axes))
    used = [by_problem.any([other for other in axes if other != axis]).values for axis in axes]
    groups: dict[bytes, list[int]] = {}
    for problem in range(by_problem.sizes["problem"]):
        groups.setdefault(b"".join(labels[problem].tobytes() for labels in used), []).append(problem)
    for problems in groups.values():
        own = {axis: np.flatnonzero(labels[problems[0]]).tolist() for axis, labels in zip(axes, used, strict=True)}
        # A selection may leave a problem no cell at all. Then it keeps the whole grid, and nothing on it applies.
        index = {axis: labels for axis, labels in own.items() if labels}
        yield index | ({"problem": problems} if "problem" in present.dims else {})


def _filled(summary: xr.Dataset, present: xr.Variable) -> xr.Dataset:
    """A summary as a run would give it: with a status for every cell."""
    status = summary.variables["status"]
    if not present.all() or status.dtype.kind != "i":
        summary = summary.assign(status=status.where(present, Status.NOT_APPLICABLE).astype(np.int8))
        if "theta" in present.dims and "prior" in summary.coords:  # A prior without θ has its one cell at every theta.
            first, stays = present.argmax("theta"), has_theta(summary).variable | present
            cells = {name: summary.variables[name] for name in _of_cells(summary) if "theta" in summary[name].dims}
            summary = summary.assign({name: v.where(stays, v.isel(theta=first)) for name, v in cells.items()})
    return summary


def _padded(answer: _Answer, summary: xr.Dataset) -> _Answer:
    labels = {axis: summary[axis].values for axis in answer.dims if axis != "problem" and axis in summary.dims}
    blanks = {name: _BLANK_FLAGS.get(flag.dtype.kind, np.nan) for name, flag in answer.coords.items()}
    return answer.reindex(labels, fill_value=blanks)
