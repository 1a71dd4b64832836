"""Whether the Python functions of a study still behave as they did when its stored cells were solved.

A function's identity covers its code, its data and its values at some points. An edit can hide from all three, but
not from the solves themselves. So the reference and the most accurate cell of each step are computed again.
"""

import numpy as np

from pipeline._cells.metrics import ERRORS
from pipeline._cells.status import SOLVED
from pipeline._store.store import Store, Trajectories
from pipeline._sweep.tasks import Prepared, preparing

_OTHER_ROUNDING = 1e-9  # of the solution's size: the cells may come from another processor


def changed_problems(store: Store) -> list[int]:
    solved = np.isin(store.status, SOLVED)
    doubtful = [i for i, named in enumerate(store.study.problems) if named.needs_code and solved[i].any()]
    if not doubtful:
        return []
    with store.trajectories() as paths:
        return [problem for problem in doubtful if _has_changed(store, paths, problem, solved[problem])]


def _has_changed(store: Store, paths: Trajectories, problem: int, solved: np.ndarray) -> bool:
    study = store.study
    prepared = preparing(study, problem)()
    errors = store.metric("max_error")[problem]
    # An unstable solve magnifies rounding without bound, so it is asked only if there is no other.
    stable = solved & (errors <= store.references[problem].scale)
    candidates = stable if stable.any() else solved
    ranks = np.where(candidates, np.nan_to_num(errors, nan=1e299) + 1e299 * store.status[problem], np.inf)
    for step in np.flatnonzero(candidates.any(axis=(1, 2))).tolist():
        solver, theta = map(int, np.unravel_index(ranks[step].argmin(), ranks[step].shape))
        if not _comes_back(store, paths, prepared, (problem, step, solver, theta)):
            return True
    return False


def _comes_back(store: Store, paths: Trajectories, prepared: Prepared, cell: tuple[int, int, int, int]) -> bool:
    problem, step, solver, theta = cell
    fresh = prepared.solve_row(step, solver, np.array([theta]))
    stored, scale = dict(zip(store.metric_names, store.metrics[:, *cell], strict=True)), store.references[problem].scale
    pairs = [(stored[name], fresh.metrics[name], scale) for name in ERRORS]
    if np.isnan(scale):  # without a reference, this alone sees every step
        pairs.append((stored["log_likelihood"], fresh.metrics["log_likelihood"], 1e3 * abs(stored["log_likelihood"])))
    if store.study.grid.adaptive and stored["n_steps"] != fresh.metrics["n_steps"][0]:
        return False
    if store.study.trajectory_points:
        x_mean = paths.cells(problem, step, solver, np.array([theta]))[0, 0, : fresh.paths[0].shape[1]]
        pairs.append((x_mean, fresh.paths[0][0], np.nan_to_num(np.abs(x_mean)).max()))
    return fresh.status[0] == store.status[cell] and all(
        np.allclose(old, new, rtol=0, atol=_OTHER_ROUNDING * np.nan_to_num(size, posinf=0), equal_nan=True)
        for old, new, size in pairs
    )
