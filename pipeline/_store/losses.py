"""What a run would take away from the cells that are stored."""

from collections.abc import Collection

import numpy as np

from pipeline._cells.status import SOLVED, Status
from pipeline._messages.wording import listing
from pipeline._store.matching import Match
from pipeline._store.store import Store
from pipeline._study.grid import DEFAULT_OPTIONS
from pipeline._study.problems import NamedProblem
from pipeline._study.resolved import ResolvedStudy


def describe_losses(
    stored: Store, study: ResolvedStudy, solver_version: int, *, changed: Collection[int] = ()
) -> list[str]:
    """Each difference by which a run of `study` would drop or replace results; none if it only adds.

    `changed` are its problems whose Python functions no longer give the stored cells.
    """
    # Failed, pending and inapplicable cells hold nothing to lose.
    valued = np.isin(stored.status, SOLVED)
    if not valued.any():
        return []
    if stored.solver_version != solver_version:
        versions = f"the cells come from solver version {stored.solver_version}, and this is {solver_version}"
        return [f"the solver has changed: {versions}"]
    if stored.study.grid.step_axis != study.grid.step_axis:
        return [f"the cells are over {stored.study.grid.step_axis}, and this study is over {study.grid.step_axis}"]
    match = Match(stored.study, study)
    return [
        *_lost_problems(match, valued),
        *_lost_labels(match, valued),
        *_lost_points(match, stored, valued),
        *_lost_solves(match, stored, valued),
        *(f"the function of {study.names[problem]} behaves differently now" for problem in sorted(changed)),
    ]


def _lost_problems(match: Match, valued: np.ndarray) -> list[str]:
    current = {problem.name: problem for problem in match.new.problems}
    kept = {problem.identity for problem in match.new.problems}
    dropped, changed = [], []
    for problem, cells in zip(match.old.problems, valued, strict=True):
        if problem.identity in kept or not cells.any():
            continue
        if problem.name in current:
            changed.append(f"{problem.name} ({listing(changed_keys(problem, current[problem.name]))})")
        else:
            dropped.append(problem.name)
    complaints = {"problem no longer has": dropped, "the definition has changed for": changed}
    return [f"{complaint} {listing(names)}" for complaint, names in complaints.items() if names]


def changed_keys(problem: NamedProblem, other: NamedProblem) -> list[str]:
    """Where two definitions differ."""
    old, new = ({**each.definition, "atol_ratio": each.atol_ratio} for each in (problem, other))
    return [key for key in {**old, **new} if old.get(key) != new.get(key)]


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
        kept, entries = set(new.identities(axis)), zip(labels, old.identities(axis), in_use, strict=True)
        if lost := [label for label, identity, used in entries if used and identity not in kept]:
            if axis == "prior" and set(lost) <= new.polynomials.keys():
                differences.append(f"the polynomial has changed for {listing(lost)}")
            elif axis in DEFAULT_OPTIONS and axis not in new.dims:
                differences.append(f"{axis} was {listing(lost)} and is now {listing(kept)}")
            else:
                differences.append(f"{axis} no longer has {listing(lost)}")
    return differences


def _lost_solves(match: Match, stored: Store, valued: np.ndarray) -> list[str]:
    old, new, differences = match.old, match.new, []
    for problem, theirs in match.problems.items():
        skipped = match.cells[:, new.skipped[problem]]
        if valued[theirs].ravel()[skipped[skipped >= 0]].any():
            differences.append(f"{new.names[problem]} now skips some of its cells")
        if new.grid.max_steps and (stored.tried(theirs)[stored.status[theirs] == Status.OK] > new.grid.max_steps).any():
            differences.append(
                f"max_steps was {old.grid.max_steps:,} and is now {new.grid.max_steps:,}, too few for some cells"
            )
    if dropped := [name for name in old.baselines if name not in new.baselines]:
        differences.append(f"baselines no longer has {listing(dropped)}")
    return differences


def _lost_points(match: Match, stored: Store, valued: np.ndarray) -> list[str]:
    old, new = match.old, match.new
    n_points = np.array([stored.n_points(problem) for problem in range(len(old.problems))]) * (
        old.trajectory_points != 0
    )
    if new.trajectory_points == "all" or not (n_points[valued.any(axis=(2, 3))] > new.trajectory_points).any():
        return []
    return [f"trajectory_points was {old.trajectory_points} and is now {new.trajectory_points}"]
