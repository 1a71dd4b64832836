"""All that is known of earlier formats, and of the solvers that wrote them. They are read, and never written."""

import hashlib
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import h5py
import numpy as np

from filters._internal import SOLVER_VERSION, has_resting, has_switches, is_smooth
from pipeline._cells.status import Status
from pipeline._store.format import hdf5, layout
from pipeline._store.format.digest import canonical, hash_of
from pipeline._store.store import Format, Store

# By format, the names that it brought. In an earlier one, a swept parameter may go by them.
_ADDED = {
    2: ("scaled_error", "reference_range", "reference_scaled_error", "rtol", "solver", "n_evaluations", "n_rejected"),
    3: (*layout.STUDY_FACTS, "digest", "pending", "n_checking", "family"),
}
# Formats up to this one have another digest, name each group as its problem, and do not mark pending baselines.
LAST_EARLY_FORMAT = 2
_MOST_REJECTED = 200  # With more, a solve may have stalled, which is now met with a larger atol.
_BASELINES_GROUP = -1  # In place of a problem's index.


class Comparable(NamedTuple):
    """What today's solver would compute as the store's did."""

    cells: np.ndarray  # of the store's shape
    metrics: list[str]
    baselines: bool


def format_of(version: int) -> Format:
    return Format(version, frozenset(name for since, names in _ADDED.items() if since > version for name in names))


def comparable(store: Store) -> Comparable:
    def predates(solver_version: int) -> bool:
        return store.solver_version < solver_version <= SOLVER_VERSION

    grid, changed = store.study.grid, np.zeros(store.status.shape, dtype=bool)
    for problem, named in enumerate(store.study.problems):
        status, cells = store.status[problem], changed[problem]
        if store.solver_version != SOLVER_VERSION:  # What was refused, or had no reference, may fare better now.
            cells |= (status == Status.NOT_APPLICABLE) | np.isnan(store.references[problem].error)
        if predates(2):  # A solve ended when a derivative, and not x, passed 1e100.
            cells |= status == Status.DIVERGED
        if predates(3):  # Adaptive steps made no fresh start at a switch.
            cells |= grid.adaptive and not named.needs_code and has_switches(named.problem)
        if predates(4) and not named.needs_code:  # Constants drifted, and solves stalled or gave up sooner.
            cells |= has_resting(named.problem)
            if grid.adaptive:
                cells |= (status != Status.OK) | (store.metric("n_rejected")[problem] > _MOST_REJECTED)
                cells |= not is_smooth(named.problem)
    # An error bar could be below the rounding of its value.
    unlike = ["chi2", "coverage"] * (predates(4) and (grid.adaptive or "checked" in grid.labels["calibration"]))
    if predates(3):  # The scaled error had a floor, and baselines were told less than the filter.
        unlike.append("scaled_error")
    return Comparable(~changed, [name for name in store.metric_names if name not in unlike], baselines=not predates(3))


def known_fault(store: Store, problem: int) -> str | None:
    named, labels = store.study.problems[problem], store.study.grid.labels
    coupled = "ek1" in labels["method"] or ("ek1_diagonal" in labels["method"] and "ioup_linear" in labels["prior"])
    if store.solver_version == 1 and named.estimated and coupled and (max(labels["q"]) + 1) * len(named.components) > 8:
        return (
            "some of its cells may be wrong. odesweep 0.1.0 mishandled the Jacobian of a function that runs in Python "
            "wherever a cell was solved alone, as the IWP always is, under ek1 or with a rate matrix, and "
            "(q + 1) × components was above 8. Run the study again with --overwrite."
        )
    return None


def mark_lost_baselines(store: Store) -> None:
    """Early formats do not say which baselines are pending. Those of a batch that was lost were never solved."""
    store.baselines.known[(store.status == Status.FAILED).any(axis=(1, 2, 3))] = False


def digest(root: h5py.File, store: Store) -> str:
    """Of an early format: a hash of the hashes of each variable but `seconds`, and of each row of trajectories."""
    study, hashes = store.study, {}

    def add(group: Mapping[str, h5py.Dataset], names: Mapping[str, Any], *indices: int) -> None:
        with hdf5.LOCK:
            stored = [name for name in names if name in group and name != "seconds"]
            hashes.update({(name, *indices): hash_of(hdf5.values_of(group[name])) for name in stored})

    add(root, layout.summary_variables(store))
    if study.baselines:
        with hdf5.LOCK:
            add(root["baselines"], layout.baseline_variables(store), _BASELINES_GROUP)
    for problem, name in enumerate(study.names if study.trajectory_points else ()):
        with hdf5.LOCK:
            group = dict(root["trajectories"][name])
        add(group, layout.group_labels(study, problem), problem)
        hashes |= _rows(group, store, problem)
    return f"sha256:{hashlib.sha256(b''.join(hashes[name] for name in sorted(hashes))).hexdigest()}"


def _rows(group: Mapping[str, h5py.Dataset], store: Store, problem: int) -> dict[tuple[Any, ...], bytes]:
    grid, hashes = store.study.grid, dict[tuple[Any, ...], bytes]()
    _, n_solvers, n_thetas = grid.shape
    with hdf5.LOCK:
        span = group["x_mean"].chunks[1] if group["x_mean"].chunks else 1
    blocks = [slice(first, first + span) for first in range(0, n_thetas, span)]
    for step, n_points in enumerate(store.n_points(problem).tolist()):
        for name in () if grid.adaptive else ("time", "x_ref"):
            hashes[name, problem, step] = _row(group[name], [(step,)], n_points)
        for name, solver in itertools.product(store.study.parts, range(n_solvers)):
            positions = [grid.position(step, solver, thetas) for thetas in blocks]
            hashes[name, problem, step, solver] = _row(group[name], positions, n_points)
    return hashes


def _row(variable: h5py.Dataset, positions: list[Any], n_points: int) -> bytes:
    row = hashlib.sha256()
    for position in positions:
        row.update(canonical(hdf5.read_points(variable, position, n_points)).data)
    return row.digest()
