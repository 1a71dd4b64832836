"""Assembles the results file from a store, holding only a few chunks in memory at a time."""

import math
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import netCDF4
import numpy as np

from pipeline._store import hdf5, layout
from pipeline._store.atomic import replacing
from pipeline._store.chunks import Block, ChunkShape, RowWriter, choose_chunks, compress
from pipeline._store.digest import BASELINES_GROUP, Digest
from pipeline._store.layout import Variable
from pipeline._store.store import Store, Trajectories

_VALUES_PER_TASK = 1_000_000
_SYNC_SECONDS = 0.5

# Variables that have been defined, with the values to write to them.
_Contents = list[tuple[netCDF4.Variable, np.ndarray]]


def write_results(store: Store, path: Path, *, threads: int) -> None:
    """Replace `path` by a file of all cells. If that fails, `path` is untouched."""
    study, digest = store.study, Digest()
    with replacing(path) as temporary:
        try:
            _write_skeleton(store, temporary, digest)
            with temporary.open("rb+") as file, hdf5.opened(file, "r+") as root:
                if study.trajectory_points:
                    with _syncing(file):
                        _fill_groups(root, store, digest, threads)
                with hdf5.LOCK:
                    root.attrs["digest"] = np.bytes_(str(digest))
        except (RuntimeError, PermissionError, BlockingIOError) as error:
            # This is all that netCDF says about a full disk or a refused lock.
            raise OSError(
                f"netCDF could not write it ({error}). Is the disk full? On a network file system, "
                "try setting HDF5_USE_FILE_LOCKING=FALSE"
            ) from error


@contextmanager
def _syncing(file: BinaryIO) -> Iterator[None]:
    """Keep the disk busy meanwhile, so that the sync before the rename has little left to wait for."""
    done = threading.Event()

    def sync() -> None:
        while not done.wait(_SYNC_SECONDS):
            os.fsync(file.fileno())

    with ThreadPoolExecutor(1) as pool:
        syncing = pool.submit(sync)
        try:
            yield
        finally:
            done.set()
        syncing.result()  # The system reports a failed write only once.


def _write_skeleton(store: Store, path: Path, digest: Digest) -> None:
    """Everything but the chunks of the trajectories."""
    with hdf5.LOCK, netCDF4.Dataset(path, "w") as root:
        contents = _define_summary(root, store, digest)
        if baselines := layout.baseline_variables(store):
            digest.add_variables(baselines, BASELINES_GROUP)
            contents += _define_variables(root.createGroup("baselines"), baselines)
        for problem in range(len(store.study.problems) if store.study.trajectory_points else 0):
            contents += _define_group(root.createGroup("trajectories"), store, problem, digest)
        # Values come last: netCDF goes over the whole file at each turn from defining to writing.
        for variable, values in contents:
            variable[...] = values


def _define_summary(root: netCDF4.Dataset, store: Store, digest: Digest) -> _Contents:
    variables = layout.summary_variables(store)
    digest.add_variables(variables)
    _set_attributes(root, layout.file_attributes(store))
    contents = _define_variables(root, variables)
    if parameters := layout.parameter_coordinates(store):
        for name, (dims, _, _) in variables.items():
            if dims[0] == "problem" and name not in (*parameters, "problem"):
                _set_attributes(root[name], {"coordinates": " ".join(parameters)})
    return contents


def _define_variables(group: netCDF4.Dataset, variables: Mapping[str, Variable]) -> _Contents:
    contents = []
    for name, (dims, values, attrs) in variables.items():
        if dims == (name,):
            group.createDimension(name, len(values))
        if values.dtype == bool:  # netCDF has no such type. This is how xarray stores one.
            values, attrs = values.astype(np.int8), {**attrs, "dtype": "bool"}
        if values.dtype.kind == "U":
            # netCDF's own strings crash xarray when a file is opened twice, and are cut when files are joined.
            values, attrs = _characters(values), {**attrs, "_Encoding": "utf-8"}
            dims = (*dims, group.createDimension(f"{name}-bytes", values.shape[-1]).name)
        may_be_missing = values.dtype.kind == "f" and dims != (name,)
        stored = group.createVariable(name, values.dtype, dims, fill_value=np.nan if may_be_missing else None)
        stored.set_auto_chartostring(False)
        _set_attributes(stored, attrs)
        contents.append((stored, values))
    return contents


def _characters(texts: np.ndarray) -> np.ndarray:
    return np.char.encode(texts, "utf-8")[..., None].view("S1")


def _set_attributes(holder: netCDF4.Dataset | netCDF4.Variable, attrs: Mapping[str, Any]) -> None:
    """Text is given as bytes, or all that is not ASCII would become one of netCDF's own strings."""
    holder.setncatts({name: value.encode() if isinstance(value, str) else value for name, value in attrs.items()})


