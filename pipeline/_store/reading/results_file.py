"""Reads a results file. Nothing in it is ever run."""

import functools
import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pipeline._cells.status import Status
from pipeline._store.baselines import FIELDS
from pipeline._store.format import hdf5, layout, older
from pipeline._store.reading.digest import digest_of
from pipeline._store.solved import ReferenceSummary
from pipeline._store.store import FORMAT, Replaced, Store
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
        if isinstance(version, int) and version > FORMAT.version:
            raise ValueError(
                f"{path} has format version {version}, and this odesweep reads up to version {FORMAT.version}. "
                "Upgrade odesweep to read it."
            )
        if not isinstance(version, int) or "study" not in self.attrs:
            raise ValueError(f"{path} is not an odesweep results file.")
        with self._blaming_the_file():
            self.attrs["study"], self.study = _read_study(self.attrs["study"])
            self.solver_version = int(self.attrs["solver_version"])
        self.format, self._is_early = older.format_of(version), version <= older.LAST_EARLY_FORMAT
        self.groups = self.study.names if self._is_early else layout.group_names(self.study)

    def load(self) -> Store:
        """Every number but the trajectories, whose addresses are their flat indices."""
        store = Store(self.study, self.solver_version, self.format)
        with self._blaming_the_file(), self._opened() as root, hdf5.LOCK:
            _read_cells(root, store)
            _read_diagnostics(root, json.loads(self.attrs["diagnostics"]), store)
            if self.study.baselines:
                group = root["baselines"]
                store.baselines.values[...] = [group[name][...] for name in FIELDS]
                store.baselines.known[...] = group["pending"][...] == 0 if "pending" in group else True
        if self._is_early:
            older.mark_lost_baselines(store)
        cells = np.flatnonzero(store.status != Status.PENDING)
        store.places.ravel()[cells] = cells
        # A batch that was lost brought no reference.
        grids = np.flatnonzero(((store.status != Status.PENDING) & (store.status != Status.FAILED)).any(axis=(2, 3)))
        store.reference_places.ravel()[grids] = grids
        store.sources.append(self)
        return store

    @contextmanager
    def reader(self) -> Iterator["_FileReader"]:
        with self._opened() as root:
            yield _FileReader(self, root)

    def compute_digest(self, store: Store) -> str:
        """The digest of the values that are in the file now. `store` is its `load()`."""
        with self._blaming_the_file(), self._opened() as root:
            return older.digest(root, store) if self._is_early else digest_of(root, store)

    def require_sound(self, store: Store) -> None:
        """Raise Damaged unless the digest matches. `store` is the file's `load()`."""
        if self.compute_digest(store) != self.attrs.get("digest"):
            raise Damaged(f"{self.path} has changed since it was written: its digest does not match.")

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
            if self._open[0] != problem:
                self._open = problem, dict(self._root["trajectories"][self._file.groups[problem]])
            return self._open[1][name][index]


@functools.lru_cache(maxsize=1)
def _read_study(text: str) -> tuple[str, ResolvedStudy]:
    """The parts of a study share one copy of it and of its text, which may be megabytes."""
    return text, ResolvedStudy.from_json(text)


def _read_cells(root: h5py.File, store: Store) -> None:
    for name, cells in zip(("status", *store.metric_names), (store.status, *store.metrics), strict=True):
        cube, variable = store.study.grid.to_cube(cells), root[name]
        if variable.shape != cube.shape:
            raise ValueError(f"{name} has the shape {variable.shape}, but its study has {cube.shape}")
        cube[...] = variable[...]


def _read_diagnostics(root: h5py.File, diagnostics: dict[str, Any], store: Store) -> None:
    # Format 1 has only the first two.
    fields = [field for field in ("error", "scale", "scaled_error", "range") if f"reference_{field}" in root]
    numbers = {field: root[f"reference_{field}"][...].tolist() for field in fields}
    for problem, name in enumerate(store.study.names):
        found = diagnostics[name]
        store.references[problem] = ReferenceSummary(
            method=found["reference_method"],
            failure=found["reference_failure"],
            start_note=found.get("start_note"),
            units_note=found.get("units_note"),
            samples=[float(sample) for sample in found.get("reference_samples", ())],
            **{field: values[problem] for field, values in numbers.items()},
        )
        store.failures[problem] = tuple(found["failures"])


def _plain(attribute: Any) -> Any:
    """An attribute as netCDF readers give it: h5py wraps numbers and some text in arrays."""
    if isinstance(attribute, np.ndarray | np.generic) and attribute.size == 1:
        attribute = attribute.item()
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else attribute


def _stamp(stat: os.stat_result) -> tuple[int, int, int]:
    return stat.st_ino, stat.st_size, stat.st_mtime_ns
