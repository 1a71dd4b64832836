"""The checkpoint of an unfinished run: a log to which every finished batch is appended.

After a signature line come records, each a frame (two lengths and a CRC), a JSON header and raw arrays. A
run writes one record with its study and then one for each batch. Reading stops at the first record that is
short or fails its CRC, so a torn write costs only itself, and nothing needs to be synced.

A run may carry on in a checkpoint of an older format, so each states its own. Before format 4, the signature did.
"""

import json
import os
import struct
import threading
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from isal.isal_zlib import crc32

from pipeline._store.format.older import format_of
from pipeline._store.solved import ReferenceSummary, Solved
from pipeline._store.store import FORMAT, Replaced, Store
from pipeline._study.resolved import ResolvedStudy

SIGNATURE_START = b"odesweep checkpoint"
_SIGNATURES = {version: b"%b %d\n" % (SIGNATURE_START, version) for version in range(FORMAT.version, 0, -1)}
_SIGNATURE = _SIGNATURES[FORMAT.version]
_FRAME = struct.Struct("<QQI")


class Checkpoint:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._sound_length = 0

    def runs(self) -> Iterator[Store]:
        """The cells that each earlier run left, oldest first."""
        self._sound_length = 0
        try:
            file = self.path.open("rb")
        except FileNotFoundError:
            return
        with file:
            first_line = file.read(len(_SIGNATURE))
            version = next((version for version, line in _SIGNATURES.items() if line.startswith(first_line)), None)
            if version is None:
                raise self._not_readable()
            store = run = None
            while record := _read_record(file):
                if "study" in record.header:
                    if store:
                        yield store
                    store, run = self._start_of_run(record, version), record.header["run"]
                elif store and record.header.get("run", run) == run:  # Not that of a run that lost its lock.
                    solved = _decode(record.header, record.payload, len(store.metric_names))
                    store.add(solved, file.tell() - solved.values.nbytes)
                self._sound_length = file.tell()
            if store:
                yield store

    def _start_of_run(self, record: "_Record", format_version: int) -> Store:
        header = record.header
        format_version = header.get("format_version", format_version)
        if format_version > FORMAT.version:
            raise self._not_readable()
        store = Store(ResolvedStudy.from_json(header["study"]), header["solver_version"], format_of(format_version))
        store.replacing = set(header.get("replacing", ()))
        store.part = tuple(header["part"]) if header.get("part") else None
        store.sources.append(_Run(self.path, store.study, record.start, record.frame))
        return store

    def _not_readable(self) -> ValueError:
        return ValueError(f"{self.path} is not a checkpoint of this version of odesweep.")

    @contextmanager
    def appending(self, store: Store) -> Iterator["Appender"]:
        """Start a run after the records that `runs` found sound."""
        with self.path.open("ab") as file:
            file.truncate(self._sound_length)
            if file.seek(0, os.SEEK_END) == 0:
                file.write(_SIGNATURE)
            start = file.tell()
            header = {
                "run": uuid.uuid4().hex,
                "study": store.study.to_json(),
                "format_version": store.format.version,
                "solver_version": store.solver_version,
                "replacing": sorted(store.replacing),
                "part": store.part,
            }
            frame = _write_record(file, header, [])
            store.sources.append(_Run(self.path, store.study, start, frame))
            yield Appender(file, store, header["run"])


@dataclass(frozen=True)
class Appender:
    _file: BinaryIO
    _store: Store
    _run: object

    def append(self, solved: Solved) -> None:
        """Put a batch on disk, and then in the store."""
        header = {
            "run": self._run,
            "problem": solved.problem,
            "cells": len(solved.cells),
            "failures": solved.failures,
            "reference": solved.reference and asdict(solved.reference),
            "reference_grids": solved.reference_grids,
            "baselines": solved.baselines,
        }
        arrays = [solved.cells, solved.status, solved.metrics, solved.values]
        _write_record(self._file, header, [*map(np.ascontiguousarray, arrays, ("<i8", "<i8", "<f8", "<f8"))])
        self._store.add(solved, self._file.tell() - solved.values.nbytes)


