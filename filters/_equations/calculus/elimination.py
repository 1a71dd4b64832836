"""An order in which to eliminate the components under `ek1_block`, and the entries that this fills in."""

import functools
import heapq
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from filters._input.limits import MAX_FACTOR_ENTRIES


@dataclass(frozen=True, eq=False)
class Elimination:
    """The plain arrays of `_kernels.layout.Coupling`."""

    order: np.ndarray
    starts: np.ndarray
    rows: np.ndarray
    _entries: dict[bytes, np.ndarray] = field(default_factory=dict)

    @functools.cached_property
    def updates(self) -> int:
        """About how many blocks one elimination changes."""
        return int((np.diff(self.starts) ** 2).sum())

    def entries(self, jacobian: np.ndarray) -> np.ndarray:
        """For those of `layout.Model.jacobian` that join two components."""
        if (key := jacobian.tobytes()) not in self._entries:
            d, rank = len(self.order), np.argsort(self.order)
            _, component, position = jacobian[jacobian[:, 1] != jacobian[:, 2] % d].T
            other = position % d
            flipped = rank[component] < rank[other]
            row, column = np.where(flipped, other, component), np.where(flipped, component, other)
            present = np.repeat(np.arange(d), np.diff(self.starts)) * d + rank[self.rows]
            places = d + present.searchsorted(column * d + rank[row])
            self._entries[key] = np.ascontiguousarray(np.c_[other, position // d, places, flipped, component])
        return self._entries[key]


def eliminate(components_read: Sequence[int]) -> Elimination:
    """By minimum degree. A set of components is the bits of an integer."""
    d = len(components_read)
    neighbours = [read & ~(1 << i) for i, read in enumerate(components_read)]
    _check_links(sum(near.bit_count() for near in neighbours) // 2, d)
    for i, near in enumerate(list(neighbours)):
        for other in _members(near).tolist():
            neighbours[other] |= 1 << i
    queue = sorted((near.bit_count(), i) for i, near in enumerate(neighbours))
    columns, entries = dict[int, np.ndarray](), 0
    while len(columns) < d:
        degree, pivot = heapq.heappop(queue)
        if pivot in columns or degree != neighbours[pivot].bit_count():
            continue
        _check_links(entries + degree * (degree + 1) // 2, d)  # its neighbours will all be linked
        near, entries = neighbours[pivot], entries + degree
        columns[pivot] = _members(near)
        for i in columns[pivot].tolist():
            neighbours[i] = (neighbours[i] | near) ^ (1 << i) ^ (1 << pivot)
            heapq.heappush(queue, (neighbours[i].bit_count(), i))
    order = np.array(list(columns))
    rank = np.argsort(order)
    rows = [columns[i][rank[columns[i]].argsort()] for i in range(d)]
    return Elimination(order, np.cumsum([0, *map(len, rows)]), np.concatenate(rows))


def _members(components: int) -> np.ndarray:
    packed = np.frombuffer(components.to_bytes(components.bit_length() // 8 + 1, "little"), dtype=np.uint8)
    return np.flatnonzero(np.unpackbits(packed, bitorder="little").view(bool))


def _check_links(links: int, d: int) -> None:
    if links > MAX_FACTOR_ENTRIES:
        raise ValueError(
            f"ek1_block would link more than the limit of {MAX_FACTOR_ENTRIES:,} pairs of these {d:,} components. Any "
            "1,000 fit, and more if each depends on few others. ek0 and ek1_diagonal have no such limit."
        )
