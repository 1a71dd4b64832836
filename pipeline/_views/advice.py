"""The facts behind the verdict on each problem, or on each family."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from filters._internal import DIVERGED_ABOVE
from pipeline._cells.priors import BASELINE
from pipeline._cells.status import Status
from pipeline._views.focus import Choice
from pipeline.analysis._costs import DEFAULT_ACCURACY
from pipeline.analysis._cube import (
    embedded_study,
    evaluations,
    is_solve,
    setting_axes,
    step_axis,
    theta_priors,
    without_parameters,
)
from pipeline.analysis._curves import Curves
from pipeline.analysis._families import ONE_MISS_IN, Family, Gain, members_of
from pipeline.analysis._ranking import (
    CLEAR_OF_FLOOR,
    LIKELIHOOD,
    SCALED,
    error,
    error_floor,
    lost,
    measurable,
    status_is,
)
from pipeline.analysis._settings import CALIBRATED_WITHIN

_FALLBACKS = [1e-5, 1e-4, 1e-3, 1e-2, 1e-1]
NOT_REACHED, UNFINISHED = "not reached", "the run is unfinished"
_EXACT = 1e-12  # of the solution's size: rounding adds up to this much under a prior that is exact


@dataclass(frozen=True)
class Cell:
    choice: Choice
    setting: dict[str, Any]  # a label for q, the step axis and each swept option


@dataclass(frozen=True)
class Members:
    judged: list[str]
    unjudged: list[str]  # They have no reference.
    reached: list[str]  # by the cell to use, or else by the one that reaches the most
    rival: str | None = None  # the prior that challenged the IWP


@dataclass(frozen=True)
class Advice:
    problem: str  # of a family, the member as written, which has its name
    accuracy: float
    use: Cell | None  # None if the accuracy is not reached
    cost: float = math.inf
    own_cost: float = math.inf  # of the cell to use, which does better than the accuracy
    iwp_cost: float = math.inf  # NaN if the study has no IWP
    bars: float = math.nan  # the cell's true error over its claimed standard deviation
    coverage: float = math.nan
    efforts: dict[str, float] = field(default_factory=dict)  # each prior's cost, weighted by its method
    at_theta_edge: bool = False
    at_coarsest: bool = False
    why_not: str = ""  # no cell can be recommended
    otherwise: Cell | None = None  # the most accurate cell; without a reference, the one that the solves favour
    its_error: float = math.nan
    is_fallback: bool = False  # the accuracy is only the tightest that is reached
    iwp_method: str = ""  # if it is not that of the cell to use
    iwp_ran_out: bool = False  # of steps at the tightest rtol, for every q
    any_ran_out: bool = False
    is_at_floor: bool = False  # the reference cannot show ten times the accuracy
    is_stuck: bool = False  # a tighter rtol does not lower the IWP's error
    family: Members | None = None
    gains: dict[str, Gain] = field(default_factory=dict)  # of a family, by prior


def advise(summary: xr.Dataset, accuracy: float | None = None) -> list[Advice]:
    """For each family or lone problem. Without an `accuracy`, 1e-6 or else the tightest power of ten in its reach."""
    summary = without_parameters(summary)
    wanted, families = [accuracy] if accuracy else [DEFAULT_ACCURACY, *_FALLBACKS], members_of(summary).values()
    firsts = [members[0] for members in families]
    alone = _on_problems(summary if len(firsts) == summary.sizes["problem"] else summary.sel(problem=firsts), wanted)
    return [
        _on_family(advice, summary, members, wanted) if len(members) > 1 else advice
        for advice, members in zip(alone, families, strict=True)
    ]


def _on_family(first: Advice, summary: xr.Dataset, names: list[str], wanted: list[float]) -> Advice:
    """What is amiss with the grid is as for its `first` member alone."""
    family = Family(summary, names)
    accuracy, choice = next(((a, choice) for a in wanted if (choice := family.choose(a))), (wanted[0], None))
    if choice is None:
        members = Members(family.judged, family.unjudged, family.most_reached(accuracy))
        if first.use is None and not (members.reached or (family.judged and first.problem in family.unjudged)):
            return replace(first, family=members)
        why_not = UNFINISHED if status_is(summary.sel(problem=names), Status.PENDING).any() else NOT_REACHED
        never = dict.fromkeys(first.efforts, math.inf)
        return Advice(
            first.problem, accuracy, None, efforts=never, why_not=why_not, iwp_ran_out=first.iwp_ran_out, family=members
        )
    prior, theta = choice.labels["prior"], choice.labels["theta"]
    setting = {axis: label for axis, label in choice.labels.items() if axis not in ("prior", "theta")}
    cells = summary.sel({"problem": choice.reached, "prior": prior, **setting})
    cells = cells.isel(theta=0) if math.isnan(theta) else cells.sel(theta=theta)
    bars, coverage = _telling_bars(cells)
    return replace(
        first,
        accuracy=accuracy,
        use=Cell(Choice(prior, None if math.isnan(theta) else theta), {a: setting[a] for a in _shown_axes(summary)}),
        cost=choice.cost,
        own_cost=choice.own_cost,
        iwp_cost=math.nan if math.isnan(first.iwp_cost) else choice.iwp_cost,
        bars=bars,
        coverage=coverage,
        efforts=choice.efforts,
        at_theta_edge=choice.at_theta_edge,
        at_coarsest=choice.at_coarsest,
        why_not="",
        otherwise=None,
        is_fallback=accuracy != wanted[0],
        iwp_method="",
        is_at_floor=bool((error_floor(cells, SCALED) > accuracy / 10).any()),
        family=Members(family.judged, family.unjudged, choice.reached, choice.rival),
        gains=choice.gains,
    )


def _bars(cells: xr.Dataset) -> xr.DataArray:
    is_rounding = cells.rmse < _EXACT * cells.get("reference_scale", 0)
    return np.sqrt(cells.chi2).where(measurable(cells, "rmse") & ~is_rounding)


def _telling_bars(cells: xr.Dataset) -> tuple[float, float]:
    """The bars and coverage of the median member; or, if over a tenth have narrow bars, of the best of that tenth."""
    pairs = zip(_bars(cells).values.tolist(), cells.coverage.values.tolist(), strict=True)
    ranked = sorted(pair for pair in pairs if not math.isnan(pair[0])) or [(math.nan, math.nan)]
    narrow = ranked[-1 - len(ranked) // ONE_MISS_IN]
    return narrow if narrow[0] > CALIBRATED_WITHIN else ranked[len(ranked) // 2]


def _shown_axes(summary: xr.Dataset) -> list[str]:
    return list(dict.fromkeys(["q", step_axis(summary), *setting_axes(summary)]))


def _on_problems(summary: xr.Dataset, wanted: list[float]) -> list[Advice]:
    curves = Curves(summary)
    accuracies = np.full(summary.sizes["problem"], np.nan)
    for target in wanted:
        if np.isnan(accuracies).any():
            reached = np.isfinite(curves.reach(target).cost.values).reshape(len(accuracies), -1).any(axis=1)
            accuracies[np.isnan(accuracies) & reached] = target
    accuracies = np.nan_to_num(accuracies, nan=wanted[0])
    chosen = curves.choose(accuracies)
    names, axes = chosen.rival.values.tolist(), _shown_axes(summary)
    rows = chosen.drop_dims("rival").assign(bars=_bars(chosen)).to_dataframe().to_dict("records")

    found, stuck, floors = [], _is_stuck(curves, wanted[0]), error_floor(summary, SCALED).values
    limit = embedded_study(summary).get("grid", {}).get("max_steps", 0)
    ran_out = status_is(summary, Status.GAVE_UP) & (summary.n_steps + summary.get("n_rejected", 0) >= limit)
    for i, (problem, row) in enumerate(zip(summary.problem.values.tolist(), rows, strict=True)):
        facts: dict[str, Any] = {"efforts": dict(zip(names, chosen.effort.values[i].tolist(), strict=True))}
        if not (row["reached"] and curves.held_out):
            facts |= _without_a_curve(summary.isel(problem=i), axes)
        if row["reached"]:
            facts |= _of_chosen_cell(row, summary, axes)
            facts |= {"at_coarsest": bool(row["is_coarsest"]) and curves.held_out}
            facts |= {"is_fallback": accuracies[i] != wanted[0]}
        else:
            facts |= {"why_not": _why_not(summary.isel(problem=i), accuracies[i])}
            facts |= {"use": None, "iwp_cost": math.inf}
        facts |= _of_baseline(summary.status[i], ran_out[i]) if BASELINE in names else {"iwp_cost": math.nan}
        facts |= {"any_ran_out": bool(ran_out[i].any()), "is_at_floor": floors[i] > accuracies[i] / 10}
        found.append(Advice(problem, accuracies[i], is_stuck=stuck[i], **facts))
    return found


def _of_chosen_cell(row: dict[Any, Any], summary: xr.Dataset, axes: list[str]) -> dict[str, Any]:
    theta = None if np.isnan(row["theta"]) else row["theta"]
    setting = {axis: summary[axis].values.dtype.type(row[axis]).item() for axis in axes}
    return {name: row[name] for name in ("cost", "own_cost", "iwp_cost", "bars", "coverage")} | {
        "use": Cell(Choice(row["prior"], theta, bool(row["tuned"])), setting),
        "at_theta_edge": bool(row["at_edge"]),
        "iwp_method": row["iwp_method"] if row.get("iwp_method", row.get("method")) != row.get("method") else "",
    }


def _of_baseline(status: xr.DataArray, ran_out: xr.DataArray) -> dict[str, Any]:
    if (status.sel(prior=BASELINE) == Status.NOT_APPLICABLE).all():
        return {"iwp_cost": math.nan}
    finest = {"prior": BASELINE, step_axis(status): status[step_axis(status)].values.min()}
    return {"iwp_ran_out": ran_out.sel(finest).values.any() and Status.OK not in status.sel(finest).values}


def _is_stuck(curves: Curves, accuracy: float) -> list[bool]:
    """Over problem: whether the IWP's error is too large, and much the same at its two tightest rtol."""
    priors = curves.cells.prior.values.tolist()
    if curves.step_axis != "rtol" or not curves.held_out or BASELINE not in priors:
        return [False] * len(curves.errors)
    errors = curves.errors[:, priors.index(BASELINE), ..., :2].reshape(len(curves.errors), -1, 2)
    tightest, second = np.fmin.reduce(errors, axis=1).T
    floor = np.maximum(CLEAR_OF_FLOOR * error_floor(curves.cells, SCALED).values, accuracy)
    return [bool(flat) for flat in (tightest > floor) & (tightest > 0.8 * second) & np.isfinite(tightest)]