def _chunk_shape(store: Store, problem: int) -> ChunkShape:
    return choose_chunks(store.study.shape[3], store.n_points(problem), len(store.study.problems[problem].components))


def _define_group(parent: netCDF4.Dataset, store: Store, problem: int, digest: Digest) -> _Contents:
    study = store.study
    group = parent.createGroup(layout.group_names(study)[problem])
    labels = layout.group_labels(study, problem)
    contents = _define_variables(group, labels)
    digest.add_variables(labels, problem)
    group.createDimension("point", int(store.n_points(problem).max()))

    shape = _chunk_shape(store, problem)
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
            complevel=1,
            shuffle=True,
        )
        stored.setncatts(layout.attributes_of(name) | ({} if name == "time" else {"coordinates": "time"}))
    return contents


def _fill_groups(root: h5py.File, store: Store, digest: Digest, threads: int) -> None:
    abandoned = threading.Event()
    with store.trajectories() as trajectories, ThreadPoolExecutor(threads) as pool:
        try:
            for problem, name in enumerate(layout.group_names(store.study)):
                with hdf5.LOCK:
                    variables = dict(root["trajectories"][name])
                group = _Group(variables, store, problem, trajectories, digest, abandoned)
                for task in [pool.submit(work) for work in group.tasks()]:
                    task.result()
        finally:
            abandoned.set()


class _Group:
    """The work of filling one problem's group. Each chunk is written once."""

    def __init__(
        self,
        variables: Mapping[str, h5py.Dataset],
        store: Store,
        problem: int,
        trajectories: Trajectories,
        digest: Digest,
        abandoned: threading.Event,
    ) -> None:
        self._variables = variables
        self._study = store.study
        self._n_values = store.n_points(problem) * len(store.study.problems[problem].components)
        self._problem = problem
        self._trajectories = trajectories
        self._digest = digest
        self._abandoned = abandoned
        self._shape = _chunk_shape(store, problem)

    def tasks(self) -> Iterator[Callable[[], None]]:
        _, n_solvers, n_thetas = self._study.grid.shape
        for step, n_values in enumerate(self._n_values.tolist()):
            if not self._study.grid.adaptive:
                yield partial(self._write_reference, step)
            rows = math.ceil(_VALUES_PER_TASK / (n_values * n_thetas))
            for first in range(0, n_solvers, rows):
                yield partial(self._write_rows, step, range(n_solvers)[first : first + rows])

    def _write_reference(self, step: int) -> None:
        if self._abandoned.is_set():
            return
        times = layout.stored_times(self._study, self._problem, step)[:, None]
        for name, values in {"time": times, "x_ref": self._trajectories.reference(self._problem, step)}.items():
            writer = RowWriter(self._variables[name], over_components=name != "time")
            writer.write((step,), compress(values[None], self._shape._replace(thetas=1)))
            self._digest.add((name, self._problem, step), writer.hash.digest())

    def _write_rows(self, step: int, solvers: range) -> None:
        for solver in solvers:
            writers = {
                name: RowWriter(self._variables[name], over_components=name != "time") for name in self._study.parts
            }
            for first, blocks in self._blocks(step, solver):
                if self._abandoned.is_set():
                    return
                for writer, block in zip(writers.values(), blocks, strict=True):
                    writer.write(self._study.grid.position(step, solver, first), block)
            for name, writer in writers.items():
                self._digest.add((name, self._problem, step, solver), writer.hash.digest())

    def _blocks(self, step: int, solver: int) -> Iterator[tuple[int, list[Block]]]:
        """Each part of a row, for each chunk's first theta."""
        n_thetas, span = self._study.shape[3], self._shape.thetas
        blocks: list[Block] = []
        for first in range(0, n_thetas, span):
            length = min(span, n_thetas - first)
            if self._study.grid.has_theta[solver]:
                cells = self._trajectories.cells(self._problem, step, solver, slice(first, first + length))
                blocks = [compress(part, self._shape) for part in self._parts(cells)]
            elif not blocks or length < span:  # Otherwise the row repeats the block before.
                cell = self._trajectories.cells(self._problem, step, solver, slice(1))
                blocks = [
                    compress(np.broadcast_to(part, (length, *part.shape[1:])), self._shape, repeats=True)
                    for part in self._parts(cell)
                ]
            yield first, blocks

    def _parts(self, cells: np.ndarray) -> list[np.ndarray]:
        """The time is the same for every component."""
        return [cells[:, i, :, : 1 if name == "time" else None] for i, name in enumerate(self._study.parts)]
