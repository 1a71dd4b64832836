"""Fills the groups of a results file with trajectories, holding only a few chunks in memory at a time."""

import math
import threading
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import h5py
import numpy as np

from pipeline._cells.status import Status
from pipeline._store.format import layout
from pipeline._store.format.blocks import Blocks, hash_block
from pipeline._store.format.digest import Digest
from pipeline._store.store import Store, Trajectories
from pipeline._store.writing.chunks import Block, ChunkShape, RowWriter, canonical, choose_chunks, compress

_VALUES_PER_TASK = 1_000_000
_ADAPTIVE_SHARES = np.array([1 / 8, 1 / 4, 1 / 2, 1])  # Typical lengths of adaptive paths, over that of the longest.


class GroupPlan(NamedTuple):
    problem: int
    name: str
    shape: ChunkShape
    blocks: Blocks


def plan_groups(store: Store) -> list[GroupPlan]:
    study, groups = store.study, []
    for problem, name in enumerate(layout.group_names(study) if study.trajectory_points else ()):
        if (store.status[problem] != Status.PENDING).any():
            n_points = store.n_points(problem)
            if study.grid.adaptive:  # The longest alone decides, so that most parts agree with their merge.
                n_points = np.ceil(n_points.max() * _ADAPTIVE_SHARES).astype(int)
            shape = choose_chunks(study.shape[3], n_points, len(study.problems[problem].components))
            groups.append(GroupPlan(problem, name, shape, Blocks(store, problem, shape.thetas)))
    return groups


class Filling:
    """The work on one problem's group. Each chunk is written once."""

    def __init__(
        self,
        variables: Mapping[str, h5py.Dataset],
        store: Store,
        plan: GroupPlan,
        trajectories: Trajectories,
        digest: Digest,
        abandoned: threading.Event,
    ) -> None:
        self._variables = variables
        self._study = store.study
        self._problem, _, self._shape, self._blocks = plan
        self._n_values = store.n_points(plan.problem) * len(store.study.problems[plan.problem].components)
        self._trajectories = trajectories
        self._digest = digest
        self._abandoned = abandoned

    def tasks(self) -> Iterator[Callable[[], int]]:
        """Each returns the checksum of the cells' chunks that it has written."""
        for step in self._blocks.steps:
            if not self._study.grid.adaptive:
                yield partial(self._write_reference, step)
            solvers = np.flatnonzero(self._blocks.present[step].any(axis=1)).tolist()
            rows = math.ceil(_VALUES_PER_TASK / (self._n_values[step] * self._study.shape[3]))
            for first in range(0, len(solvers), rows):
                yield partial(self._write_rows, step, solvers[first : first + rows])

    def _writer(self, name: str) -> RowWriter:
        return RowWriter(self._variables[name], over_components=name != "time")

    def _write_reference(self, step: int) -> int:
        if not self._abandoned.is_set():
            times = layout.stored_times(self._study, self._problem, step)[:, None]
            for name, values in {"time": times, "x_ref": self._trajectories.reference(self._problem, step)}.items():
                self._writer(name).write((step,), compress(values[None], self._shape._replace(thetas=1)))
                self._digest.add_reference(self._problem, step, name, values)
        return 0

    def _write_rows(self, step: int, solvers: list[int]) -> int:
        writers = [self._writer(name) for name in self._study.parts]
        for solver in solvers:
            for number, block in self._row(step, solver):
                if self._abandoned.is_set():
                    return 0
                position = self._study.grid.position(step, solver, self._blocks.thetas(number).start)
                for writer, chunks in zip(writers, block.chunks, strict=True):
                    writer.write(position, chunks)
                self._blocks.set_hash(step, solver, number, block.hash)
        return sum(writer.checksum for writer in writers)

    def _row(self, step: int, solver: int) -> Iterator[tuple[int, Block]]:
        block, repeats = None, not self._study.grid.has_theta[solver]
        for number in np.flatnonzero(self._blocks.present[step, solver]).tolist():
            thetas = self._blocks.thetas(number)
            # A prior without θ repeats the block before, unless this one is shorter.
            if not (block and repeats and thetas.stop - thetas.start == self._shape.thetas):
                block = self._trajectories.ready_block(self._problem, step, solver, thetas, self._shape)
                block = block or self._compress(step, solver, number, repeats=repeats)
            yield number, block

    def _compress(self, step: int, solver: int, number: int, *, repeats: bool) -> Block:
        thetas, n_points = self._blocks.thetas(number), self._blocks.n_points(step, solver, number)
        cells = self._trajectories.cells(self._problem, step, solver, slice(1) if repeats else thetas)
        cells = np.broadcast_to(cells, (thetas.stop - thetas.start, *cells.shape[1:]))
        # The time is the same for every component.
        parts = [
            canonical(cells[:, index, :n_points, : 1 if name == "time" else None])
            for index, name in enumerate(self._study.parts)
        ]
        return Block(hash_block(parts), [compress(part, self._shape, repeats=repeats) for part in parts])
