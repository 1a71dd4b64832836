"""Fills the groups of a results file with trajectories, holding only a few chunks in memory at a time."""

import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import h5py
import numpy as np

from pipeline._cells.status import Status
from pipeline._store.format import hdf5, layout
from pipeline._store.format.digest import Blocks, Digest, canonical, hash_block
from pipeline._store.store import Store, Trajectories
from pipeline._store.writing.chunks import ChunkShape, choose_chunks, compress, write_chunks

_VALUES_PER_TASK = 1_000_000  # Enough that handing a task to a thread takes little of its time.
_ADAPTIVE_SHARES = np.array([1 / 8, 1 / 4, 1 / 2, 1])  # Typical lengths of adaptive paths, over that of the longest.


class Group(NamedTuple):
    """That of one problem's trajectories."""

    problem: int
    name: str
    chunk_shape: ChunkShape


def plan_groups(store: Store) -> list[Group]:
    study, groups = store.study, []
    for problem, name in enumerate(layout.group_names(study) if study.trajectory_points else ()):
        if (store.status[problem] != Status.PENDING).any():
            n_points = store.n_points(problem)
            if study.grid.adaptive:
                n_points = np.ceil(n_points.max() * _ADAPTIVE_SHARES).astype(int)
            shape = choose_chunks(study.shape[3], n_points, len(study.problems[problem].components))
            groups.append(Group(problem, name, shape))
    return groups


def write_trajectories(root: h5py.File, store: Store, groups: list[Group], digest: Digest, threads: int) -> None:
    """Into the `groups`, which the file must have. They are added to the `digest` on the way."""
    abandoned = threading.Event()
    with store.trajectories() as trajectories, ThreadPoolExecutor(threads) as pool:
        try:
            for group in groups:
                writer = _GroupWriter(root, store, group, trajectories, digest, abandoned)
                for task in [pool.submit(work) for work in writer.tasks()]:
                    task.result()
                digest.add_blocks(group.problem, writer.blocks)
        finally:
            abandoned.set()  # After an error or Ctrl-C, the other tasks are not waited for.


class _GroupWriter:
    """Each chunk is written once."""

    def __init__(
        self,
        root: h5py.File,
        store: Store,
        group: Group,
        trajectories: Trajectories,
        digest: Digest,
        abandoned: threading.Event,
    ) -> None:
        self._problem, name, self._shape = group
        with hdf5.LOCK:
            self._variables = dict(root["trajectories"][name])
        self._study = store.study
        self._n_values = store.n_points(group.problem) * len(store.study.problems[group.problem].components)
        self._trajectories = trajectories
        self._digest = digest
        self._abandoned = abandoned
        self.blocks = Blocks(store, group.problem, self._shape.thetas)

    def tasks(self) -> Iterator[Callable[[], None]]:
        for step in self.blocks.steps:
            if not self._study.grid.adaptive:
                yield partial(self._write_reference, step)
            blocks = np.argwhere(self.blocks.present[step]).tolist()
            per_task = math.ceil(_VALUES_PER_TASK / (self._n_values[step] * self._shape.thetas))
            for first in range(0, len(blocks), per_task):
                yield partial(self._write_blocks, step, blocks[first : first + per_task])

    def _write_reference(self, step: int) -> None:
        if self._abandoned.is_set():
            return
        times = layout.stored_times(self._study, self._problem, step)[:, None]
        for name, values in {"time": times, "x_ref": self._trajectories.reference(self._problem, step)}.items():
            write_chunks(self._variables[name], (step,), compress(values[None], self._shape._replace(thetas=1)))
            self._digest.add_reference(self._problem, step, name, values)

    def _write_blocks(self, step: int, blocks: list[list[int]]) -> None:
        encoded = None
        for solver, block in blocks:
            if self._abandoned.is_set():
                return
            thetas = self.blocks.thetas(block)
            # For a prior without θ, all blocks of one length are the same, and are compressed once.
            content = solver, block if self._study.grid.has_theta[solver] else None, thetas.stop - thetas.start
            if content != encoded:
                encoded, parts = content, self._parts(step, solver, block)
                block_hash, chunks = hash_block(parts), [compress(part, self._shape) for part in parts]
            position = self._study.grid.position(step, solver, thetas.start)
            for name, of_part in zip(self._study.parts, chunks, strict=True):
                write_chunks(self._variables[name], position, of_part)
            self.blocks.hashes[step, solver, block] = block_hash

    def _parts(self, step: int, solver: int, block: int) -> list[np.ndarray]:
        """Each over (theta, point, component)."""
        thetas, n_points = self.blocks.thetas(block), self.blocks.n_points(step, solver, block)
        # A prior without θ has one cell, which is repeated.
        distinct = thetas if self._study.grid.has_theta[solver] else slice(1)
        cells = self._trajectories.cells(self._problem, step, solver, distinct)
        cells = np.broadcast_to(cells, (thetas.stop - thetas.start, *cells.shape[1:]))
        # The time is the same for every component.
        return [
            canonical(cells[:, index, :n_points, : 1 if name == "time" else None])
            for index, name in enumerate(self._study.parts)
        ]
