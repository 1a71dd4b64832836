"""Trajectories are hashed, compressed and copied in blocks: the thetas of one row that share their chunks."""

import hashlib
from collections.abc import Iterable

import numpy as np

from pipeline._cells.status import Status
from pipeline._store.store import Store
from pipeline._store.writing.chunks import canonical

HASH_BYTES = 32


class Blocks:
    """Those of one problem, over (step, solver, block). A file holds the ones that are not wholly pending."""

    def __init__(self, store: Store, problem: int, span: int) -> None:
        self._store = store
        self._problem = problem
        self.span = span
        firsts = np.arange(0, store.study.shape[3], span)
        self.present = np.logical_or.reduceat(store.status[problem] != Status.PENDING, firsts, axis=2)
        self.hashes = np.zeros((*self.present.shape, HASH_BYTES), np.uint8)

    @property
    def steps(self) -> list[int]:
        """Those that have any."""
        return np.flatnonzero(self.present.any(axis=(1, 2))).tolist()

    def set_hash(self, step: int, solver: int, block: int, found: bytes) -> None:
        self.hashes[step, solver, block] = np.frombuffer(found, np.uint8)

    def hashes_by_first_cell(self) -> dict[int, bytes]:
        """By flat index over (step, solver, theta)."""
        step, solver, block = np.nonzero(self.present)
        cells = np.ravel_multi_index((step, solver, block * self.span), self._store.study.grid.shape)
        return dict(zip(cells.tolist(), map(bytes, self.hashes[self.present]), strict=True))

    def thetas(self, block: int) -> slice:
        return slice(block * self.span, min((block + 1) * self.span, self._store.study.shape[3]))

    def n_points(self, step: int, solver: int, block: int) -> int:
        """Of its own longest path, so that a block is the same whatever else its file holds."""
        study = self._store.study
        if not study.grid.adaptive:
            return int(study.n_points[self._problem, step])
        n_steps = self._store.metric("n_steps")[self._problem, step, solver, self.thetas(block)]
        return max(1, int(study.points_of(n_steps).max()))


def hash_block(parts: Iterable[np.ndarray]) -> bytes:
    """Each part is over (theta, point, component)."""
    found = hashlib.sha256()
    for values in parts:
        found.update(canonical(values).data)
    return found.digest()
