"""The digest of a results file: a hash of its values that does not depend on how they came about.

It is the SHA-256 of the hashes of named pieces, so these can be hashed in any order and in any number of threads.
Problems, priors and other words are taken in alphabetical order, so it does not matter how a study lists them, or in
which order files are merged. Of a pending cell only the status counts, so a part is checked in a part of the time.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping

import numpy as np

from pipeline._cells.status import Status
from pipeline._store.format.layout import Variable
from pipeline._store.store import Store
from pipeline._study.grid import SOLVER_AXES

_HASH_BYTES = hashlib.sha256().digest_size


def canonical(values: np.ndarray) -> np.ndarray:
    """In C order, and with one bit pattern for NaN, whose sign depends on the instruction that made it."""
    ordered = np.asarray(values, dtype="<f8", order="C")
    missing = np.isnan(ordered)
    return np.where(missing, np.nan, ordered) if missing.any() else ordered


def hash_of(values: np.ndarray) -> bytes:
    is_text = values.dtype.kind in "UO"
    return hashlib.sha256(json.dumps(values.tolist()).encode() if is_text else canonical(values).data).digest()


def hash_block(parts: Iterable[np.ndarray]) -> np.ndarray:
    """As bytes. Each part is over (theta, point, component)."""
    found = hashlib.sha256()
    for values in parts:
        found.update(canonical(values).data)
    return np.frombuffer(found.digest(), np.uint8)


class Blocks:
    """Trajectories are hashed and written in blocks: `span` thetas of one row.

    These are the blocks of one problem, over (step, solver, block). A file holds those that are not wholly pending.
    """

    def __init__(self, store: Store, problem: int, span: int) -> None:
        self._store = store
        self._problem = problem
        self._span = span
        firsts = np.arange(0, store.study.shape[3], span)
        self.present = np.logical_or.reduceat(store.status[problem] != Status.PENDING, firsts, axis=2)
        self.hashes = np.zeros((*self.present.shape, _HASH_BYTES), np.uint8)

    @property
    def steps(self) -> list[int]:
        """Those that have any."""
        return np.flatnonzero(self.present.any(axis=(1, 2))).tolist()

    def thetas(self, block: int) -> slice:
        return slice(block * self._span, min((block + 1) * self._span, self._store.study.shape[3]))

    def n_points(self, step: int, solver: int, block: int) -> int:
        """Of its own longest path, so that a block is the same whatever else its file holds."""
        study = self._store.study
        if not study.grid.adaptive:
            return int(study.n_points[self._problem, step])
        n_steps = self._store.metric("n_steps")[self._problem, step, solver, self.thetas(block)]
        return max(1, int(study.points_of(n_steps).max()))


class Digest:
    """It starts with the study and the cells of a store. The rest is added as it is written or read."""

    def __init__(self, store: Store) -> None:
        study, grid = store.study, store.study.grid
        self._names = study.names
        self._hashes: dict[str, bytes] = {}
        axes = {"problem": study.names, "solver": study.baselines, **grid.labels}
        self._orders = {axis: np.argsort(words) for axis, words in axes.items() if words and isinstance(words[0], str)}
        orders = (self._orders.get(axis, np.arange(len(grid.labels[axis]))) for axis in SOLVER_AXES)
        self._solvers = np.arange(grid.shape[1]).reshape(grid.lengths(SOLVER_AXES))[np.ix_(*orders)].ravel()

        for axis in grid.labels:
            self._add(
                grid.thetas if axis == "theta" else np.array(sorted(grid.identities(axis), key=str)), "grid", axis
            )
        for problem, named in enumerate(study.problems):
            self._add(np.array(named.identity), "definition", named.name)
            self._add_cells(store, problem)

    def _add_cells(self, store: Store, problem: int) -> None:
        n_steps, n_solvers, n_thetas = store.study.grid.shape
        status = store.status[problem][:, self._solvers]
        self._hashes[json.dumps(["status", self._names[problem]])] = hashlib.sha256(status.tobytes()).digest()
        rows, thetas = np.divmod(np.flatnonzero(status != Status.PENDING), n_thetas)
        cells = (np.arange(n_steps)[:, None] * n_solvers + self._solvers).ravel()[rows] * n_thetas + thetas
        for name in store.metric_names:
            if name != "seconds":
                self._add(store.metric(name)[problem].ravel()[cells], name, self._names[problem])

    def add_variables(self, variables: Mapping[str, Variable], *group: str) -> None:
        for name, (dims, values, _) in variables.items():
            for number, axis in enumerate(dims):
                values = values.take(self._orders[axis], number) if axis in self._orders else values
            self._add(values, "variable", *group, name)

    def add_reference(self, problem: int, step: int, name: str, values: np.ndarray) -> None:
        self._add(values, name, self._names[problem], step)

    def add_blocks(self, problem: int, blocks: Blocks) -> None:
        hashes = blocks.hashes[:, self._solvers][blocks.present[:, self._solvers]]
        self._hashes[json.dumps(["blocks", self._names[problem]])] = hashlib.sha256(hashes.tobytes()).digest()

    def _add(self, values: np.ndarray, *name: str | int) -> None:
        self._hashes[json.dumps(name)] = hash_of(values)

    def __str__(self) -> str:
        pieces = b"".join(name.encode() + self._hashes[name] for name in sorted(self._hashes))
        return f"sha256:{hashlib.sha256(pieces).hexdigest()}"
