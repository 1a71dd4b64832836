"""The compressed chunks of a results file, read without decompressing them."""

from typing import BinaryIO

import h5py
import numpy as np

from pipeline._store.format import hdf5
from pipeline._store.writing.chunks import ChunkShape, checksum
from pipeline._study.grid import Grid


class StoredChunks:
    """Where those of one trajectory variable lie, and the sum of their checksums."""

    def __init__(self, variable: h5py.Dataset, grid: Grid, file: BinaryIO) -> None:
        found: list[h5py.h5d.StoreInfo] = []
        point_axis = len(grid.dims)
        with hdf5.LOCK:
            name, self.shape = variable.name, ChunkShape(variable.chunks[1], variable.chunks[point_axis])
            variable.id.chunk_iter(found.append)
        self.checksum = sum(checksum(name, at.chunk_offset, _read(file, at.byte_offset, at.size)) for at in found)

        table = np.array([(*at.chunk_offset[: point_axis + 1], at.byte_offset, at.size) for at in found], np.int64)
        prior, theta, q, step, *options = table.reshape(-1, point_axis + 3).T[:point_axis]
        lengths = grid.lengths((grid.step_axis, "prior", "q", *grid.swept_options, "theta"))
        cells = np.ravel_multi_index((step, prior, q, *options, theta), lengths)
        order = np.argsort(cells, kind="stable")
        self._cells, self._places = cells[order], table.reshape(-1, point_axis + 3)[order, point_axis:]

    def of_block(self, first_cell: int, file: BinaryIO) -> dict[int, bytes]:
        """By first point. The cell is a flat index over (step, solver, theta)."""
        start, stop = np.searchsorted(self._cells, [first_cell, first_cell + 1])
        return {point: _read(file, offset, size) for point, offset, size in self._places[start:stop].tolist()}


def _read(file: BinaryIO, offset: int, size: int) -> bytes:
    file.seek(offset)
    content = file.read(size)
    if len(content) < size:
        raise OSError(f"{file.name} is truncated")
    return content
