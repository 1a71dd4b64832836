"""Advice in words."""

import math
import statistics
from collections import Counter

import numpy as np
import xarray as xr

from pipeline._cells.priors import BASELINE
from pipeline._messages.wording import count, listing
from pipeline._views import notation
from pipeline._views.advice import Advice, Cell, pending_solves
from pipeline.analysis._cube import embedded_study, step_axis
from pipeline.analysis._settings import CALIBRATED_WITHIN

_WIDE_GAP = 2
_FEWEST_STEPS = 24  # An adaptive solve takes 18 or more.


def cell_text(cell: Cell) -> str:
    """IOUP θ=−2 q=5 rtol=1e−5 ek1."""
    theta = [] if cell.choice.theta is None else [f"θ={notation.number(cell.choice.theta)}"]
    labels = (
        label if isinstance(label, str) else f"{axis}={notation.label(label)}" for axis, label in cell.setting.items()
    )
    return " ".join([notation.prior_name(cell.choice.prior), *theta, *labels])


def cost_text(cost: float) -> str:
    return "–" if math.isnan(cost) else "never" if math.isinf(cost) else f"{float(f'{cost:.3g}'):,.0f}"


def iwp_cost_text(advice: Advice) -> str:
    return cost_text(advice.iwp_cost) + f" by {advice.iwp_method}" * (
        bool(advice.iwp_method) and advice.iwp_cost < math.inf
    )


def error_bars(factor: float) -> str:
    if math.isnan(factor):
        return "unmeasurable"
    if factor > CALIBRATED_WITHIN:
        return f"{notation.factor(factor)} too narrow" if math.isfinite(factor) else "of zero width in places"
    if factor < 1 / CALIBRATED_WITHIN:
        return f"{notation.factor(1 / factor)} too wide" if factor > 0 else "far too wide"
    return "about right"


def headline(advice: Advice) -> str:
    """The verdict on one problem, as a sentence."""
    accuracy = notation.number(advice.accuracy)
    if advice.use is None:
        return f"No advice for a scaled error of {accuracy}: {advice.why_not}."
    rival = "" if advice.use.choice.prior == BASELINE else f" (best IWP: {iwp_cost_text(advice)})"
    return (
        f"For a scaled error of {accuracy}, use {cell_text(advice.use)}. Its error bars are "
        f"{error_bars(advice.bars)}. That error costs {cost_text(advice.cost)} evaluations of f{rival}."
    )


def overall(found: list[Advice]) -> list[str]:
    """One line for many problems."""
    used = [(advice.use.choice.prior, advice) for advice in found if advice.use]
    if len(found) < 3 or not used:
        return []
    tally = [
        f"{notation.prior_name(prior)} for {n:,}" for prior, n in Counter(prior for prior, _ in used).most_common()
    ]
    tally += [f"no advice for {len(found) - len(used):,}"] * (len(found) > len(used))
    text = f"All {count(len(found), 'problem')}: {', '.join(tally)}."
    shares = [a.efforts[prior] / a.efforts[BASELINE] for prior, a in used if math.isfinite(a.iwp_cost)]
    return [text + (f" The median saving over the IWP is {1 - statistics.median(shares):.0%}." if shares else "")]


def caveats(found: list[Advice], summary: xr.Dataset) -> list[str]:
    """Where the grid is too narrow to tell and which way to extend it, and what can be said without a verdict."""
    axis, thetas, groups = step_axis(summary), summary.theta.values, dict[str, list[str]]()
    finest, coarsest = (notation.number(float(end)) for end in (summary[axis].min(), summary[axis].max()))
    higher = ", or a higher q" * (int(summary.q.max()) < 6)
    unreferenced = summary.problem.values[summary.reference_error.isnull().values]  # A note says why.
    methods = embedded_study(summary).get("grid", {}).get("method", ())
    has_ek1, lines = bool({"ek1", "ek1_block"} & set(np.atleast_1d(methods))), []
    for advice in found:
        hints, further = [], "raise max_steps" if advice.iwp_ran_out else f"add {axis} below {finest}"
        if advice.is_stuck:
            hints.append(
                "A tighter rtol does not lower the IWP's error, so the advice is in doubt. If x is far below 1, set "
                "atol_ratio; lower it far if a component nearly dies out and grows again. If f has a "
                "narrow pulse, the steps may skip it: sweep h"
            )
        elif advice.is_fallback and advice.is_at_floor:
            hints.append("The reference cannot show more accuracy than that")
        elif advice.why_not == "not reached" or advice.is_fallback:
            hints.append(f"For more accuracy, {further}{higher}")
        elif advice.use and math.isinf(advice.iwp_cost):
            hints.append(f"To see what the IWP needs, {further}")
        if advice.why_not.startswith("every solve") and advice.problem not in unreferenced:
            remedy = "raise max_steps" if advice.any_ran_out else "raise atol_ratio, or lower q"
            remedy = remedy if axis == "rtol" else f"add h below {finest}, or sweep rtol"
            hints.append(f"To get further, {remedy}" + ', or try method = "ek1"' * (not has_ek1))
        if advice.bars > CALIBRATED_WITHIN and advice.coverage >= 0.95:
            hints.append("The error bars hold 95% of the time. Where they are too narrow, it may be by rounding alone")
        if advice.own_cost > _WIDE_GAP * advice.cost:
            hints.append(f"The cell to use takes over twice that cost, as the {axis} are far apart. Add some between")
        if advice.at_coarsest:
            hints.append(
                f"The coarsest {axis} is already enough, so the cost is an upper bound. Add {axis} above {coarsest}"
            )
        if axis == "rtol" and advice.use and advice.use.choice.prior == BASELINE and advice.cost < _FEWEST_STEPS:
            hints.append("No solve takes much fewer steps, so priors cannot differ here. Ask for a tighter --accuracy")
        if advice.at_theta_edge and advice.use and (theta := advice.use.choice.theta) is not None:
            side = "below" if theta - thetas.min() < thetas.max() - theta else "above"
            hints.append(f"θ is at the edge of the grid. Add theta {side} {notation.number(theta)}")
        for hint in hints:
            groups.setdefault(hint, []).append(advice.problem)
        if advice.otherwise and math.isnan(advice.its_error):
            ground = "takes the fewest steps" if axis == "rtol" else "is the likeliest"
            lines.append(
                f"{advice.problem}: errors are unknown. At the finest {axis}, {cell_text(advice.otherwise)} {ground}."
            )
        elif advice.otherwise:
            error = notation.number(advice.its_error, 2)
            lines.append(f"{advice.problem}: the most accurate cell is {cell_text(advice.otherwise)}, at {error}.")
    hinted = [
        f"{hint} ({listing(problems, 4)})." if len(found) > 1 else f"{hint}." for hint, problems in groups.items()
    ]
    if summary.sizes[axis] == 1:
        hinted.append(f"With one {axis}, costs cannot be read off a curve, and θ is tuned on the true error. Add more.")
    return [*hinted, *lines]


def progress(summary: xr.Dataset) -> list[str]:
    """A warning if the verdict rests on part of the study."""
    pending, solves = pending_solves(summary)
    return [f"Unfinished: {pending:,} of {solves:,} solves are pending, so the advice may change."] * bool(pending)
