"""Which cells two studies have in common."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from filters._internal import kept_points
from pipeline._study.grid import SOLVER_AXES
from pipeline._study.resolved import ResolvedStudy


class Match:
    """For each label or cell of a `new` study, its index in an `old` one, or -1."""

    def __init__(self, old: ResolvedStudy, new: ResolvedStudy) -> None:
        self.old = old
        self.new = new

    @cached_property
    def problems(self) -> dict[int, int]:
        """The problems that both have. They match by definition, so a renamed one keeps its cells."""
        by_identity = {problem.identity: index for index, problem in enumerate(self.old.problems)}
        by_name = {(problem.name, problem.identity): index for index, problem in enumerate(self.old.problems)}
        return {
            index: by_name.get((problem.name, problem.identity), by_identity[problem.identity])
            for index, problem in enumerate(self.new.problems)
            if problem.identity in by_identity
        }

    def axis(self, axis: str) -> np.ndarray:
        index = {label: index for index, label in enumerate(self.old.grid.identities(axis))}
        return np.array([index.get(label, -1) for label in self.new.grid.identities(axis)])

    @cached_property
    def steps(self) -> np.ndarray:
        return self.axis(self.new.grid.step_axis)

    @cached_property
    def cells(self) -> np.ndarray:
        """Over (step, solver, theta), the flat index of the same cell in the old grid."""
        labels = np.meshgrid(*map(self.axis, SOLVER_AXES), indexing="ij")
        solvers = _ravel(labels, self.old.grid.lengths(SOLVER_AXES)).reshape(-1, 1)
        # A prior without θ has the same cell at every theta, old or new.
        thetas = np.where(self.new.grid.has_theta[:, None], self.axis("theta"), 0)
        return _ravel([self.steps[:, None, None], solvers, thetas], self.old.grid.shape)

    def grids_with_enough_points(self, problem: int) -> np.ndarray:
        """Over step, whether the old study has that step and stored each point that the new one asks for."""
        shared = self.steps >= 0
        old, new = self.old.trajectory_points, self.new.trajectory_points
        if old not in (new, "all") and not self.new.grid.adaptive:  # Adaptive cells differ one by one.
            for step in np.flatnonzero(shared):
                n_steps = int(self.new.n_steps[problem, step])
                shared[step] = np.isin(kept_points(n_steps, new), kept_points(n_steps, old)).all()
        return shared


def _ravel(indices: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Flat indices, and -1 wherever any index is."""
    indices = list(np.broadcast_arrays(*indices))
    flat = np.asarray(np.ravel_multi_index(indices, shape, mode="clip"))
    for index in indices:
        flat[index < 0] = -1
    return flat
