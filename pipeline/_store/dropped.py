"""What a run would take away from the cells that are stored."""

import numpy as np

from pipeline._cells.status import Status
from pipeline._messages.wording import listing
from pipeline._store.matching import Match
from pipeline._store.store import Store
from pipeline._study.grid import DEFAULT_OPTIONS
from pipeline._study.resolved import ResolvedStudy


def describe_losses(stored: Store, study: ResolvedStudy, solver_version: int) -> list[str]:
    """Each difference by which a run of `study` would drop or replace results; none if it only adds."""
    # Failed, pending and inapplicable cells hold nothing to lose.
    valued = (stored.status == Status.OK) | (stored.status == Status.DIVERGED)
    if not valued.any():
        return []
    if stored.solver_version != solver_version:
        versions = f"the cells come from solver version {stored.solver_version}, and this is {solver_version}"
        return [f"the solver has changed: {versions}"]
    match = Match(stored.study, study)
    return [*_lost_problems(match, valued), *_lost_labels(match, valued), *_lost_points(match, valued)]


def _lost_problems(match: Match, valued: np.ndarray) -> list[str]:
    current = {problem.name: problem for problem in match.new.problems}
    kept = {problem.identity for problem in match.new.problems}
    dropped, changed = [], []
    for problem, cells in zip(match.old.problems, valued, strict=True):
        if problem.identity in kept or not cells.any():
            continue
        if problem.name in current:
            old, new = problem.definition, current[problem.name].definition
            parts = [key for key in {**old, **new} if old.get(key) != new.get(key)]
            changed.append(f"{problem.name} ({listing(parts)})")
        else:
            dropped.append(problem.name)
    complaints = {"problem no longer has": dropped, "the definition has changed for": changed}
    return [f"{complaint} {listing(names)}" for complaint, names in complaints.items() if names]


def _lost_labels(match: Match, valued: np.ndarray) -> list[str]:
    old, new = match.old.grid, match.new.grid
    differences = []
    for axis, labels in old.labels.items():
        cells = valued & old.has_theta[:, None] if axis == "theta" else valued
        if axis in old.dims:
            others = tuple(dim for dim, name in enumerate(("problem", *old.dims)) if name != axis)
            in_use = np.asarray(old.to_cube(cells).any(axis=others))
        else:
            in_use = np.array([True])
        kept = set(new.labels[axis])
        if lost := [label for label, used in zip(labels, in_use, strict=True) if used and label not in kept]:
            if axis in DEFAULT_OPTIONS and axis not in new.dims:
                differences.append(f"{axis} was {listing(lost)} and is now {listing(kept)}")
            else:
                differences.append(f"{axis} no longer has {listing(lost)}")
    return differences


def _lost_points(match: Match, valued: np.ndarray) -> list[str]:
    old, new = match.old, match.new
    if new.trajectory_points == "all" or not (old.n_points[valued.any(axis=(2, 3))] > new.trajectory_points).any():
        return []
    return [f"trajectory_points was {old.trajectory_points} and is now {new.trajectory_points}"]
