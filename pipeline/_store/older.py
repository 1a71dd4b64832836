"""How formats 1 and 2 differ from today's. They are read, and never written."""

import hashlib
import itertools
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from pipeline._cells.status import Status
from pipeline._store import hdf5, layout
from pipeline._store.chunks import canonical
from pipeline._store.digest import hash_of
from pipeline._store.store import Store

NEWEST = 2
_BASELINES_GROUP = -1  # In place of a problem's index.


def mark_lost_baselines(store: Store) -> None:
    """These formats do not say which baselines are pending. Those of a batch that was lost were never solved."""
    store.baselines.known[(store.status == Status.FAILED).any(axis=(1, 2, 3))] = False


def digest(root: h5py.File, store: Store) -> str:
    """Each variable but `seconds` is hashed alone, as is each row of trajectories. Their hashes are then hashed."""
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
        with hdf5.LOCK:
            values: np.ndarray = variable[(*position, slice(n_points))]
        row.update(canonical(values).data)
    return row.digest()
