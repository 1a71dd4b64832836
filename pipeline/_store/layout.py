"""The variables and attributes of a results file."""

import importlib.metadata
import json
import platform
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from filters._internal import grid_times, kept_points
from pipeline._cells.metrics import METRICS
from pipeline._cells.status import Status
from pipeline._store.baselines import FIELDS
from pipeline._store.store import Store
from pipeline._study.grid import OPTIONS
from pipeline._study.resolved import ResolvedStudy

_PACKAGES = ("odesweep", "numpy", "scipy", "numba", "llvmlite", "CyRK", "dask", "netCDF4", "h5py")

LONG_NAMES = {
    "problem": "initial value problem",
    "prior": "Gauss-Markov prior",
    "theta": "pole of the prior",
    "q": "number of derivatives in the prior",
    "h": "largest step",
    "rtol": "relative tolerance",
    "solver": "SciPy's solver",
    "n_evaluations": "number of evaluations of the vector field",
    "method": "linearisation of the vector field",
    "init": "initial state",
    "calibration": "calibration of the prior's scale",
    "noise": "variance of the observation noise",
    "smooth": "whether the posterior is smoothed",
    **{name: metric.long_name for name, metric in METRICS.items()},
    "status": "outcome of the solve",
    "step": "size of each step",
    "reference_error": "estimated error of the reference solution",
    "reference_scale": "largest magnitude of the reference solution",
    "reference_range": "largest range of any component of the reference solution",
    "reference_scaled_error": "estimated scaled error of the reference solution",
    "n_components": "number of components of the solution",
    "n_estimated": "size of the state if the Jacobian is estimated by differences, and otherwise 0",
    "uses_theta": "1 if theta means something to the prior, and otherwise 0",
    "fixed_options": "options that are not swept, as JSON",
    "point": "index of the stored grid point",
    "component": "component of the solution",
    "time": "time",
    "x_mean": "posterior mean of the solution",
    "x_std": "posterior standard deviation of the solution",
    "x_ref": "reference solution",
}
STUDY_FACTS = ("n_components", "n_estimated", "uses_theta", "fixed_options")  # Variables that are not results.
_SINCE_FORMAT_2 = {
    "scaled_error",
    "reference_range",
    "reference_scaled_error",
    "rtol",
    "solver",
    "n_evaluations",
    "n_rejected",
}
_MORE_ATTRS: dict[str, dict[str, Any]] = {
    "seconds": {"units": "s"},
    "status": {
        "flag_values": np.array(list(Status), dtype=np.int8),
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    },
}


class Variable(NamedTuple):
    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any]


def attributes_of(name: str) -> dict[str, Any]:
    return {"long_name": LONG_NAMES[name], **_MORE_ATTRS.get(name, {})}


def variable(name: str, dims: tuple[str, ...], values: Any) -> Variable:
    return Variable(dims, np.asarray(values), attributes_of(name))


def summary_variables(store: Store) -> dict[str, Variable]:
    """The root group. The large variables are views of the store."""
    study, grid = store.study, store.study.grid
    dims = ("problem", *grid.dims)
    lengths = np.array([[end - start] for start, end in (problem.t_span for problem in study.problems)])
    equal_steps = {"n_steps": study.n_steps, "step": lengths / study.n_steps}
    contents = {
        **{name: (dims, grid.to_cube(cells)) for name, cells in zip(store.metric_names, store.metrics, strict=True)},
        "status": (dims, grid.to_cube(store.status)),
        **({} if grid.adaptive else {name: (("problem", "h"), values) for name, values in equal_steps.items()}),
        "reference_error": (("problem",), [reference.error for reference in store.references]),
        "reference_scale": (("problem",), [reference.scale for reference in store.references]),
        "reference_range": (("problem",), [reference.range for reference in store.references]),
        "reference_scaled_error": (("problem",), [reference.scaled_error for reference in store.references]),
        **_study_facts(study),
    }
    return {
        **_labels({"problem": study.names, **{axis: grid.labels[axis] for axis in grid.dims}}),
        **parameter_coordinates(store),
        **{name: variable(name, *content) for name, content in contents.items() if name in _names(store)},
    }


