"""The variables and attributes of a results file."""

import importlib.metadata
import json
import platform
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from filters._internal import CALIBRATIONS, INITS, METHODS, grid_times, kept_points
from pipeline._cells.metrics import METRICS
from pipeline._cells.status import Status
from pipeline._store.baselines import FIELDS
from pipeline._store.store import Store
from pipeline._study.grid import OPTIONS
from pipeline._study.resolved import ResolvedStudy

_PACKAGES = ("odesweep", "numpy", "scipy", "numba", "llvmlite", "CyRK", "dask", "netCDF4", "h5py")

LONG_NAMES = {
    "problem": "initial value problem",
    "family": "the problem as written, of which this one is a variation",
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
    "n_operations": "work in the vector field, in additions; 0 if it is not known",
    "n_estimated": "size of the state if the Jacobian is estimated by differences, and otherwise 0",
    "uses_theta": "1 if theta means something to the prior, and otherwise 0",
    **{f"fixed_{option}": f"the study's {option}, unless it is swept" for option in OPTIONS},
    "pending": "whether the baseline is still to be solved",
    "point": "index of the stored grid point",
    "component": "component of the solution",
    "time": "time",
    "x_mean": "posterior mean of the solution",
    "x_std": "posterior standard deviation of the solution",
    "x_ref": "reference solution",
}
# Variables that are not results.
STUDY_FACTS = ("n_components", "n_operations", "n_estimated", "uses_theta", *(f"fixed_{option}" for option in OPTIONS))
# Every variable is a number, so a fixed option is stored as its place here. New labels must go last.
OPTION_WORDS = {"method": METHODS, "init": INITS, "calibration": CALIBRATIONS}
_MORE_ATTRS: dict[str, dict[str, Any]] = {
    "seconds": {"units": "s"},
    **{
        f"fixed_{option}": {"flag_values": np.arange(float(len(words))), "flag_meanings": " ".join(words)}
        for option, words in OPTION_WORDS.items()
    },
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
    }
    known = {name: content for name, content in contents.items() if name in _names(store)} | _study_facts(study)
    coordinates = _labels({"problem": study.names, **_axes(study)}) | problem_coordinates(store)
    return coordinates | {name: variable(name, *content) for name, content in known.items() if name not in coordinates}


def small_variables(store: Store) -> dict[str, Variable]:
    """Those of the root group that are not one for each cell."""
    of_cells = ("status", *store.metric_names)
    return {name: variable for name, variable in summary_variables(store).items() if name not in of_cells}


def _study_facts(study: ResolvedStudy) -> dict[str, tuple[tuple[str, ...], Any]]:
    """What analysis needs of the study. All are over `problem`, so that `xr.concat` keeps those of every file."""
    grid, problems = study.grid, study.problems
    fixed = {option: np.nan if option in grid.dims else _code(option, grid.labels[option][0]) for option in OPTIONS}
    uses_theta = [float(grid.kind(prior).uses_theta) for prior in grid.labels["prior"]]  # Padding needs a float.
    return {
        "n_components": (("problem",), [len(problem.components) for problem in problems]),
        "n_operations": (("problem",), [problem.operations for problem in problems]),
        "n_estimated": (("problem",), [len(each.definition["initial"]) if each.estimated else 0 for each in problems]),
        "uses_theta": (("problem", "prior"), [uses_theta] * len(problems)),
        **{f"fixed_{option}": (("problem",), [code] * len(problems)) for option, code in fixed.items()},
    }


def _code(option: str, label: Any) -> float:
    return float(OPTION_WORDS[option].index(label) if option in OPTION_WORDS else label)


def baseline_variables(store: Store) -> dict[str, Variable]:
    """The group `baselines`; empty if the study has none."""
    study = store.study
    axes = {"problem": study.names, "solver": study.baselines, "rtol": study.grid.steps}
    arrays = dict(zip(FIELDS, store.baselines.values, strict=True))
    if not store.baselines.known.all():
        arrays["pending"] = ~store.baselines.known
    variables = {name: variable(name, tuple(axes), array) for name, array in arrays.items()}
    return _labels(axes) | variables if study.baselines else {}


def _names(store: Store) -> set[str]:
    """Those that the store's format has. Format 3 had a group `digest`, so a parameter still may not be called that."""
    return {*LONG_NAMES, "digest"} - store.format.lacks


def problem_coordinates(store: Store) -> dict[str, Variable]:
    """What tells problems apart: their families, and the values that are swept or varied."""
    study, taken = store.study, _names(store) | {"trajectories", *["baselines"] * bool(store.study.baselines)}
    coordinates = {}
    # Only then, since xarray would not join a summary that has it to one of an earlier format.
    if any(problem.member_of for problem in study.problems):
        families = [problem.member_of or problem.name for problem in study.problems]
        coordinates["family"] = variable("family", ("problem",), families)
    kinds = (
        ("param", "parameter", study.swept_params, [problem.params for problem in study.problems]),
        ("initial", "initial value of", study.varied_initial, [each.definition["initial"] for each in study.problems]),
    )
    for prefix, meaning, keys, tables in kinds:
        for key in keys:
            name = re.sub(r"^\W|[\s/]", "_", key)  # A function's components may have any names, and netCDF's may not.
            while name in taken or name in coordinates or (name != key and name in keys):
                name = f"{prefix}_{name}"
            values = np.array([table.get(key, np.nan) for table in tables], dtype=float)
            coordinates[name] = Variable(("problem",), values, {"long_name": f"{meaning} {key}"})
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
    return _labels({**_axes(study), "component": study.problems[problem].components})


def _axes(study: ResolvedStudy) -> dict[str, Any]:
    return {axis: study.grid.thetas if axis == "theta" else study.grid.labels[axis] for axis in study.grid.dims}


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
            "reference_samples": reference.samples,
            "failures": failures,
        }
        for name, reference, failures in zip(store.study.names, store.references, store.failures, strict=True)
    }
    now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    return {
        "Conventions": "CF-1.11",
        "history": f"{now} written by odesweep {_version('odesweep')}",
        "format_version": store.format.version,
        "solver_version": store.solver_version,
        "title": store.study.title,
        "study": store.study.to_json(),
        "diagnostics": json.dumps(diagnostics),
        "versions": json.dumps({"python": platform.python_version(), **{name: _version(name) for name in _PACKAGES}}),
        "platform": platform.platform(),
        **({"part": "{}/{}".format(*store.part)} if store.part else {}),
    }


def _labels(axes: Mapping[str, Any]) -> dict[str, Variable]:
    # A copy, since whoever is handed a summary may write to it.
    return {axis: variable(axis, (axis,), np.array(labels)) for axis, labels in axes.items()}


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "unknown"
