"""The facts behind the verdict on each problem."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from filters._internal import DIVERGED_ABOVE
from pipeline._cells.priors import BASELINE
from pipeline._cells.status import Status
from pipeline._views.focus import Choice
from pipeline.analysis._costs import DEFAULT_ACCURACY, Curves
from pipeline.analysis._cube import embedded_study, evaluations, is_solve, step_axis, theta_priors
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

_FALLBACKS = [1e-5, 1e-4, 1e-3, 1e-2, 1e-1]
_EXACT = 1e-12  # of the solution's size: rounding adds up to this much under a prior that is exact


@dataclass(frozen=True)
class Cell:
    choice: Choice
    setting: dict[str, Any]  # a label for q, the step axis and each swept option


@dataclass(frozen=True)
class Advice:
    problem: str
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


def advise(summary: xr.Dataset, accuracy: float | None = None) -> list[Advice]:
    """Without an `accuracy`, each problem takes 1e-6, or else the tightest power of ten that it reaches."""
    curves, wanted = Curves(summary), [accuracy] if accuracy else [DEFAULT_ACCURACY, *_FALLBACKS]
    accuracies = np.full(summary.sizes["problem"], np.nan)
    for target in wanted:
        if np.isnan(accuracies).any():
            reached = np.isfinite(curves.reach(target).cost.values).reshape(len(accuracies), -1).any(axis=1)
            accuracies[np.isnan(accuracies) & reached] = target
    accuracies = np.nan_to_num(accuracies, nan=wanted[0])
    chosen = curves.choose(accuracies)
    is_rounding = chosen.rmse < _EXACT * chosen.get("reference_scale", 0)
    bars = np.sqrt(chosen.chi2).where(measurable(chosen, "rmse") & ~is_rounding)
    names, axes = chosen.rival.values.tolist(), ["q", curves.step_axis, *curves.settings[1:]]
    rows = chosen.drop_dims("rival").assign(bars=bars).to_dataframe().to_dict("records")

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
        return "the run is unfinished"
    if status_is(cells, Status.NOT_APPLICABLE).all():
        return "no setting applies"
    if cells.get("reference_scale", 0) > DIVERGED_ABOVE:
        return f"x passes {DIVERGED_ABOVE:g}; use larger units"
    if not (status_is(cells, Status.OK) & ~lost(cells)).any():
        fates = {"solves failed": Status.FAILED, "every solve gave up or diverged": Status.GAVE_UP}
        return next((words for words, fate in fates.items() if status_is(cells, fate).any()), "every solve diverged")
    if cells.rmse.isnull().all():
        return "there is no reference"
    return "the reference is not that accurate" if error_floor(cells, SCALED) > accuracy else "not reached"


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
