"""The cells of one study: their numbers in memory, and the places on disk of their trajectories."""

import functools
import math
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from filters._internal import kept_points
from pipeline._cells.metrics import metric_names
from pipeline._cells.status import Status
from pipeline._store.baselines import Baselines
from pipeline._store.matching import Match
from pipeline._store.solved import ReferenceSummary, Solved, value_offsets
from pipeline._study.resolved import ResolvedStudy


class Format(NamedTuple):
    version: int
    lacks: frozenset[str] = frozenset()  # names that today's has


FORMAT = Format(4)

# A place is one integer: the number of a source in the high bits, and an address within it in the low ones.
_ADDRESS_BITS = 48
MOST_SOURCES = 2 ** (63 - _ADDRESS_BITS)
NOWHERE = -1
_MOST_HELD_OPEN = 64  # Sources. A process may be allowed as few as 256 files, and each takes memory.
_MOST_FAILURES = 5  # Different messages kept for one problem.


class Replaced(OSError):
    """A source on disk is no longer the one that was read."""


class Reader(Protocol):
    """Fetches trajectories of a `shape` (point, component) by addresses that only it understands."""

    def cells(self, addresses: np.ndarray, shape: tuple[int, int], lengths: np.ndarray | None) -> np.ndarray:
        """Over (cell, part, point, component), for cells of one row. Adaptive ones have `lengths`, and are padded."""

    def reference(self, address: int, shape: tuple[int, int]) -> np.ndarray: ...


class Source(Protocol):
    """A file that holds trajectories of `study`."""

    study: ResolvedStudy

    def reader(self) -> AbstractContextManager[Reader]: ...


