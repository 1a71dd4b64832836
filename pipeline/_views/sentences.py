"""Advice in words."""

import json
import math
import re
import statistics
from collections import Counter

import numpy as np
import xarray as xr

from filters import problems as catalogue
from pipeline._cells.priors import BASELINE
from pipeline._messages.wording import listing
from pipeline._views import family_sentences, notation
from pipeline._views.advice import NOT_REACHED, Advice, Cell, pending_solves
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
    text = (
        f"For a scaled error of {accuracy}, use {cell_text(advice.use)}. Its error bars are "
        f"{error_bars(advice.bars)}. That error costs {cost_text(advice.cost)} evaluations of f{rival}."
    )
    if advice.family:
        reach = f"That is for the family {advice.problem}: it reaches {family_sentences.reach_text(advice)} members."
        return " ".join([text, reach, *family_sentences.each_gain(advice)])
    return text + " The saving is unconfirmed." * _is_unconfirmed(advice)


def _is_unconfirmed(advice: Advice) -> bool:
    return bool(advice.use and advice.use.choice.prior != BASELINE and not advice.family and advice.iwp_cost < math.inf)


def _how_to_confirm(found: list[Advice], summary: xr.Dataset) -> list[str]:
    names = [advice.problem for advice in found if _is_unconfirmed(advice)]
    if not names:
        return []
    which = "The saving is" if len(found) == 1 else f"Savings ({listing(names, 4)}) are"
    table = names[0].partition("[")[0]
    key = table if re.fullmatch(r"[\w-]+", table, re.ASCII) else json.dumps(table, ensure_ascii=False)
    base = f' (a new table also needs base = "{table}")' * (table in catalogue.names())
    definition = embedded_study(summary).get("problems", {}).get(names[0], {}).get("definition", {})
    values = definition.get("initial", {}) | definition.get("params", {})
    is_zero = values and not any(values.values())  # which no share can change
    return [
        f"{which} unconfirmed: a setting that is chosen on one problem may be lucky there. To test it on similar "
        f"problems, add this line to a study file, under [problems.{key}]{base}:",
        f"vary = {{ {json.dumps(next(iter(values)), ensure_ascii=False)} = [0, 0.2] }}" if is_zero else "vary = 0.2",
    ]


def plural(found: list[Advice]) -> str:
    """What the lines of the verdict are about."""
    kinds = {bool(advice.family) for advice in found}
    return " and ".join(word for word, kind in (("families", True), ("problems", False)) if kind in kinds)


def overall(found: list[Advice]) -> list[str]:
    """One line for many problems, or for the priors of a lone family."""
    if len(found) == 1:
        return family_sentences.each_gain(found[0])
    used = [(advice.use.choice.prior, advice) for advice in found if advice.use]
    if len(found) < 3 or not used:
        return []
    tally = [
        f"{notation.prior_name(prior)} for {n:,}" for prior, n in Counter(prior for prior, _ in used).most_common()
    ]
    tally += [f"no advice for {len(found) - len(used):,}"] * (len(found) > len(used))
    text = f"All {len(found):,} {plural(found)}: {', '.join(tally)}."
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
        elif advice.why_not == NOT_REACHED or advice.is_fallback:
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
            cause = f"the {axis} are far apart" + " or one member is much harder" * bool(advice.family)
            hints.append(f"The cell to use takes over twice that cost, as {cause}. Add some between")
        if advice.at_coarsest:
            hints.append(
                f"The coarsest {axis} is already enough, so the cost is an upper bound. Add {axis} above {coarsest}"
            )
        if axis == "rtol" and advice.use and advice.use.choice.prior == BASELINE and advice.cost < _FEWEST_STEPS:
            hints.append("No solve takes much fewer steps, so priors cannot differ here. Ask for a tighter --accuracy")
        if advice.at_theta_edge and advice.use and (theta := advice.use.choice.theta) is not None:
            side = "below" if theta - thetas.min() < thetas.max() - theta else "above"
            hints.append(f"θ is at the edge of the grid. Add theta {side} {notation.number(theta)}")
        lines += family_sentences.absentees(advice)
        for hint in (*hints, *family_sentences.hints(advice)):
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
    return [*hinted, *lines, *_how_to_confirm(found, summary)]


def progress(summary: xr.Dataset) -> list[str]:
    """A warning if the verdict rests on part of the study."""
    pending, solves = pending_solves(summary)
    return [f"Unfinished: {pending:,} of {solves:,} solves are pending, so the advice may change."] * bool(pending)
