"""Reads a results file. Nothing in it is ever run."""

import hashlib
import itertools
import json
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pipeline._cells.status import Status
from pipeline._store import hdf5, layout
from pipeline._store.baselines import FIELDS
from pipeline._store.digest import BASELINES_GROUP, Digest, canonical
from pipeline._store.layout import Variable
from pipeline._store.solved import ReferenceSummary
from pipeline._store.store import FORMAT_VERSION, Replaced, Store
from pipeline._study.resolved import ResolvedStudy

_NETCDF_SIGNATURES = (hdf5.SIGNATURE, b"CDF\x01", b"CDF\x02", b"CDF\x05")
# What h5py and NumPy raise when the bytes are not what the layout says.
_SIGNS_OF_DAMAGE = (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError, zlib.error)


class Damaged(ValueError):
    """A file of ours whose content cannot be read."""


def is_netcdf(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(hdf5.SIGNATURE)).startswith(_NETCDF_SIGNATURES)


class ResultsFile:
    """One version of a file on disk. It is opened for each request, and noticed if it has been replaced."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._stamp = _stamp(path.stat())
            with path.open("rb") as file:
                is_hdf5 = file.read(len(hdf5.SIGNATURE)) == hdf5.SIGNATURE
        except OSError as error:
            raise ValueError(f"Cannot read {path}: {error.strerror}.") from error
        self.attrs: dict[str, Any] = {}
        if is_hdf5:
            with self._blaming_the_file(), self._opened() as root, hdf5.LOCK:
                self.attrs = {name: _plain(value) for name, value in root.attrs.items() if name[0] != "_"}
        version = self.attrs.get("format_version")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this odesweep reads up to version {FORMAT_VERSION}. "
                "Upgrade odesweep to read it."
            )
        if not isinstance(version, int) or "study" not in self.attrs:
            raise ValueError(f"{path} is not an odesweep results file.")
        with self._blaming_the_file():
            self.study = ResolvedStudy.from_json(self.attrs["study"])
        self.groups = layout.group_names(self.study) if version > 2 else self.study.names

    def load(self) -> Store:
        """Every number but the trajectories, whose addresses are their flat indices."""
        study, grid = self.study, self.study.grid
        with self._blaming_the_file(), self._opened() as root, hdf5.LOCK:
            store = Store(study, int(self.attrs["solver_version"]), self.attrs["format_version"])
            for name, cells in {
                "status": store.status,
                **dict(zip(store.metric_names, store.metrics, strict=True)),
            }.items():
                cube = grid.to_cube(cells)
                if root[name].shape != cube.shape:
                    raise ValueError(f"{name} has the shape {root[name].shape}, but its study has {cube.shape}")
                cube[...] = root[name][...]
            if study.baselines:
                store.baselines.values[...], store.baselines.known[...] = (
                    [root["baselines"][name][...] for name in FIELDS],
                    True,
                )
            diagnostics = json.loads(self.attrs["diagnostics"])
            fields = [
                field
                for field in ("error", "scale", "scaled_error", "range")
                if store.format_version > 1 or field in ("error", "scale")
            ]
            numbers = {field: root[f"reference_{field}"][...].tolist() for field in fields}
            for problem, name in enumerate(study.names):
                found = diagnostics[name]
                store.references[problem] = ReferenceSummary(
                    method=found["reference_method"],
                    failure=found["reference_failure"],
                    start_note=found.get("start_note"),
                    units_note=found.get("units_note"),
                    **{field: values[problem] for field, values in numbers.items()},
                )
                store.failures[problem] = tuple(found["failures"])
        for places in (store.places, store.reference_places):
            places[...] = np.arange(places.size).reshape(places.shape)
        # Those that came with a batch that was lost were never solved.
        store.baselines.known[(store.status == Status.FAILED).any(axis=(1, 2, 3))] = False
        store.sources.append(self)
        return store

    @contextmanager
    def reader(self) -> Iterator["_FileReader"]:
        with self._opened() as root:
            yield _FileReader(self, root)

    def compute_digest(self, store: Store) -> str:
        """The digest of the values that are in the file now. `store` is its `load()`."""
        digest = Digest()
        with self._blaming_the_file(), self._opened() as root:
            digest.add_variables(_as_stored(root, layout.summary_variables(store)))
            if baselines := layout.baseline_variables(store):
                with hdf5.LOCK:
                    group = dict(root["baselines"])
                digest.add_variables(_as_stored(group, baselines), BASELINES_GROUP)
            for problem, name in enumerate(self.groups if self.study.trajectory_points else ()):
                with hdf5.LOCK:
                    group = dict(root["trajectories"][name])
                digest.add_variables(_as_stored(group, layout.group_labels(self.study, problem)), problem)
                self._hash_trajectories(group, problem, store.n_points(problem), digest)
        return str(digest)

    def _hash_trajectories(
        self, group: Mapping[str, h5py.Dataset], problem: int, lengths: np.ndarray, digest: Digest
    ) -> None:
        grid = self.study.grid
        _, n_solvers, n_thetas = grid.shape
        with hdf5.LOCK:
            span = group["x_mean"].chunks[1] if group["x_mean"].chunks else 1
        blocks = [slice(first, first + span) for first in range(0, n_thetas, span)]
        for step, n_points in enumerate(lengths.tolist()):
            for name in () if grid.adaptive else ("time", "x_ref"):
                digest.add((name, problem, step), _hash(group[name], [(step,)], n_points))
            for name, solver in itertools.product(self.study.parts, range(n_solvers)):
                positions = [grid.position(step, solver, thetas) for thetas in blocks]
                digest.add((name, problem, step, solver), _hash(group[name], positions, n_points))

    @contextmanager
    def _opened(self) -> Iterator[h5py.File]:
        if not self.path.exists():
            raise Replaced(f"{self.path} has been removed")
        with self.path.open("rb") as file:
            if _stamp(os.fstat(file.fileno())) != self._stamp:
                raise Replaced(f"{self.path} has been replaced")
            with hdf5.opened(file, "r") as root:
                yield root

    @contextmanager
    def _blaming_the_file(self) -> Iterator[None]:
        try:
            yield
        except Replaced:
            raise
        except _SIGNS_OF_DAMAGE as error:
            if "truncated" in str(error):
                raise Damaged(f"{self.path} is truncated. Was a copy of it interrupted?") from error
            raise Damaged(f"{self.path} is damaged, or was changed by another program: {error}.") from error


class _FileReader:
    def __init__(self, file: ResultsFile, root: h5py.File) -> None:
        self._file = file
        self._root = root
        self._open: tuple[int, dict[str, h5py.Dataset]] = (-1, {})

    def cells(self, addresses: np.ndarray, shape: tuple[int, int], lengths: np.ndarray | None) -> np.ndarray:
        study = self._file.study
        problem, step, solver, _ = map(int, np.unravel_index(addresses[0], study.shape))
        thetas = addresses % study.shape[3]
        cells = np.empty((len(thetas), len(study.parts), *shape))
        # One read for each stretch of thetas, so that the cells between stretches take no memory.
        breaks = (np.flatnonzero(np.diff(thetas) > len(thetas)) + 1).tolist()
        for start, stop in zip([0, *breaks], [*breaks, len(thetas)], strict=True):
            first, last = int(thetas[start]), int(thetas[stop - 1])
            index = (*study.grid.position(step, solver, slice(first, last + 1)), slice(shape[0]))
            for part, name in enumerate(study.parts):
                cells[start:stop, part] = np.atleast_3d(self._read(problem, name, index))[thetas[start:stop] - first]
        return cells

    def reference(self, address: int, shape: tuple[int, int]) -> np.ndarray:
        problem, step = divmod(address, self._file.study.shape[1])
        return self._read(problem, "x_ref", (step, slice(shape[0])))

    def _read(self, problem: int, name: str, index: tuple[Any, ...]) -> np.ndarray:
        with hdf5.LOCK, self._file._blaming_the_file():
            if self._open[0] != problem:  # An open variable keeps its cache of chunks.
                self._open = problem, dict(self._root["trajectories"][self._file.groups[problem]])
            return self._open[1][name][index]


def _as_stored(group: Mapping[str, h5py.Dataset], variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """`variables` with the values that the file has for them."""
    with hdf5.LOCK:
        return {
            name: variable._replace(values=_values(group[name]))
            for name, variable in variables.items()
            if name in group or name not in layout.STUDY_FACTS  # Older formats lack those.
        }


def _values(variable: h5py.Dataset) -> np.ndarray:
    if variable.dtype.kind == "S":
        return np.char.decode(variable[...].view(f"S{variable.shape[-1]}")[..., 0], "utf-8")
    return (variable.asstr() if variable.dtype.kind == "O" else variable)[...]


def _hash(variable: h5py.Dataset, positions: list[Any], n_points: int) -> bytes:
    row = hashlib.sha256()
    for position in positions:
        with hdf5.LOCK:
            values = variable[(*position, slice(n_points))]
        row.update(canonical(values).data)
    return row.digest()


def _plain(attribute: Any) -> Any:
    """An attribute as netCDF readers give it: h5py wraps numbers and some text in arrays."""
    if isinstance(attribute, np.ndarray | np.generic) and attribute.size == 1:
        attribute = attribute.item()
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else attribute


def _stamp(stat: os.stat_result) -> tuple[int, int, int]:
    return stat.st_ino, stat.st_size, stat.st_mtime_ns
