"""Error bars that are fitted to a second solve.

The filter's std has a good shape over time, but no estimate from residuals gets its size right. So the problem is
solved again more finely, and each component's std is scaled to the difference.
"""

import dataclasses
from typing import Any

import numpy as np

from filters._kernels.layout import FLOOR, RAISED_FLOOR, SIZE, Status
from filters._solver.passes.common import Check, Outcome, Solved
from filters._solver.setup.plan import ROUNDING, Plan

_PARTED = 0.01  # of a component's range
_NOISE = 1e3 * ROUNDING  # of a component's size: solves that differ by less have not parted, however still it is
_NOMINAL_RTOL = 1e-6  # with equal steps, for the atol below which a difference means nothing
_MOST_TRIES = 8  # for each step that the first solve tried
_TIGHTER = 10.0  # the first solve's tolerances over the second's: half as many steps again, and good to about a tenth
_FEW_TIMES = 16  # with fewer, as many are added, evenly over the span: at one time, two errors may agree by chance
_ADDED_WEIGHT = 4.0  # of all those added, in times that were asked for


def second_plan(plan: Plan, t: np.ndarray, outcome: Outcome) -> Plan:
    """Adaptive steps end on the first solve's and halfway between, and are cut further where the error asks it.

    The two solves may meet a spike at slightly different times, so the first one's steps alone would not do.
    """
    if not plan.tolerance:
        return dataclasses.replace(plan, n_steps=2 * plan.n_steps)
    finished = outcome.status == Status.FINISHED
    steps = [own[: count * done + 1] for own, count, done in zip(t, outcome.n_steps.tolist(), finished, strict=True)]
    guides = [np.concatenate([own[1:], own[:-1] + np.diff(own) / 2]) for own in steps]
    atol = np.maximum(plan.atol, outcome.scales[:, RAISED_FLOOR])  # its own steps are too short there to show a size
    return dataclasses.replace(plan, atol=atol, guides=guides, halved=True, watches=False, **_budgets(outcome))


def tighter_plan(plan: Plan, outcome: Outcome) -> Plan:
    """Its steps are its own. Those that the span or a switch limits are halved, or the two solves would be one."""
    assert plan.tolerance
    tolerance = dataclasses.replace(plan.tolerance, rtol=plan.tolerance.rtol / _TIGHTER)
    return dataclasses.replace(
        plan, tolerance=tolerance, atol=plan.atol / _TIGHTER, atol_share=plan.atol_share / _TIGHTER, halved=True,
        watches=False, **_budgets(outcome),
    )  # fmt: skip


def _budgets(outcome: Outcome) -> dict[str, Any]:
    budgets = (outcome.n_steps + outcome.n_rejected) * (_MOST_TRIES * (outcome.status == Status.FINISHED))
    return {"budgets": budgets, "n_steps": max(int(budgets.max()), 1)}


def times_to_compare(plan: Plan, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, slice | np.ndarray]:
    """With the weight of each, and where the given ones are among them."""
    if len(times) >= _FEW_TIMES:
        return times, np.full(len(times), 1 / len(times)), slice(None)
    t0, t1 = plan.problem.t_span
    every = np.concatenate([times, t1 - (t1 - t0) / _FEW_TIMES * np.arange(_FEW_TIMES)])
    order = every.argsort(kind="stable")
    weights = np.where(order < len(times), 1, _ADDED_WEIGHT / _FEW_TIMES) / (len(times) + _ADDED_WEIGHT)
    return every[order], weights, np.flatnonzero(order < len(times))


def compare(plan: Plan, first: Solved, second: Solved) -> Check:
    """At the first solve's steps, each of which counts by its length."""
    (t, mean, std, outcome), (finer_t, finer, _, finer_outcome) = first, second
    widening, gaps, ranges = np.zeros((3, plan.cells, plan.problem.dimension))
    for cell in np.flatnonzero(outcome.status == Status.FINISHED).tolist():
        points, last = outcome.n_steps[cell] + 1, finer_outcome.n_steps[cell]
        times, x = (t[cell] if plan.tolerance else t)[:points], mean[cell, :points]
        same = finer_t[cell, : last + 1].searchsorted(times) if plan.tolerance else 2 * np.arange(points)
        weights = np.diff(times) / (times[-1] - times[0])
        errors = np.abs(x - finer[cell, np.minimum(same, last)])[1:] * (weights > 0)[:, None]
        gaps[cell], ranges[cell] = errors[same[1:] <= last].max(axis=0, initial=0), np.ptp(x, axis=0)
        widening[cell] = _fitted(weights, errors, std[cell, 1:points], outcome.scales[cell, SIZE])
    return _judged(plan, widening, gaps, ranges, outcome, finer_outcome)


def compare_at_times(plan: Plan, weights: np.ndarray, first: Solved, second: Solved) -> Check:
    (_, mean, std, outcome), (_, finer, _, finer_outcome) = first, second
    errors, x0 = np.abs(mean - finer), plan.start.mean[:, 0]
    ranges = np.maximum(mean.max(axis=1), x0) - np.minimum(mean.min(axis=1), x0)
    # The times may miss a peak.
    ranges = np.maximum(ranges, outcome.scales[:, SIZE] - np.abs(mean).min(axis=1))
    widening = _fitted(weights, errors, std, outcome.scales[:, SIZE])
    return _judged(plan, widening, np.fmax.reduce(errors, axis=1, initial=0), ranges, outcome, finer_outcome)


@np.errstate(all="ignore")
def _judged(
    plan: Plan, widening: np.ndarray, gaps: np.ndarray, ranges: np.ndarray, outcome: Outcome, finer: Outcome
) -> Check:
    """The arrays are over (cell, component). `gaps` are the largest differences of the solves."""
    finished, rtol = outcome.status == Status.FINISHED, plan.tolerance.rtol if plan.tolerance else _NOMINAL_RTOL
    failed, floors = finished & (finer.status != Status.FINISHED), outcome.scales[:, FLOOR]
    least = np.maximum(_NOISE * outcome.scales[:, SIZE], floors if plan.tolerance else floors * rtol)
    excess, missed = gaps / np.maximum(_PARTED * ranges, least), (gaps / (rtol * ranges + least)).max(axis=1)
    parted = np.where(failed | (finished & (excess.max(axis=1) > 1)), excess.argmax(axis=1), -1)
    widening[failed | ~finished] = 1
    if plan.problem._start_std.any():  # the second solve says nothing about that part of the std
        widening = np.maximum(widening, 1)
    return Check(widening, parted, np.where(finished, missed, 0), failed, finer.n_steps + finer.n_rejected)


@np.errstate(all="ignore")
def _fitted(weights: np.ndarray, errors: np.ndarray, std: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The RMS over time of error / std, from (…, time, component).

    Where the scaled std would be below rounding, as in the first steps, the error is rounding too, and is set against
    that. No component's bars end up narrower than rounding, though it be solved exactly.
    """

    def rms(values: np.ndarray) -> np.ndarray:
        return np.sqrt((weights[:, None] * values**2).sum(axis=-2, keepdims=True))

    unit = std.max(axis=-2, keepdims=True)
    errors, std, rounding = errors / unit, std / unit, ROUNDING * sizes[..., None, :] / unit
    typical = rms(std)
    rough = np.hypot(rms(errors) / typical, least := rounding / typical)
    fitted = np.hypot(rms(errors / np.hypot(std, rounding / rough)), least)[..., 0, :]
    return np.where(np.isfinite(fitted), fitted, 1)
