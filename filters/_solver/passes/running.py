"""Runs a plan, for the posterior of x on its steps or at given times."""

from collections.abc import Iterable

import numpy as np

from filters._kernels.layout import Fit, Status
from filters._kernels.simd.packing import WIDTH
from filters._solver.checks import second_solve
from filters._solver.passes.adaptive import AdaptivePasses
from filters._solver.passes.common import Block, Check, Outcome, Passes, Segment, Solved
from filters._solver.passes.fixed_step import FixedStepPasses
from filters._solver.passes.interpolation import locate, states_between
from filters._solver.setup.plan import Plan


def passes_for(plan: Plan, link_rows: int, keep: bool = False, backward: bool = True) -> Passes:
    return (AdaptivePasses if plan.tolerance else FixedStepPasses)(plan, link_rows, keep, backward)


def passes_between(plan: Plan) -> Passes:
    """Those that keep what the posterior between the steps needs."""
    smooth, local = plan.options.smooth, plan.options.local
    return passes_for(plan, 2 * plan.n * (smooth or local), keep=True, backward=smooth)


def solved(plan: Plan, times: np.ndarray | None) -> Solved:
    """With the second solve, if the calibration asks for one."""
    t, mean, std, outcome = _calibrated(plan, times)
    if plan.tolerance or plan.options.checked:
        np.maximum(std, plan.least_std(mean, std), out=std)
    return t, mean, std, outcome


def _calibrated(plan: Plan, times: np.ndarray | None) -> Solved:
    if not plan.options.checked:
        return on_steps(plan) if times is None else at_times(plan, times)
    if times is None:
        return _checked(plan, *2 * [on_steps(plan)])
    if plan.options.local and plan.tolerance:
        return _checked_at_times(plan, times)
    parts = []
    for first in range(0, plan.cells, WIDTH):  # a pack at a time, since the check needs all of its steps
        part, blocks = plan.part(slice(first, first + WIDTH)), list[Block]()
        wanted = at_times(part, times, blocks)
        parts.append(_checked(part, _gathered(part, blocks, wanted[3]), wanted))
    _, means, stds, outcomes = zip(*parts, strict=True)
    return times, np.concatenate(means), np.concatenate(stds), _joined(outcomes)


def _checked(plan: Plan, steps: Solved, wanted: Solved) -> Solved:
    check = second_solve.compare(plan, steps, on_steps(second_solve.second_plan(plan, steps[0], steps[3])))
    t, mean, std, outcome = wanted
    return t, mean, std * check.widening[:, None], outcome._replace(check=check)


def _checked_at_times(plan: Plan, times: np.ndarray) -> Solved:
    """Values between the steps are then as good as those on them, so the second solve need not share any."""
    every, weights, asked = second_solve.times_to_compare(plan, times)
    _, mean, std, outcome = first = at_times(plan, every)
    check = second_solve.compare_at_times(
        plan, weights, first, at_times(second_solve.tighter_plan(plan, outcome), every)
    )
    return times, mean[:, asked], std[:, asked] * check.widening[:, None], outcome._replace(check=check)


def _joined(outcomes: tuple[Outcome, ...]) -> Outcome:
    if len(outcomes) == 1:
        return outcomes[0]
    fits, *arrays, checks, failures = zip(*outcomes, strict=True)
    fit, check = (map(np.concatenate, zip(*parts, strict=True)) for parts in (fits, checks))
    raised = {pack * WIDTH + cell: error for pack, own in enumerate(failures) for cell, error in own.items()}
    return Outcome(Fit(*fit), *map(np.concatenate, arrays), Check(*check), raised)  # type: ignore[call-arg, arg-type]


def on_steps(plan: Plan) -> Solved:
    """Adaptive cells each have their t, padded with NaN."""
    passes, d = passes_for(plan, plan.n * plan.options.smooth), plan.problem.dimension
    if isinstance(passes, FixedStepPasses):
        out, outcome = passes.posterior()
        return plan.times(), out.mean.reshape(plan.cells, -1, d), out.std.reshape(plan.cells, -1, d), outcome
    blocks = [block.copy() for block in passes.blocks()]
    return _gathered(plan, blocks, passes.outcome())


def _gathered(plan: Plan, blocks: Iterable[Block], outcome: Outcome) -> Solved:
    # A cell that stopped short ends on NaN, so that its last value is never taken for the one at the end of the span.
    stopped = outcome.status != Status.FINISHED
    points = (outcome.n_steps + stopped).max() + 1
    t, (mean, std) = np.empty((plan.cells, points)), np.empty((2, plan.cells, points, plan.problem.dimension))
    for cells, first, *values in blocks:
        for target, part in zip((t, mean, std), values, strict=True):
            target[cells, first : first + part.shape[1]] = part[:, : max(points - first, 0)]
    if plan.cells > 1 or stopped[0]:
        beyond = np.arange(points) > outcome.n_steps[:, None]
        t[beyond] = np.nan
        beyond |= stopped[:, None] & plan.options.smooth
        mean[beyond] = std[beyond] = np.nan
    std *= outcome.fit.scale[:, None, None]
    return t if plan.tolerance else plan.times(), mean, std, outcome


@np.errstate(all="ignore")
def at_times(plan: Plan, times: np.ndarray, held: list[Block] | None = None) -> Solved:
    """At times in order. No more than a segment is in memory at once, unless the steps are to be `held` too."""
    (t0, t1), options, smooth = plan.problem.t_span, plan.options, plan.options.smooth
    mean, std = np.full((2, plan.cells, len(times), plan.problem.dimension), np.nan)
    passes: Passes
    if plan.tolerance and not smooth and (options.method == "ek1_block" or not options.local):
        passes = AdaptivePasses(plan, 0)
        passes.write_at(times, mean, std, held)
    else:
        inside = ((times > t0) & (times < t1)).any()  # The ends of the span need no states.
        passes = passes_between(plan) if inside else passes_for(plan, plan.n * smooth)
        for block in passes.blocks():
            if held is not None:
                held.append(block.copy())
            for segment in passes.cut(block):
                _interpolate(plan, segment, times, mean[segment.cells], std[segment.cells])
    outcome = passes.outcome()
    std *= outcome.fit.scale[:, None, None]
    if (stopped := outcome.status != Status.FINISHED).any():
        beyond = times > (outcome.reached + plan.slack(outcome.reached))[:, None]
        lost = stopped[:, None] & (beyond | smooth)
        mean[lost] = std[lost] = np.nan
    return times, mean, std, outcome


def _interpolate(plan: Plan, segment: Segment, times: np.ndarray, mean: np.ndarray, std: np.ndarray) -> None:
    """Fills in those of the times that the segment has."""
    for which, slots, offsets in locate(plan, segment, times):
        if offsets is None:
            mean[:, which], std[:, which] = segment.mean[:, slots], segment.std[:, slots]
        else:
            m, factor = states_between(plan, segment, slots, offsets, plan.block)
            spread = np.broadcast_to(np.linalg.norm(factor, axis=-1, keepdims=True), m.shape)
            mean[:, which], std[:, which] = m.reshape(*m.shape[:2], -1), spread.reshape(*m.shape[:2], -1)
