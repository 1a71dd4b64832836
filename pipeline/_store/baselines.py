"""The results of SciPy's solvers, over (problem, solver, step)."""

import numpy as np

from pipeline._cells.metrics import ERRORS
from pipeline._store.matching import Match
from pipeline._study.resolved import ResolvedStudy

FIELDS = (*ERRORS, "n_evaluations")


class Baselines:
    def __init__(self, study: ResolvedStudy) -> None:
        shape = (len(study.problems), len(study.baselines), len(study.grid.steps))
        self.values, self.known = np.full((len(FIELDS), *shape), np.nan), np.zeros(shape, dtype=bool)

    def add(self, problem: int, by_step: dict[str, list[list[float]]]) -> None:
        """For each step, as text since it has been JSON: the fields of each solver."""
        for step, values in by_step.items():
            self.values[:, problem, :, int(step)], self.known[problem, :, int(step)] = np.transpose(values), True

    def adopt(self, other: "Baselines", match: Match, problem: int, theirs: int) -> None:
        if len({(grid.max_steps, any(grid.componentwise)) for grid in (match.old.grid, match.new.grid)}) > 1:
            return
        for solver, name in enumerate(match.new.baselines):
            if name in match.old.baselines:
                old = match.old.baselines.index(name)
                found = (match.steps >= 0) & other.known[theirs, old, match.steps]
                self.values[:, problem, solver, found] = other.values[:, theirs, old, match.steps[found]]
                self.known[problem, solver, found] = True

    def lacking(self) -> np.ndarray:
        """Over (problem, step)."""
        return np.asarray(~self.known.all(axis=1))
