"""Moves NumPy arrays into and out of the kernels' layout: packs of cells, the cell as the last axis."""

import math

import numpy as np

WIDTH = 8  # cells in a pack: one AVX-512 register, or two of AVX2
_CACHE_LINE = 64


def count_packs(cells: int) -> int:
    return -(-cells // WIDTH)


def zeros(*shape: int) -> np.ndarray:
    """Zeros of shape (*shape, WIDTH), placed so that no `Lanes` value straddles two cache lines."""
    return many_zeros(shape)[0]


def many_zeros(*shapes: tuple[int, ...]) -> list[np.ndarray]:
    """Several at the cost of one."""
    sizes, arrays = [math.prod(shape) * WIDTH for shape in shapes], []
    memory = np.zeros(sum(sizes) + _CACHE_LINE // 8)
    start = -address_of(memory) % _CACHE_LINE // 8
    for shape, size in zip(shapes, sizes, strict=True):
        arrays.append(np.ndarray((*shape, WIDTH), float, memory, 8 * start))
        start += size
    return arrays


def address_of(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0]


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
    padded = values.take(np.arange(len(packed) * WIDTH), axis=0, mode="clip")
    packed.reshape(len(packed), -1, WIDTH)[...] = padded.reshape(len(packed), WIDTH, -1).swapaxes(1, 2)
    return packed


def unpack(packed: np.ndarray, cells: int) -> np.ndarray:
    """(pack, ..., WIDTH) → (cell, ...), as a copy."""
    by_lane = packed[..., :cells].transpose(0, packed.ndim - 1, *range(1, packed.ndim - 1)).copy()
    return by_lane.reshape(by_lane.shape[0] * by_lane.shape[1], *packed.shape[1:-1])[:cells]
