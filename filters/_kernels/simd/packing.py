"""Moves NumPy arrays into and out of the kernels' layout: packs of cells, the cell as the last axis."""

import ctypes
import functools
import itertools
import math

import numpy as np

WIDTH = 8  # cells in a pack: one AVX-512 register, or two of AVX2
_CACHE_LINE, _DOUBLE = 64, np.dtype(float)


def count_packs(cells: int) -> int:
    return -(-cells // WIDTH)


def zeros(*shape: int) -> np.ndarray:
    """Zeros of shape (*shape, WIDTH), placed so that no `Lanes` value straddles two cache lines."""
    return many_zeros(shape)[0]


def many_zeros(*shapes: tuple[int, ...]) -> list[np.ndarray]:
    """Several at the cost of one."""
    size, places = _laid_out(shapes)
    memory = np.zeros(size + _CACHE_LINE, dtype=np.uint8)
    memory = memory[-address_of(memory) % _CACHE_LINE :]
    return [np.ndarray(shape, _DOUBLE, memory, start) for shape, start in places]


@functools.lru_cache(maxsize=256)
def _laid_out(shapes: tuple[tuple[int, ...], ...]) -> tuple[int, list[tuple[tuple[int, ...], int]]]:
    """The bytes of all, and each one's whole shape and first byte."""
    *starts, size = itertools.accumulate((math.prod(shape) * WIDTH * _DOUBLE.itemsize for shape in shapes), initial=0)
    return size, [((*shape, WIDTH), start) for shape, start in zip(shapes, starts, strict=True)]


def address_of(array: np.ndarray) -> int:
    """Of a writable array. `ndarray.ctypes` takes four times as long."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array)) if array.size else 0  # type: ignore[arg-type]


def of_cells(values: np.ndarray, cells: slice | np.ndarray) -> np.ndarray:
    """`values` has an entry for each cell, or one for all."""
    return values if len(values) == 1 else values[cells]


def in_lanes(values: np.ndarray, cells: slice = slice(None)) -> np.ndarray:
    """Those cells of such `values`, as what broadcasts to their packs."""
    return values[..., None] if len(values) == 1 else pack(values[cells])


def pack(values: np.ndarray) -> np.ndarray:
    """(cell, ...) → (pack, ..., WIDTH). Spare lanes repeat the last cell, so they diverge when it does."""
    cells, *shape = values.shape
    packed = zeros(count_packs(cells), *shape)
    if cells == 1:
        packed[:] = values[..., None]
        return packed
    padded = values.take(np.arange(len(packed) * WIDTH), axis=0, mode="clip")
    packed.reshape(len(packed), -1, WIDTH)[...] = padded.reshape(len(packed), WIDTH, -1).swapaxes(1, 2)
    return packed


def unpack(packed: np.ndarray, cells: int) -> np.ndarray:
    """(pack, ..., WIDTH) → (cell, ...), as a copy."""
    if cells == 1:
        return packed[:1, ..., 0].copy()
    by_lane = packed[..., :cells].transpose(0, packed.ndim - 1, *range(1, packed.ndim - 1)).copy()
    return by_lane.reshape(by_lane.shape[0] * by_lane.shape[1], *packed.shape[1:-1])[:cells]


def lone_shape(shape: tuple[int, ...], axis: int | None) -> tuple[int, ...]:
    """That of one cell's array when this axis lies in the lanes, less the axis of lanes."""
    return shape if axis is None else (*shape[:axis], count_packs(shape[axis]), *shape[axis + 1 :])


def to_lone(values: np.ndarray, axis: int) -> np.ndarray:
    """One cell's values, with this axis, counted from the last, in the lanes."""
    packs = pack(np.moveaxis(values, axis, 0))
    return np.ascontiguousarray(np.moveaxis(packs, 0, axis - 1))


def from_lone(lone: np.ndarray, axis: int, size: int) -> np.ndarray:
    return np.moveaxis(unpack(np.moveaxis(lone, axis - 1, 0), size), 0, axis)