def _study_facts(study: ResolvedStudy) -> dict[str, tuple[tuple[str, ...], Any]]:
    """What analysis needs of the study. All are over `problem`, so that `xr.concat` keeps those of every file."""
    grid, problems = study.grid, study.problems
    fixed = json.dumps({option: grid.labels[option][0] for option in OPTIONS if option not in grid.dims})
    uses_theta = [float(grid.kind(prior).uses_theta) for prior in grid.labels["prior"]]  # Padding needs a float.
    return {
        "n_components": (("problem",), [len(problem.components) for problem in problems]),
        "n_estimated": (("problem",), [len(each.definition["initial"]) if each.estimated else 0 for each in problems]),
        "uses_theta": (("problem", "prior"), [uses_theta] * len(problems)),
        "fixed_options": (("problem",), [fixed] * len(problems)),
    }


def baseline_variables(store: Store) -> dict[str, Variable]:
    """The group `baselines`; empty if the study has none."""
    study = store.study
    axes = {"problem": study.names, "solver": study.baselines, "rtol": study.grid.steps}
    values = zip(FIELDS, store.baselines.values, strict=True)
    return (
        _labels(axes) | {name: variable(name, tuple(axes), array) for name, array in values} if study.baselines else {}
    )


def _names(store: Store) -> set[str]:
    """Those that the store's format has."""
    return LONG_NAMES.keys() - (_SINCE_FORMAT_2 if store.format_version == 1 else set())


def parameter_coordinates(store: Store) -> dict[str, Variable]:
    study, coordinates = store.study, {}
    for param in study.swept_params:
        name = (
            f"param_{param}"
            if param in _names(store) or param == "trajectories" or (param == "baselines" and study.baselines)
            else param
        )
        while name != param and name in study.swept_params:
            name = f"param_{name}"
        values = np.array([problem.params.get(param, np.nan) for problem in study.problems], dtype=float)
        coordinates[name] = Variable(("problem",), values, {"long_name": f"parameter {param}"})
    return coordinates


def group_names(study: ResolvedStudy) -> list[str]:
    """Of each problem's group. xarray's tree cannot hold a group that is named like an axis above it."""
    axes, names = {"problem", *study.grid.dims}, []
    for name in study.names:
        if name in axes:
            while name in study.names:
                name += "_"
        names.append(name)
    return names


def group_labels(study: ResolvedStudy, problem: int) -> dict[str, Variable]:
    """The labels of a problem's trajectories. Each group has its own, so that it can be opened alone."""
    axes = {axis: study.grid.labels[axis] for axis in study.grid.dims}
    return _labels({**axes, "component": study.problems[problem].components})


def stored_times(study: ResolvedStudy, problem: int, step: int) -> np.ndarray:
    n_steps = int(study.n_steps[problem, step])
    return grid_times(study.problems[problem].t_span, n_steps)[kept_points(n_steps, study.trajectory_points)]


def file_attributes(store: Store) -> dict[str, Any]:
    """Every global attribute but the digest. What is not a number or a word is JSON."""
    diagnostics = {
        name: {
            "reference_method": reference.method,
            "reference_failure": reference.failure,
            "start_note": reference.start_note,
            "units_note": reference.units_note,
            "failures": failures,
        }
        for name, reference, failures in zip(store.study.names, store.references, store.failures, strict=True)
    }
    now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    return {
        "Conventions": "CF-1.11",
        "history": f"{now} written by odesweep {_version('odesweep')}",
        "format_version": store.format_version,
        "solver_version": store.solver_version,
        "title": store.study.title,
        "study": store.study.to_json(),
        "diagnostics": json.dumps(diagnostics),
        "versions": json.dumps({"python": platform.python_version(), **{name: _version(name) for name in _PACKAGES}}),
        "platform": platform.platform(),
    }


def _labels(axes: Mapping[str, tuple[Any, ...]]) -> dict[str, Variable]:
    return {axis: variable(axis, (axis,), labels) for axis, labels in axes.items()}


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "unknown"