def _decode(header: dict[str, Any], payload: bytes, n_metrics: int) -> Solved:
    n_cells = header["cells"]
    cells, status = np.frombuffer(payload, "<i8", count=2 * n_cells).reshape(2, n_cells)
    metrics, values = np.split(np.frombuffer(payload, "<f8")[2 * n_cells :], [n_metrics * n_cells])
    return Solved(
        problem=header["problem"],
        cells=cells,
        status=status,
        metrics=metrics.reshape(n_metrics, n_cells),
        failures=tuple(header["failures"]),
        reference=header["reference"] and ReferenceSummary(**header["reference"]),
        reference_grids=tuple(header["reference_grids"]),
        values=values,
        baselines=header.get("baselines", {}),
    )


@dataclass(frozen=True)
class _Record:
    start: int
    frame: bytes
    header: dict[str, Any]
    payload: bytes


def _write_record(file: BinaryIO, header: dict[str, Any], arrays: Sequence[np.ndarray]) -> bytes:
    text = json.dumps(header).encode()
    checksum = crc32(text)
    for array in arrays:
        checksum = crc32(array.data, checksum)
    frame = _FRAME.pack(len(text), sum(array.nbytes for array in arrays), checksum)
    file.writelines([frame, text, *(array.data for array in arrays)])
    file.flush()
    return frame


def _read_record(file: BinaryIO) -> _Record | None:
    start, frame = file.tell(), file.read(_FRAME.size)
    if len(frame) < _FRAME.size:
        return None
    header_length, payload_length, checksum = _FRAME.unpack(frame)
    # A power cut can leave zeros, which would pass for an empty record with the right CRC.
    if header_length == 0 or file.tell() + header_length + payload_length > os.fstat(file.fileno()).st_size:
        return None
    text, payload = file.read(header_length), file.read(payload_length)
    return _Record(start, frame, json.loads(text), payload) if crc32(payload, crc32(text)) == checksum else None


@dataclass
class _Run:
    """The trajectories of one run, addressed by their first byte."""

    path: Path
    study: ResolvedStudy
    start: int
    frame: bytes  # Its CRC covers a random name, so it tells this run from one in a later checkpoint.

    @contextmanager
    def reader(self) -> Iterator["_RunReader"]:
        if not self.path.exists():
            raise Replaced(f"{self.path} has been removed")
        with self.path.open("rb") as file:
            file.seek(self.start)
            if file.read(_FRAME.size) != self.frame:
                raise Replaced(f"{self.path} has been replaced")
            yield _RunReader(file)


class _RunReader:
    def __init__(self, file: Any) -> None:
        self._file = file
        self._lock = threading.Lock()

    def cells(self, addresses: np.ndarray, shape: tuple[int, int], lengths: np.ndarray | None) -> np.ndarray:
        if lengths is not None:
            padded = np.full((len(addresses), 4, *shape), np.nan)
            for cell, address, length in zip(padded, addresses.tolist(), lengths.tolist(), strict=True):
                cell[:, :length] = self._fill(np.empty((4, length, shape[1]), "<f8"), address)
            return padded
        cells = np.empty((len(addresses), 2, *shape), "<f8")
        # Neighbours on the theta axis are mostly neighbours on disk, and are read in one go.
        breaks = (np.flatnonzero(addresses[1:] - addresses[:-1] != cells[0].nbytes) + 1).tolist()
        for start, stop in zip([0, *breaks], [*breaks, len(cells)], strict=True):
            self._fill(cells[start:stop], int(addresses[start]))
        return cells

    def reference(self, address: int, shape: tuple[int, int]) -> np.ndarray:
        return self._fill(np.empty(shape, "<f8"), address)

    def _fill(self, array: np.ndarray, address: int) -> np.ndarray:
        with self._lock:
            self._file.seek(address)
            if self._file.readinto(array) != array.nbytes:
                raise Replaced(f"{self._file.name} has been cut short")
        return array
