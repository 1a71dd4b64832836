"""`Results`: a results file, or the part of one that an unfinished run has computed."""

import dataclasses
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from filters._internal import grid_times, jump_times, suggest
from pipeline._api.notes import notes_on
from pipeline._api.study import Study
from pipeline._cells.status import Status
from pipeline._messages.wording import label, listing
from pipeline._store.destination import Destination
from pipeline._store.format import layout
from pipeline._store.store import NOWHERE, Replaced, Store
from pipeline._study.axes import folded
from pipeline._study.grid import SOLVER_AXES, Grid

_LABEL_TOLERANCE = 1e-9


def open_results(path: str | os.PathLike[str]) -> "Results":
    """Read a results file. If its run is unfinished, the cells still to come have the status `pending`."""
    return Results(path)


class Results:
    """The summary is in memory; trajectories are read on request. No file is held open.

    Attributes:
        path: the results file.
        summary: every metric and the status of each cell, as an `xarray.Dataset`.
        study: the `Study` that the file embeds.
        baselines: the errors and evaluations of SciPy's solvers, or None if the study has none.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        output = Destination(path)
        self._store, attrs = output.read()
        self._study, self._status = self._store.study, self._store.status
        self.path: Path = output.path
        self.study: Study = Study._of(self._study, self.path.stem)
        self.summary: xr.Dataset = _dataset(layout.summary_variables(self._store), attrs).set_coords(
            layout.problem_coordinates(self._store)
        )
        baselines = layout.baseline_variables(self._store)
        self.baselines: xr.Dataset | None = _dataset(baselines, {}) if baselines else None
        self._notes = notes_on(self._store)

    @property
    def title(self) -> str:
        return self._study.title

    @property
    def notes(self) -> list[str]:
        """Missing references, estimated derivatives and failures, with their reasons, and what `vary` changed."""
        return list(self._notes)

    def trajectory(self, *, recompute: bool = False, **cell: Any) -> xr.Dataset:
        """`x_mean`, `x_std` and `x_ref` of one cell, over time and component.

        Give a label for each axis: `problem`, `prior`, `theta`, `q`, `h` or `rtol`, and any swept option. An axis of
        length one may be left out, as may `theta` for a prior without it. With `recompute`, the cell is
        solved again from the embedded study and returned at every step, whatever was stored.
        """
        axes = {"problem": self._study.names, **self._study.grid.labels}
        indices = _find_cell(axes, cell, self._study.grid)
        solver = np.ravel_multi_index([indices[axis] for axis in SOLVER_AXES], self._study.grid.lengths(SOLVER_AXES))
        index = (indices["problem"], indices[self._study.grid.step_axis], int(solver), indices["theta"])
        time, x_mean, x_std, x_ref = self._recompute(*index) if recompute else self._read(*index)

        dims = ("time", "component")
        components = self._study.problems[indices["problem"]].components
        jumps = jump_times(self._study.problems[indices["problem"]].definition)
        paths = {"x_mean": x_mean, "x_std": x_std, "x_ref": x_ref}
        return xr.Dataset(
            {name: layout.variable(name, dims, values) for name, values in paths.items()},
            coords={
                "time": layout.variable("time", ("time",), time),
                "component": layout.variable("component", ("component",), components),
                **{
                    axis: layout.variable(axis, (), axes[axis][indices[axis]])
                    for axis in ("problem", *self._study.grid.dims)
                },
            },
            attrs={"jumps": json.dumps(jumps)} if jumps else {},
        )

    def _read(self, problem: int, step: int, solver: int, theta: int) -> tuple[np.ndarray, ...]:
        advice = "Pass recompute=True to solve it again."
        status = Status(self._status[problem, step, solver, theta])
        if not self._study.trajectory_points:
            raise LookupError(f"Trajectories are not stored in this file (trajectory_points = 0). {advice}")
        try:
            path = self._read_stored(problem, step, solver, theta)
        except Replaced:
            # A later run has taken the file's place. The cells that it kept are the same, but have moved.
            store = Store(self._study, self._store.solver_version, self._store.format)
            store.adopt(Destination(self.path).read()[0])
            self._store = store
            path = self._read_stored(problem, step, solver, theta)
        if path:
            return path
        if status not in (Status.PENDING, Status.FAILED):
            raise LookupError(
                f"{self.path} has been replaced since it was opened, by a file without this trajectory. {advice}"
            )
        raise LookupError(f"This trajectory is not stored: its cell is {status.name.lower()}. {advice}")

    def _read_stored(self, problem: int, step: int, solver: int, theta: int) -> tuple[np.ndarray, ...] | None:
        store = self._store
        with store.trajectories() as trajectories:
            if store.places[problem, step, solver, theta] == NOWHERE:
                return None
            (path,) = trajectories.cells(problem, step, solver, slice(theta, theta + 1))
            if self._study.grid.adaptive:
                return _own_steps(path)
            return (
                layout.stored_times(self._study, problem, step),
                *path,
                trajectories.reference(problem, step),
            )

    def _recompute(self, problem: int, step: int, solver: int, theta: int) -> tuple[np.ndarray, ...]:
        # Imported here, so that reading a file does not load the solvers.
        from pipeline._sweep.tasks import preparing

        prepared = preparing(dataclasses.replace(self._study, trajectory_points="all"), problem)()
        (path,) = prepared.solve_row(step, solver, np.array([theta])).paths
        if self._study.grid.adaptive:
            return _own_steps(path)
        return grid_times(prepared.named.t_span, path.shape[1] - 1), *path, prepared.stored_reference(step)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{axis}: {length}" for axis, length in self.summary.status.sizes.items())
        return f"<Results {self.title!r} ({sizes}) in {self.path}>"


def _dataset(variables: dict[str, layout.Variable], attrs: dict[str, Any]) -> xr.Dataset:
    """Whoever saves it stores its text as the results file does, so that xarray does not cut that later."""
    dataset = xr.Dataset(variables, attrs=attrs)
    for name, (_, values, _) in variables.items():
        if values.dtype.kind == "U":
            dataset.variables[name].encoding["dtype"] = "S1"
    return dataset


def _own_steps(path: np.ndarray) -> tuple[np.ndarray, ...]:
    """The time, and the rest of an adaptive cell's parts without their padding."""
    x_mean, x_std, x_ref, time = path[:, ~np.isnan(path[-1, :, 0])]
    return time[:, 0], x_mean, x_std, x_ref


