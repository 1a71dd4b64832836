"""Lays out, compresses and writes the chunks of trajectory variables.

netCDF4 deflates at some 40 MB/s under a global lock, which takes several times as long as solving. So the
chunks are shuffled and deflated here, by ISA-L and in threads, and handed to HDF5 ready-made. To a reader
they are ordinary zlib chunks.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Final, NamedTuple

import h5py
import numpy as np
from isal import isal_zlib

from filters._internal import LOCKSTEP
from pipeline._store.format.digest import canonical
from pipeline._store.format.hdf5 import LOCK

COMPRESSION_LEVEL: Final = 1  # The quickest. The low bytes of a number are noise, which no level shrinks.
_CHUNK_VALUES = 65_536  # Half a megabyte: one trajectory is read back in a millisecond or two.
_CHUNK_OVERHEAD = 2_048  # One more chunk takes as long as this many values.


class ChunkShape(NamedTuple):
    """A chunk spans all components, and one label of every axis but these."""

    thetas: int
    points: int


def theta_span(n_thetas: int, n_values: int) -> int:
    """The thetas of a chunk, for paths of this size. The digest hashes as many at a time, and so depends on this."""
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


def compress(values: np.ndarray, shape: ChunkShape) -> dict[int, bytes]:
    """The chunks of values over (theta, point, component), by first point.

    Those that hold only NaN are left out: that is what HDF5 reads where nothing was written.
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
        shuffled = np.ascontiguousarray(chunk).view(np.uint8).reshape(-1, chunk.itemsize).T.copy()
        chunks[start] = isal_zlib.compress(shuffled.data, COMPRESSION_LEVEL)
    return chunks


def write_chunks(variable: h5py.Dataset, position: Sequence[int], chunks: Mapping[int, bytes]) -> None:
    """`position` is on the axes before that of the points."""
    with LOCK:
        first_component = (0,) * (variable.ndim - len(position) - 1)  # The time has no such axis.
        for start, chunk in chunks.items():
            variable.id.write_direct_chunk((*position, start, *first_component), chunk)
