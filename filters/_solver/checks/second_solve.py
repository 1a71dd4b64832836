"""Error bars that are fitted to a second solve.

The filter's std has a good shape over time, but no estimate from residuals gets its size right. So the problem is
solved again more finely, and each component's std is scaled to the difference.
"""

import itertools
from typing import Any

import numpy as np

from filters._kernels.layout import RAISED_FLOOR, Status
from filters._kernels.output.error_bars import compare_solves
from filters._solver.checks.stability import sample_times
from filters._solver.passes.common import Check, Outcome, Solved
from filters._solver.setup.plan import Plan

_NOMINAL_RTOL = 1e-6  # with equal steps, for the atol below which a difference means nothing
_MOST_TRIES = 8  # for each step that the first solve tried
_TIGHTER = 10.0  # the first solve's tolerances over the second's: half as many steps again, and good to about a tenth
_ADDED_WEIGHT = 0.25  # of a time that is added, against one that was asked for


def second_plan(plan: Plan, t: np.ndarray, outcome: Outcome) -> Plan:
    """Adaptive steps end on the first solve's and halfway between, and are cut further where the error asks it.

    The two solves may meet a spike at slightly different times, so the first one's steps alone would not do.
    """
    if not plan.tolerance:
        return plan._replace(n_steps=2 * plan.n_steps)
    finished = outcome.status == Status.FINISHED
    steps = [own[: count * done + 1] for own, count, done in zip(t, outcome.n_steps.tolist(), finished, strict=True)]
    guides = [np.concatenate([own[1:], own[:-1] + np.diff(own) / 2]) for own in steps]
    atol = np.maximum(plan.atol, outcome.scales[:, RAISED_FLOOR])  # its own steps are too short there to show a size
    return plan._replace(atol=atol, guides=guides, halved=True, watches=False, **_budgets(outcome))


def tighter_plan(plan: Plan, outcome: Outcome) -> Plan:
    """Its steps are its own. Those that the span or a switch limits are halved, or the two solves would be one."""
    assert plan.tolerance
    tolerance = plan.tolerance._replace(rtol=plan.tolerance.rtol / _TIGHTER)
    return plan._replace(
        tolerance=tolerance, atol=plan.atol / _TIGHTER, atol_share=plan.atol_share / _TIGHTER, halved=True,
        watches=False, **_budgets(outcome),
    )  # fmt: skip


def _budgets(outcome: Outcome) -> dict[str, Any]:
    budgets = (outcome.n_steps + outcome.n_rejected) * (_MOST_TRIES * (outcome.status == Status.FINISHED))
    return {"budgets": budgets, "n_steps": max(int(budgets.max()), 1), "patience": np.inf}


def times_to_compare(plan: Plan, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, slice | np.ndarray]:
    """With the weight of each, and where the given ones are among them.

    Each sixteenth of the span gets a time if it has none: at a few, errors may agree by chance, and `at` takes any.
    """
    ends = sample_times(plan.problem.t_span)[:-1]
    counts = times.searchsorted(ends, side="right").tolist()
    if not (empty := [i for i, (before, count) in enumerate(itertools.pairwise([0, *counts])) if before == count]):
        return times, np.full(len(times), 1 / len(times)), slice(None)
    every = np.concatenate([times, ends[empty]])
    order = every.argsort(kind="stable")
    weights = np.where(order < len(times), 1, _ADDED_WEIGHT) / (len(times) + _ADDED_WEIGHT * len(empty))
    return every[order], weights, np.flatnonzero(order < len(times))


def compare(plan: Plan, first: Solved, second: Solved) -> Check:
    """At the first solve's steps, each of which counts by its length."""
    (t, mean, std, outcome), (finer_t, finer, _, finer_outcome) = first, second
    widening, found = np.ones((plan.cells, plan.problem.dimension)), np.zeros((plan.cells, 3, 1))
    for cell in np.flatnonzero(outcome.status == Status.FINISHED).tolist():
        own, points, last = slice(cell, cell + 1), outcome.n_steps[cell] + 1, finer_outcome.n_steps[cell]
        times = (t[cell] if plan.tolerance else t)[:points]
        same = finer_t[cell, : last + 1].searchsorted(times[1:]) if plan.tolerance else 2 * np.arange(1, points)
        other = np.where(same[:, None] <= last, finer[own, np.minimum(same, last)], np.nan)
        solves = map(np.ascontiguousarray, (mean[own, 1:points], std[own, 1:points], other, mean[own, 0]))
        weights = np.diff(times) / (times[-1] - times[0])
        compare_solves(weights, *solves, outcome.scales[own], *_tolerances(plan), widening[own], found[cell])
    return _judged(plan, widening, found[..., 0].T, outcome, finer_outcome)


def compare_at_times(plan: Plan, weights: np.ndarray, first: Solved, second: Solved) -> Check:
    (_, mean, std, outcome), (_, finer, _, finer_outcome) = first, second
    widening, found = np.empty((plan.cells, plan.problem.dimension)), np.empty((3, plan.cells))
    x0 = plan.start.mean[:, 0].copy()
    compare_solves(weights, mean, std, finer, x0, outcome.scales, *_tolerances(plan), widening, found)
    return _judged(plan, widening, found, outcome, finer_outcome)


def _tolerances(plan: Plan) -> tuple[float, float]:
    """rtol, and the unit of the atol."""
    return (plan.tolerance.rtol, 1.0) if plan.tolerance else (_NOMINAL_RTOL, _NOMINAL_RTOL)


def _judged(plan: Plan, widening: np.ndarray, found: np.ndarray, outcome: Outcome, finer: Outcome) -> Check:
    finished = outcome.status == Status.FINISHED
    failed = finished & (finer.status != Status.FINISHED)
    parted = np.where(failed | (finished & (found[1] > 1)), found[0], -1).astype(int)
    if np.count_nonzero(plan.problem._start_std):  # the second solve says nothing about that part of the std
        widening = np.maximum(widening, 1)
    return Check(widening, parted, np.where(finished, found[2], 0), failed, finer.n_steps + finer.n_rejected)