def _why_not(cells: xr.Dataset, accuracy: float) -> str:
    if status_is(cells, Status.PENDING).any():
        return UNFINISHED
    if status_is(cells, Status.NOT_APPLICABLE).all():
        return "no setting applies"
    if cells.get("reference_scale", 0) > DIVERGED_ABOVE:
        return f"x passes {DIVERGED_ABOVE:g}; use larger units"
    if not (status_is(cells, Status.OK) & ~lost(cells)).any():
        fates = {"solves failed": Status.FAILED, "every solve gave up or diverged": Status.GAVE_UP}
        return next((words for words, fate in fates.items() if status_is(cells, fate).any()), "every solve diverged")
    if cells.rmse.isnull().all():
        return "there is no reference"
    return "the reference is not that accurate" if error_floor(cells, SCALED) > accuracy else NOT_REACHED


def _without_a_curve(cells: xr.Dataset, axes: list[str]) -> dict[str, Any]:
    """The most accurate cell. Without errors: at the finest step and highest q, the likeliest or the cheapest."""
    scores = errors = error(cells, SCALED)
    if cells.rmse.isnull().all():
        axis = step_axis(cells)
        scores = (evaluations(cells) if axis == "rtol" else -cells[LIKELIHOOD]).where(status_is(cells, Status.OK))
        for name, end in ((axis, "min"), ("q", "max")):
            scores = scores.where(cells[name] == getattr(cells[name].where(scores.notnull()), end)())
    if not (scores < np.inf).any():
        return {}
    index = scores.fillna(np.inf).argmin(...)
    cell = cells.isel(index)
    prior = cell.prior.item()
    choice = Choice(prior, cell.theta.item() if prior in theta_priors(cells) else None)
    return {
        "otherwise": Cell(choice, {axis: cell[axis].item() for axis in axes}),
        "its_error": errors.isel(index).item(),
    }


def pending_solves(summary: xr.Dataset) -> tuple[int, int]:
    """How many solves are still to come, and how many there are."""
    pending, solves = (
        int((mask & is_solve(summary)).sum())
        for mask in (status_is(summary, Status.PENDING), ~status_is(summary, Status.NOT_APPLICABLE))
    )
    return pending, solves
