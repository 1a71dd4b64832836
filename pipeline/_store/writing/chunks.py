"""Lays out, compresses and writes the chunks of trajectory variables.

netCDF4 deflates at some 40 MB/s under a global lock, which takes several times as long as solving. So the
chunks are shuffled and deflated here, by ISA-L and in threads, and handed to HDF5 ready-made. To a reader
they are ordinary zlib chunks.
"""

import math
import zlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import h5py
import numpy as np
from isal import isal_zlib

from filters._internal import LOCKSTEP
from pipeline._store.format.hdf5 import LOCK

_CHUNK_VALUES = 65_536  # Half a megabyte: one trajectory is read back in a millisecond or two.
_CHUNK_OVERHEAD = 2_048  # One more chunk takes as long as this many values.
_SAMPLE_BYTES = 2_048
_ZLIB_HEADER = b"\x78\x01"
_NO_HEADER = -15


class ChunkShape(NamedTuple):
    """A chunk spans all components, and one label of every axis but these."""

    thetas: int
    points: int


def theta_span(n_thetas: int, n_values: int) -> int:
    """The thetas of a chunk, for paths of this size. They are whole packs, so that a part can be whole chunks."""
    most = max(1, _CHUNK_VALUES // n_values)
    if n_thetas <= most:
        return n_thetas
    pack = LOCKSTEP if most >= LOCKSTEP else 1
    n_chunks = math.ceil(n_thetas / (most - most % pack))
    return math.ceil(n_thetas / n_chunks / pack) * pack


def choose_chunks(n_thetas: int, n_points: np.ndarray, n_components: int) -> ChunkShape:
    """The shape that is quickest to write, for grids with these numbers of points."""
    longest = int(n_points.max())
    thetas = theta_span(n_thetas, longest * n_components)
    # Long chunks make a short grid pay for padding, and short ones make a long grid pay for their number.
    most_points = min(longest, max(1, _CHUNK_VALUES // n_components))
    points = np.unique(np.geomspace(1, most_points, 64).round().astype(int))
    points = np.union1d(points, n_points[n_points <= most_points][:64])
    costs = np.ceil(n_points[:, None] / points).sum(axis=0) * (points * thetas * n_components + _CHUNK_OVERHEAD)
    return ChunkShape(thetas, int(points[costs.argmin()]))


class Block(NamedTuple):
    """A stretch of a row, ready to be written: its hash, and the chunks of each variable by first point."""

    hash: bytes
    chunks: list[dict[int, bytes]]


def canonical(values: np.ndarray) -> np.ndarray:
    """In C order, and with one bit pattern for NaN, whose sign depends on the instruction that made it."""
    ordered = np.asarray(values, dtype="<f8", order="C")
    missing = np.isnan(ordered)
    return np.where(missing, np.nan, ordered) if missing.any() else ordered


def compress(values: np.ndarray, shape: ChunkShape, *, repeats: bool = False) -> dict[int, bytes]:
    """The chunks of values over (theta, point, component), by first point.

    Those that hold only NaN are left out: that is what HDF5 reads where nothing was written. `repeats` says that all
    thetas have the same values.
    """
    values = canonical(values)
    chunks = {}
    for start in range(0, values.shape[1], shape.points):
        chunk = values[:, start : start + shape.points]
        if math.isnan(chunk[0, 0, 0]) and np.isnan(chunk).all():
            continue
        if chunk.shape[:2] != shape:
            padded = np.full((*shape, chunk.shape[2]), np.nan, "<f8")
            padded[: chunk.shape[0], : chunk.shape[1]] = chunk
            chunk = padded
        # HDF5's shuffle: the lowest byte of every value, then the second lowest, and so on.
        planes = np.ascontiguousarray(chunk).view(np.uint8).reshape(-1, chunk.itemsize).T.copy()
        chunks[start] = _zlib_stream(planes, n_verbatim=0 if repeats else _count_noisy(planes))
    return chunks


def _count_noisy(planes: np.ndarray) -> int:
    """How many of the low bytes would not shrink, going by a sample. Trying would take most of the time."""
    if planes.shape[1] < 4 * _SAMPLE_BYTES:
        return 0
    for number, sample in enumerate(planes[:-1, planes.shape[1] // 2 :][:, :_SAMPLE_BYTES]):
        if len(isal_zlib.compress(sample.data, 1)) < 0.9 * _SAMPLE_BYTES:
            return number
    return len(planes) - 1


def _zlib_stream(planes: np.ndarray, n_verbatim: int) -> bytes:
    """One stream of RFC 1950, in which the first planes are stored as they are."""
    if n_verbatim == 0:
        return isal_zlib.compress(planes.data, 1)
    verbatim = zlib.compressobj(level=0, wbits=_NO_HEADER)
    return b"".join(
        [
            _ZLIB_HEADER,
            verbatim.compress(planes[:n_verbatim].data),
            verbatim.flush(zlib.Z_SYNC_FLUSH),
            isal_zlib.compress(planes[n_verbatim:].data, 1, wbits=_NO_HEADER),
            isal_zlib.adler32(planes.data).to_bytes(4, "big"),
        ]
    )


def checksum(variable: str, position: Sequence[int], chunk: bytes) -> int:
    """Of a chunk in its place. That of a file is the sum of these, which can be taken in any order."""
    return isal_zlib.crc32(chunk, isal_zlib.crc32(f"{variable}{list(position)}".encode()))


class RowWriter:
    """Writes chunks of one variable, and sums their checksums on the way."""

    def __init__(self, variable: h5py.Dataset, *, over_components: bool = True) -> None:
        self._variable = variable
        self._tail = (0,) if over_components else ()
        with LOCK:
            self._name = variable.name
        self.checksum = 0

    def write(self, position: Sequence[int], chunks: Mapping[int, bytes]) -> None:
        for start, chunk in chunks.items():
            corner = (*position, start, *self._tail)
            self.checksum += checksum(self._name, corner, chunk)
            with LOCK:
                self._variable.id.write_direct_chunk(corner, chunk)