def _find_cell(axes: dict[str, tuple[Any, ...]], cell: dict[str, Any], grid: Grid) -> dict[str, int]:
    """The index along each axis."""
    for axis in cell:
        if axis not in axes:
            raise LookupError(f"There is no axis {axis!r}.{suggest(axis, axes)}")
    indices: dict[str, int] = {}
    for axis, labels in axes.items():
        wanted = cell.get(axis)
        irrelevant = axis == "theta" and not grid.kind(axes["prior"][indices["prior"]]).uses_theta
        index = None if wanted is None else _find_label(labels, np.asarray(wanted).item())
        if index is None and not irrelevant:
            if wanted is not None:
                raise LookupError(f"There is no {axis} = {label(wanted)}. The study has {listing(labels, 12)}.")
            if len(labels) > 1:
                raise LookupError(f"Say which {axis}: the study has {listing(labels, 12)}.")
        indices[axis] = index or 0
    return indices


def _find_label(labels: tuple[Any, ...], wanted: Any) -> int | None:
    if wanted in labels:
        return labels.index(wanted)
    if isinstance(wanted, str) or isinstance(labels[0], str):
        return next((index for index, name in enumerate(labels) if folded(str(name)) == folded(str(wanted))), None)
    nearest = int(np.abs(np.array(labels) - wanted).argmin())
    return nearest if math.isclose(labels[nearest], wanted, rel_tol=_LABEL_TOLERANCE) else None
