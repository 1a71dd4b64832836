"""Runs a plan, for the posterior of x on its steps or at given times."""

import numpy as np

from filters._kernels.layout import Fate
from filters._solver.adaptive_passes import AdaptivePasses
from filters._solver.between import locate, states_between
from filters._solver.equal_passes import EqualPasses
from filters._solver.passes import Outcome, Passes
from filters._solver.plan import Plan


def passes_for(plan: Plan, link_rows: int, keep: bool = False) -> Passes:
    return (AdaptivePasses if plan.tolerance else EqualPasses)(plan, link_rows, keep)


def on_steps(plan: Plan) -> tuple[np.ndarray, np.ndarray, np.ndarray, Outcome]:
    """t, and the mean and std (cell, time, component). Adaptive cells each have their t, padded with NaN."""
    passes, d = passes_for(plan, plan.n * plan.options.smooth), plan.problem.dimension
    if isinstance(passes, EqualPasses):
        out, outcome = passes.posterior()
        return plan.times(), out.mean.reshape(plan.cells, -1, d), out.std.reshape(plan.cells, -1, d), outcome

    parts = list(passes.pieces())
    outcome = passes.outcome()
    # A cell that stopped short ends on NaN, so that its last value is never taken for the one at the end of the span.
    points = (outcome.n_steps + (outcome.fate != Fate.FINISHED)).max() + 1
    t, (mean, std) = np.full((plan.cells, points), np.nan), np.full((2, plan.cells, points, d), np.nan)
    for cell, first, *values in parts:
        for target, part in zip((t, mean, std), values, strict=True):
            target[cell, first : first + len(part)] = part
    std *= outcome.fit.scale[:, None, None]
    if plan.options.smooth:
        mean[outcome.fate != Fate.FINISHED] = std[outcome.fate != Fate.FINISHED] = np.nan
    return t, mean, std, outcome


@np.errstate(all="ignore")
def at_times(plan: Plan, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, Outcome]:
    """The mean and std of x, (cell, time, component), at times in order. No more than a segment is held at once."""
    inside = not np.isin(times, plan.problem.t_span).all()  # The ends of the span need no states between steps.
    passes = passes_for(plan, (1 + inside) * plan.n * plan.options.smooth, keep=inside)
    mean, std = np.full((2, plan.cells, len(times), plan.problem.dimension), np.nan)
    for segment in passes.segments():
        for which, slots, offsets in locate(plan, segment, times):
            if offsets is None:
                mean[segment.cells, which], std[segment.cells, which] = segment.mean[:, slots], segment.std[:, slots]
                continue
            m, factor = states_between(plan, segment, slots, offsets, plan.block, plan.options.smooth)
            spread = np.broadcast_to(np.linalg.norm(factor, axis=-1, keepdims=True), m.shape)
            mean[segment.cells, which], std[segment.cells, which] = (v.reshape(*m.shape[:2], -1) for v in (m, spread))
    outcome = passes.outcome()
    lost = is_lost(plan, outcome, times)
    std *= outcome.fit.scale[:, None, None]
    mean[lost] = std[lost] = np.nan
    return mean, std, outcome


def is_lost(plan: Plan, outcome: Outcome, times: np.ndarray) -> np.ndarray:
    """Over (cell, time): after a cell has stopped, and everywhere if it is smoothed."""
    beyond = times > outcome.reached[:, None] + plan.slack(outcome.reached)[:, None]
    return (outcome.fate != Fate.FINISHED)[:, None] & (beyond | plan.options.smooth)
