"""An order in which to eliminate the components under `ek1_block`, and the entries that this fills in."""

import functools
import heapq
from typing import NamedTuple

import numpy as np

from filters._input.limits import MAX_FACTOR_ENTRIES


class Pattern(NamedTuple):
    """The plain arrays of `_kernels.layout.Coupling`."""

    order: np.ndarray
    starts: np.ndarray
    rows: np.ndarray
    entries: np.ndarray


def too_coupled(d: int) -> ValueError:
    return ValueError(
        f"ek1_block would link more than the limit of {MAX_FACTOR_ENTRIES:,} pairs of these {d:,} components. Any "
        "1,000 fit, and more if each depends on few others. ek0 and ek1_diagonal have no such limit."
    )


def pattern_of(d: int, off_diagonal: np.ndarray) -> Pattern:
    """From the Jacobian's entries (component, position in x) that join two components."""
    return _pattern_of(d, off_diagonal.tobytes())


@functools.lru_cache(maxsize=32)
def _pattern_of(d: int, off_diagonal: bytes) -> Pattern:
    component, position = np.frombuffer(off_diagonal, dtype=np.int64).reshape(-1, 2).T
    other = position % d
    order, columns = _minimum_degree(d, component, other)
    rank = np.argsort(order)
    starts = np.cumsum([0, *map(len, columns)])
    rows = np.concatenate([column[rank[column].argsort()] for column in columns])
    flipped = rank[component] < rank[other]
    row, column = np.where(flipped, other, component), np.where(flipped, component, other)
    places = d + (np.repeat(np.arange(d), np.diff(starts)) * d + rank[rows]).searchsorted(column * d + rank[row])
    return Pattern(order, starts, rows, np.ascontiguousarray(np.c_[other, position // d, places, flipped, component]))


def _minimum_degree(d: int, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The order, and each component's neighbours at its turn. A set of components is the bits of an integer."""
    bits = np.zeros((d, (d + 7) // 8), dtype=np.uint8)
    for one, other in ((first, second), (second, first)):
        np.bitwise_or.at(bits, (one, other // 8), (1 << other % 8).astype(np.uint8))
    neighbours = [int.from_bytes(row.tobytes(), "little") for row in bits]
    queue = sorted((near.bit_count(), i) for i, near in enumerate(neighbours))
    columns, entries = dict[int, np.ndarray](), 0
    while len(columns) < d:
        degree, pivot = heapq.heappop(queue)
        if pivot in columns or degree != neighbours[pivot].bit_count():
            continue
        if entries + degree * (degree + 1) // 2 > MAX_FACTOR_ENTRIES:  # its neighbours will all be linked
            raise too_coupled(d)
        near, entries = neighbours[pivot], entries + degree
        packed = np.frombuffer(near.to_bytes(bits.shape[1], "little"), dtype=np.uint8)
        columns[pivot] = np.flatnonzero(np.unpackbits(packed, bitorder="little"))
        for i in columns[pivot].tolist():
            neighbours[i] = (neighbours[i] | near) ^ (1 << i) ^ (1 << pivot)
            heapq.heappush(queue, (neighbours[i].bit_count(), i))
    return np.array(list(columns)), [columns[i] for i in range(d)]
