"""Assembles the results file from a store."""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from pipeline._cells.status import Status
from pipeline._store.format import hdf5, layout
from pipeline._store.format.digest import Digest
from pipeline._store.format.layout import Variable
from pipeline._store.store import Store
from pipeline._store.writing.atomic import replacing
from pipeline._store.writing.chunks import COMPRESSION_LEVEL
from pipeline._store.writing.trajectories import Group, plan_groups, write_trajectories

# Shuffling would break up the long runs of NaN that pending cells are.
_COMPRESSED_METRIC = {"compression": "zlib", "complevel": COMPRESSION_LEVEL, "shuffle": False}

# Variables that have been defined, each with the values to write to it.
_Contents = list[tuple[netCDF4.Variable, np.ndarray]]


def write_results(store: Store, path: Path, *, threads: int, last_check: Callable[[], None]) -> None:
    """Replace `path` by a file of all cells. If that fails, or `last_check` raises, `path` is untouched."""
    digest, groups = Digest(store), plan_groups(store)
    with replacing(path, last_check) as temporary:
        try:
            _write_skeleton(store, groups, temporary, digest)
            with temporary.open("rb+") as file, hdf5.opened(file, "r+") as root:
                if groups:
                    write_trajectories(root, store, groups, digest, threads)
                with hdf5.LOCK:
                    root.attrs["digest"] = np.bytes_(str(digest))
        except (RuntimeError, PermissionError, BlockingIOError) as error:
            # This is all that netCDF says about a full disk or a refused lock.
            raise OSError(
                f"netCDF could not write it ({error}). Is the disk full? On a network file system, "
                "try setting HDF5_USE_FILE_LOCKING=FALSE"
            ) from error


def _write_skeleton(store: Store, groups: list[Group], path: Path, digest: Digest) -> None:
    """Everything but the values of the trajectories."""
    with hdf5.LOCK, netCDF4.Dataset(path, "w") as root:
        contents = _define_summary(root, store, digest)
        if baselines := layout.baseline_variables(store):
            digest.add_variables(baselines, "baselines")
            contents += _define_variables(root.createGroup("baselines"), baselines)
        for plan in groups:
            contents += _define_group(root.createGroup("trajectories"), store, plan, digest)
        # Values come last: netCDF goes over the whole file at each turn from defining to writing.
        for variable, values in contents:
            variable[...] = values


def _define_summary(root: netCDF4.Dataset, store: Store, digest: Digest) -> _Contents:
    variables = layout.summary_variables(store)
    digest.add_variables(layout.small_variables(store))
    _set_attributes(root, layout.file_attributes(store))
    # Otherwise each part of a study would take as much room for its metrics as the whole.
    compressed = store.metric_names if (store.status == Status.PENDING).any() else ()
    contents = _define_variables(root, variables, compressed)
    if parameters := layout.problem_coordinates(store):
        for name, (dims, _, _) in variables.items():
            if dims[0] == "problem" and name not in (*parameters, "problem"):
                _set_attributes(root[name], {"coordinates": " ".join(parameters)})
    return contents


def _define_variables(
    group: netCDF4.Dataset, variables: Mapping[str, Variable], compressed: Collection[str] = ()
) -> _Contents:
    contents: _Contents = []
    for name, (dims, values, attrs) in variables.items():
        if dims == (name,):
            group.createDimension(name, len(values))
        if values.dtype == bool:  # netCDF has no such type. This is how xarray stores one.
            values, attrs = values.astype(np.int8), {**attrs, "dtype": "bool"}
        if values.dtype.kind == "U":
            # netCDF's own strings crash xarray when a file is opened twice, and are cut when files are joined.
            values, attrs = _characters(values), {**attrs, "_Encoding": "utf-8"}
            dims = (*dims, group.createDimension(f"{name}-bytes", values.shape[-1]).name)
        fill_value = np.nan if values.dtype.kind == "f" and dims != (name,) else None
        storage: dict[str, Any] = _COMPRESSED_METRIC if name in compressed else {}
        stored = group.createVariable(name, values.dtype, dims, fill_value=fill_value, **storage)
        stored.set_auto_chartostring(False)
        _set_attributes(stored, attrs)
        contents.append((stored, values))
    return contents


def _characters(texts: np.ndarray) -> np.ndarray:
    return np.char.encode(texts, "utf-8")[..., None].view("S1")


def _set_attributes(holder: netCDF4.Dataset | netCDF4.Variable, attrs: Mapping[str, Any]) -> None:
    """Text is given as bytes, or all that is not ASCII would become one of netCDF's own strings."""
    holder.setncatts({name: value.encode() if isinstance(value, str) else value for name, value in attrs.items()})


def _define_group(parent: netCDF4.Dataset, store: Store, plan: Group, digest: Digest) -> _Contents:
    study, shape = store.study, plan.chunk_shape
    group = parent.createGroup(plan.name)
    group.thetas_per_block = shape.thetas
    labels = layout.group_labels(study, plan.problem)
    contents = _define_variables(group, labels)
    digest.add_variables(labels, "trajectories", study.names[plan.problem])
    group.createDimension("point", int(store.n_points(plan.problem).max()))

    spans = {"theta": shape.thetas, "point": shape.points, "component": len(labels["component"].values)}
    cells = (*study.grid.dims, "point", "component")
    points = cells[:-1] if study.grid.adaptive else (study.grid.step_axis, "point")
    all_dims = {"time": points, "x_ref": (*points, "component"), "x_mean": cells, "x_std": cells}
    for name, dims in all_dims.items():
        stored = group.createVariable(
            name,
            "<f8",
            dims,
            endian="little",
            fill_value=np.nan,
            chunksizes=[spans.get(dim, 1) for dim in dims],
            compression="zlib",
            complevel=COMPRESSION_LEVEL,
            shuffle=True,
        )
        stored.setncatts(layout.attributes_of(name) | ({} if name == "time" else {"coordinates": "time"}))
    return contents
