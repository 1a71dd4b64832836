"""Access to the HDF5 file that a netCDF-4 file is."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import h5py
import numpy as np

# The HDF5 library crashes if two threads enter it at once, even for different files, and netCDF4 and h5py
# may share one copy of it. Every call to either is made under this lock.
LOCK = threading.RLock()

SIGNATURE = b"\x89HDF\r\n\x1a\n"


@contextmanager
def opened(file: BinaryIO, mode: str) -> Iterator[h5py.File]:
    """Open through a Python file.

    HDF5 then takes no file lock, which some network file systems refuse, and shares no state with another
    handle to the same path, such as one that a notebook holds.
    """
    with LOCK:
        hdf5 = h5py.File(file, mode, rdcc_nbytes=0)  # Chunks are read whole and once, so a cache would only grow.
    try:
        yield hdf5
    finally:
        with LOCK:
            hdf5.close()


def read_points(variable: h5py.Dataset, position: tuple[Any, ...], n_points: int) -> np.ndarray:
    """Trajectories, without the padding after their points."""
    with LOCK:
        return variable[(*position, slice(n_points))]


def values_of(variable: h5py.Dataset) -> np.ndarray:
    """With text as strings, whether it is stored as those or as characters."""
    if variable.dtype.kind == "S":
        return np.char.decode(variable[...].view(f"S{variable.shape[-1]}")[..., 0], "utf-8")
    return (variable.asstr() if variable.dtype.kind == "O" else variable)[...]