class Store:
    """Arrays are over (problem, step, solver, theta). A prior without θ repeats its cell along the last axis."""

    def __init__(self, study: ResolvedStudy, solver_version: int, format: Format = FORMAT) -> None:
        self.study = study
        self.format = format
        self.metric_names = [name for name in metric_names(adaptive=study.grid.adaptive) if name not in format.lacks]
        self.solver_version = solver_version
        self.status = np.full(study.shape, Status.PENDING, dtype=np.int8)
        self.metrics = np.full((len(self.metric_names), *study.shape), np.nan)
        self.places = np.full(study.shape, NOWHERE, dtype=np.int64)
        self.reference_places = np.full(study.shape[:2], NOWHERE, dtype=np.int64)
        self.references = [ReferenceSummary()] * len(study.problems)
        self.failures: list[tuple[str, ...]] = [()] * len(study.problems)
        self.baselines = Baselines(study)
        self.sources: list[Source] = []
        self.replacing: set[int] = set()  # Problems whose earlier cells are not to be adopted.
        self.part: tuple[int, int] | None = None  # Which of how many, if its run solves only a part of the study.

    def add(self, solved: Solved, address: int) -> None:
        """Take in a batch whose `values` start at the byte `address` of the newest source."""
        problem = solved.problem
        _, n_solvers, n_thetas = self.study.grid.shape
        places = np.full(len(solved.cells), NOWHERE)
        if solved.reference is not None:
            start = ((len(self.sources) - 1) << _ADDRESS_BITS) + address
            cells, references = value_offsets(solved, self.study)
            places = start + cells * solved.values.itemsize
            grids = list(solved.reference_grids)
            self.reference_places[problem, grids] = start + references[:-1] * solved.values.itemsize
            self.references[problem] = solved.reference
            self.baselines.add(problem, solved.baselines)
        self._note_failures(problem, solved.failures)

        rows = solved.cells // n_thetas
        repeats = ~self.study.grid.has_theta[rows % n_solvers]
        for array, values in zip(self._arrays(problem), (solved.status, places, *solved.metrics), strict=True):
            array[solved.cells] = values
            array.reshape(-1, n_thetas)[rows[repeats]] = values[repeats, None]

    def adopt(self, other: "Store", but: Collection[int] = ()) -> None:
        """Take from `other` every shared cell that has no result here, `but` for some problems."""
        if other.solver_version != self.solver_version or other.metric_names != self.metric_names:
            return
        match = Match(other.study, self.study)
        renumbering = len(self.sources) << _ADDRESS_BITS
        self.sources += other.sources
        for problem, theirs in match.problems.items():
            if problem in but:
                continue
            grids = match.grids_with_enough_points(problem)
            wanted = (self.status[problem] == Status.PENDING) | (self.status[problem] == Status.FAILED)
            # The index -1, of a cell that the other lacks, finds the False at the end.
            holds = np.append(other._still_holds(self.study, theirs), False).take(match.cells)
            cells = np.flatnonzero(wanted & holds & grids[:, None, None])
            origins = match.cells.ravel()[cells]
            alike = self._is_skipped(problem, cells) == other._is_skipped(theirs, origins)
            cells, origins = cells[alike], origins[alike]
            for array, values in zip(self._arrays(problem), other._arrays(theirs), strict=True):
                array[cells] = values[origins]
            places = self.places[problem].reshape(-1)
            places[cells[places[cells] != NOWHERE]] += renumbering

            references = other.reference_places[theirs, match.steps]
            found = grids & (references != NOWHERE)
            self.reference_places[problem, found] = references[found] + renumbering
            if other.references[theirs].method or other.references[theirs].failure:
                self.references[problem] = other.references[theirs]
            self._note_failures(problem, other.failures[theirs])
            self.baselines.adopt(other.baselines, match, problem, theirs)

    def _is_skipped(self, problem: int, cells: np.ndarray) -> np.ndarray:
        return self.study.skipped[problem, cells // self.study.shape[3] % self.study.shape[2]]

    def _still_holds(self, study: ResolvedStudy, problem: int) -> np.ndarray:
        """Over (step, solver, theta), the cells that would come out the same in that study."""
        holds = self.status[problem] != Status.PENDING
        if self.study.grid.max_steps != study.grid.max_steps:
            assert study.grid.max_steps and self.study.grid.max_steps
            limit = min(study.grid.max_steps, self.study.grid.max_steps)
            tried = self.tried(problem)
            holds &= ~(tried >= limit) | ((tried == limit) & (self.status[problem] == Status.OK))
        old, new = self.study.trajectory_points, study.trajectory_points
        if study.grid.adaptive and old not in (new, "all") and new != 0:  # only if it has all its steps either way
            holds &= ~(self.metric("n_steps")[problem] >= old)
        return holds

    def metric(self, name: str) -> np.ndarray:
        return self.metrics[self.metric_names.index(name)]

    def tried(self, problem: int) -> np.ndarray:
        return self.metric("n_steps")[problem] + self.metric("n_rejected")[problem]

    def n_points(self, problem: int) -> np.ndarray:
        """Over steps, the points of the longest stored path."""
        if not self.study.grid.adaptive:
            return self.study.n_points[problem]
        return np.maximum(self.study.points_of(self.metric("n_steps")[problem]).max(axis=(1, 2)), 1)

    def forget_failures(self) -> None:
        """Make failed cells pending again."""
        for problem, reference in enumerate(self.references):
            failed = self.status[problem] == Status.FAILED
            if failed.any() and reference.failure:
                # What broke these cells may have cost the others their reference, and so their errors.
                failed[...] = True
                self.references[problem] = ReferenceSummary()
                self.reference_places[problem], self.baselines.known[problem] = NOWHERE, False
            self.status[problem][failed] = Status.PENDING
            self.failures[problem] = ()

    def missing(self, among: np.ndarray | np.bool_ = np.True_) -> np.ndarray:
        """A mask of the cells to solve, `among` those of a mask."""
        missing = (self.status == Status.PENDING) & self.study.grid.distinct & among
        # References and baselines come with a batch, so a grid that lacks one needs at least one cell.
        lacking = (self.reference_places == NOWHERE) | self.baselines.lacking()
        missing[..., 0, 0] |= lacking & ~missing.any(axis=(2, 3)) & self._has_first_cell(among)
        return missing

    def missing_baselines(self, among: np.ndarray | np.bool_ = np.True_) -> np.ndarray:
        """Over (problem, step). They go with the first cell, so that one part alone solves them."""
        return self.baselines.lacking() & self._has_first_cell(among)

    def _has_first_cell(self, among: np.ndarray | np.bool_) -> np.ndarray:
        return np.broadcast_to(among, self.study.shape)[..., 0, 0]

    @contextmanager
    def trajectories(self) -> Iterator["Trajectories"]:
        with ExitStack() as stack:
            held = [stack.enter_context(source.reader()) for source in self.sources[:_MOST_HELD_OPEN]]
            yield Trajectories(self, [*held, *map(_Reopening, self.sources[_MOST_HELD_OPEN:])])

    def _arrays(self, problem: int) -> list[np.ndarray]:
        """Flat views of the status, the places and each metric."""
        arrays: list[np.ndarray] = [self.status, self.places, *self.metrics]
        return [array[problem].reshape(-1) for array in arrays]

    def _note_failures(self, problem: int, messages: tuple[str, ...]) -> None:
        self.failures[problem] = tuple(sorted({*self.failures[problem], *messages})[:_MOST_FAILURES])


@dataclass(frozen=True)
class _Reopening:
    """Opens its source for each request."""

    source: Source

    def cells(self, addresses: np.ndarray, shape: tuple[int, int], lengths: np.ndarray | None) -> np.ndarray:
        with self.source.reader() as reader:
            return reader.cells(addresses, shape, lengths)

    def reference(self, address: int, shape: tuple[int, int]) -> np.ndarray:
        with self.source.reader() as reader:
            return reader.reference(address, shape)


class Trajectories:
    """The trajectories of a store, wherever they lie, thinned as its study asks. Threads may share it."""

    def __init__(self, store: Store, readers: list[Reader]) -> None:
        self._store = store
        self._readers = readers
        self._n_points = functools.cache(store.n_points)

    def cells(self, problem: int, step: int, solver: int, thetas: slice | np.ndarray) -> np.ndarray:
        """Over (theta, part, point, component); NaN where there are none."""
        places = self._store.places[problem, step, solver, thetas]
        sources, addresses = np.divmod(places, 1 << _ADDRESS_BITS)
        if self._store.study.grid.adaptive:
            return self._adaptive_cells(
                sources,
                addresses,
                self._store.metric("n_steps")[problem, step, solver, thetas],
                self._shape(problem, step),
            )
        if sources[0] >= 0 and (sources == sources[0]).all():
            return self._read_cells(sources[0], addresses, problem, step)
        gathered = np.full((len(places), 2, *self._shape(problem, step)), np.nan)
        for source in np.unique(sources[sources >= 0]):
            gathered[sources == source] = self._read_cells(source, addresses[sources == source], problem, step)
        return gathered

    def _adaptive_cells(
        self, sources: np.ndarray, addresses: np.ndarray, n_steps: np.ndarray, shape: tuple[int, int]
    ) -> np.ndarray:
        study = self._store.study
        gathered = np.full((len(sources), len(study.parts), *shape), np.nan)
        for source in np.unique(sources[(sources >= 0) & ~np.isnan(n_steps)]):
            own, stored = np.flatnonzero((sources == source) & ~np.isnan(n_steps)), self._store.sources[source].study
            lengths = stored.points_of(n_steps[own])
            cells = self._readers[source].cells(addresses[own], (lengths.max(), shape[1]), lengths)
            if stored.trajectory_points == study.trajectory_points:
                gathered[own, :, : lengths.max()] = cells
                continue
            for index, cell in zip(own, cells, strict=True):  # The source has all its steps.
                points = kept_points(int(n_steps[index]), study.trajectory_points)
                gathered[index, :, : len(points)] = cell[:, points]
        return gathered

    def reference(self, problem: int, step: int) -> np.ndarray:
        """x_ref over (point, component)."""
        source, address = divmod(int(self._store.reference_places[problem, step]), 1 << _ADDRESS_BITS)
        if source < 0:
            return np.full(self._shape(problem, step), np.nan)
        shape, points = self._as_stored(source, problem, step)
        return self._readers[source].reference(address, shape)[points]

    def _read_cells(self, source: int, addresses: np.ndarray, problem: int, step: int) -> np.ndarray:
        shape, points = self._as_stored(source, problem, step)
        # A source with more points than are wanted is read a few cells at a time, to use no more memory.
        n_parts = min(len(addresses), math.ceil(shape[0] / self._shape(problem, step)[0]))
        if n_parts == 1:
            return self._readers[source].cells(addresses, shape, None)[:, :, points]
        parts = np.array_split(addresses, n_parts)
        return np.concatenate([self._readers[source].cells(part, shape, None)[:, :, points] for part in parts])

    def _shape(self, problem: int, step: int) -> tuple[int, int]:
        return int(self._n_points(problem)[step]), len(self._store.study.problems[problem].components)

    def _as_stored(self, source: int, problem: int, step: int) -> tuple[tuple[int, int], slice | np.ndarray]:
        """The shape of a trajectory in a source, and which of its points are wanted."""
        study, shape = self._store.study, self._shape(problem, step)
        setting = self._store.sources[source].study.trajectory_points
        if setting == study.trajectory_points:
            return shape, slice(None)
        n_steps = int(study.n_steps[problem, step])
        stored = kept_points(n_steps, setting)
        return (len(stored), shape[1]), np.searchsorted(stored, kept_points(n_steps, study.trajectory_points))
