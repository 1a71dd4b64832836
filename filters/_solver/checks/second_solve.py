"""Error bars that are fitted to a second solve.

The filter's std has a good shape over time, but no estimate from residuals gets its size right. So the problem is
solved again with each step halved, and each component's std is scaled to the difference.
"""

import dataclasses

import numpy as np

from filters._kernels.layout import FLOOR, RAISED_FLOOR, Status
from filters._solver.passes.common import Check, Outcome, Solved
from filters._solver.setup.plan import ROUNDING, Plan

_PARTED = 0.01  # of a component's range
_NOISE = 1e3 * ROUNDING  # of a component's size: solves that differ by less have not parted, however still it is
_NOMINAL_RTOL = 1e-6  # with equal steps, for the atol below which a difference means nothing
_MOST_TRIES = 8  # for each step that the first solve tried


def second_plan(plan: Plan, t: np.ndarray, outcome: Outcome) -> Plan:
    """Adaptive steps end on the first solve's and halfway between, and are cut further where the error asks it.

    The two solves may meet a spike at slightly different times, so the first one's steps alone would not do.
    """
    if not plan.tolerance:
        return dataclasses.replace(plan, n_steps=2 * plan.n_steps)
    finished = outcome.status == Status.FINISHED
    steps = [own[: count * done + 1] for own, count, done in zip(t, outcome.n_steps.tolist(), finished, strict=True)]
    guides = [np.concatenate([own[1:], own[:-1] + np.diff(own) / 2]) for own in steps]
    budgets = _MOST_TRIES * (outcome.n_steps + outcome.n_rejected) * finished
    atol = np.maximum(plan.atol, outcome.scales[:, RAISED_FLOOR])  # its own steps are too short there to show a size
    return dataclasses.replace(
        plan, atol=atol, guides=guides, budgets=budgets, n_steps=max(int(budgets.max()), 1), watches=False
    )


@np.errstate(all="ignore")
def compare(plan: Plan, first: Solved, second: Solved) -> Check:
    (t, mean, std, outcome), (finer_t, finer, _, finer_outcome) = first, second
    widening, parted = np.ones((plan.cells, plan.problem.dimension)), np.full(plan.cells, -1)
    failed = (outcome.status == Status.FINISHED) & (finer_outcome.status != Status.FINISHED)
    for cell in np.flatnonzero(outcome.status == Status.FINISHED).tolist():
        points, last = outcome.n_steps[cell] + 1, finer_outcome.n_steps[cell]
        times, x = (t[cell] if plan.tolerance else t)[:points], mean[cell, :points]
        same = finer_t[cell, : last + 1].searchsorted(times) if plan.tolerance else 2 * np.arange(points)
        weights = (np.diff(times) / (times[-1] - times[0]))[:, None]
        errors, sizes = np.abs(x - finer[cell, np.minimum(same, last)])[1:] * (weights > 0), np.abs(x).max(axis=0)
        least = np.maximum(_NOISE * sizes, outcome.scales[cell, FLOOR] * (1 if plan.tolerance else _NOMINAL_RTOL))
        excess = errors[same[1:] <= last].max(axis=0, initial=0) / np.maximum(_PARTED * np.ptp(x, axis=0), least)
        parted[cell] = excess.argmax() if failed[cell] or excess.max() > 1 else -1
        if not failed[cell]:
            widening[cell] = _fitted(weights, errors, std[cell, 1:points], ROUNDING * sizes)
    if plan.problem._start_std.any():  # the second solve says nothing about that part of the std
        widening = np.maximum(widening, 1)
    return Check(widening, parted, failed, finer_outcome.n_steps + finer_outcome.n_rejected)


def _fitted(weights: np.ndarray, errors: np.ndarray, std: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """The RMS over time of error / std.

    Where the scaled std would be below rounding, as in the first steps, the error is rounding too, and is set against
    that. No component's bars end up narrower than rounding, though it be solved exactly.
    """

    def rms(values: np.ndarray) -> np.ndarray:
        return np.sqrt((weights * values**2).sum(axis=0))

    unit = std.max(axis=0)
    errors, std, rounding = errors / unit, std / unit, rounding / unit
    least = rounding / rms(std)
    rough = np.hypot(rms(errors) / rms(std), least)
    fitted = np.hypot(rms(errors / np.hypot(std, rounding / rough)), least)
    return np.where(np.isfinite(fitted), fitted, 1)
