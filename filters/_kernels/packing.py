"""Moves NumPy arrays into and out of the kernels' layout: packs of cells, the cell as the last axis."""

import math

import numpy as np

WIDTH = 8  # cells in a pack: one AVX-512 register, or two of AVX2
_CACHE_LINE = 64


def count_packs(cells: int) -> int:
    return -(-cells // WIDTH)


def zeros(*shape: int) -> np.ndarray:
    """Zeros of shape (*shape, WIDTH), placed so that no `Lanes` value straddles two cache lines."""
    size = math.prod(shape) * WIDTH
    memory = np.zeros(size + _CACHE_LINE // 8)
    start = -memory.ctypes.data % _CACHE_LINE // 8
    return memory[start : start + size].reshape(*shape, WIDTH)


def pack(values: np.ndarray) -> np.ndarray:
    """(cell, ...) → (pack, ..., WIDTH). Spare lanes repeat the last cell, so they diverge when it does."""
    cells, *shape = values.shape
    packed = zeros(count_packs(cells), *shape)
    padded = values.take(np.arange(len(packed) * WIDTH), axis=0, mode="clip")
    packed.reshape(len(packed), -1, WIDTH)[...] = padded.reshape(len(packed), WIDTH, -1).swapaxes(1, 2)
    return packed


def unpack(packed: np.ndarray, cells: int) -> np.ndarray:
    """(pack, ..., WIDTH) → (cell, ...), as a copy."""
    by_lane = np.moveaxis(packed[..., :cells], -1, 1).copy()
    return by_lane.reshape(by_lane.shape[0] * by_lane.shape[1], *packed.shape[1:-1])[:cells]
