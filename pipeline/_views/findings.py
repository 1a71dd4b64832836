"""The facts behind the verdict on each problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pipeline._cells.priors import BASELINE
from pipeline._cells.status import Status
from pipeline._views.focus import Choice
from pipeline.analysis import advantage, at_best_theta, calibration
from pipeline.analysis._comparing import standings
from pipeline.analysis._cube import has_theta, is_solve, setting_axes, step_axis
from pipeline.analysis._ranking import LIKELIHOOD, error, error_floor, lost, resolves, status_is


@dataclass(frozen=True)
class Standing:
    """Who is best in the most settings, under one way of choosing theta."""

    leaders: list[str]  # several for a tie, none if nothing can be compared
    wins: int
    ties: int  # settings where all the priors are equal
    settings: int
    rescues: int  # settings where the first leader follows the solution and the IWP diverges
    gain: float  # its median advantage over the IWP in the others; NaN if it is the IWP, or there is none
    bars: float  # its median true error over claimed standard deviation


@dataclass(frozen=True)
class MostAccurate:
    choice: Choice
    at_edge: bool
    setting: dict[str, Any]
    rmse: float
    iwp_rmse: float  # at the same setting: infinite if it diverged, NaN if unknown
    at_floor: bool


@dataclass(frozen=True)
class Finding:
    problem: str
    tuned: Standing  # theta chosen on the true error, if there was a choice
    blind: Standing | None  # theta chosen by likelihood; None if there was no choice
    likeliest: Standing | None  # priors ranked by likelihood, for a problem with no reference
    most_accurate: MostAccurate | None
    priors: int
    solves: int
    diverged: int
    failed: int
    pending: int


def find(summary: xr.Dataset) -> list[Finding]:
    """One finding a problem, by RMSE."""
    best = at_best_theta(summary, "rmse")
    counts = {
        "solves": ~status_is(summary, Status.NOT_APPLICABLE),
        "diverged": lost(summary),
        "failed": status_is(summary, Status.FAILED),
        "pending": status_is(summary, Status.PENDING),
    }
    totals = {name: _rows(cells & is_solve(summary)).sum(axis=1) for name, cells in counts.items()}
    no_reference = _rows(status_is(summary, Status.OK)).any(axis=1) & np.isnan(_rows(summary.rmse)).all(axis=1)
    has_choice = summary.sizes["theta"] > 1 and bool(has_theta(summary).any())

    by_likelihood = at_best_theta(summary, LIKELIHOOD)
    tuned, blind = _standings(best, "rmse"), _standings(by_likelihood, "rmse")
    likeliest = _standings(by_likelihood, LIKELIHOOD) if no_reference.any() else []
    most_accurate = _most_accurate(best)
    return [
        Finding(
            str(problem),
            tuned[i],
            blind[i] if has_choice else None,
            likeliest[i] if no_reference[i] else None,
            most_accurate[i],
            summary.sizes["prior"],
            **{name: int(total[i]) for name, total in totals.items()},
        )
        for i, problem in enumerate(summary.problem.values)
    ]


def _rows(values: xr.DataArray, *kept: str) -> np.ndarray:
    """Over problem, then the `kept` axes, then everything else as one axis."""
    ordered = values.transpose("problem", *kept, ...).values
    return ordered.reshape(*ordered.shape[: 1 + len(kept)], -1)


def _standings(chosen: xr.Dataset, metric: str) -> list[Standing]:
    priors = chosen.prior.values.tolist()
    is_best, is_win = standings(chosen, metric)
    compared = is_best.any("prior")
    gains = advantage(chosen) if BASELINE in priors else xr.full_like(chosen.rmse, np.nan)
    bars = calibration(chosen).where(~lost(chosen))
    firsts, wins = (_rows(flags, "prior").sum(axis=2) for flags in (is_best, is_win))
    gain_rows, bar_rows = (_rows(values.where(compared), "prior") for values in (gains, bars))
    resolved = _rows(resolves(chosen), "prior")

    found = []
    for i, settings in enumerate(_rows(compared).sum(axis=1)):
        first = firsts[i].argmax()
        leaders = [prior for prior, n in zip(priors, firsts[i], strict=True) if n == firsts[i, first] > 0]
        iwp_lost = np.isposinf(gain_rows[i, first])
        rescued = iwp_lost & resolved[i, first]
        gain = np.nan if priors[first] == BASELINE else _median(gain_rows[i, first, ~iwp_lost])
        found.append(
            Standing(
                leaders,
                wins=int(wins[i, first]),
                ties=int(firsts[i, first] - wins[i, first]),
                settings=int(settings),
                rescues=int(rescued.sum()),
                gain=gain,
                bars=_median(bar_rows[i, first]),
            )
        )
    return found


def _median(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if known.size else np.nan


def _most_accurate(best: xr.Dataset) -> list[MostAccurate | None]:
    # Errors at the floor are equal, and the first of equals should be the cheapest.
    step = step_axis(best)
    best = best.sortby(step, ascending=False)
    axes = setting_axes(best)
    errors = error(best, "rmse")
    ranked = errors.clip(min=error_floor(best, "rmse")).fillna(np.inf)
    index = ranked.argmin([step, *(axis for axis in axes if axis != step), "prior"])
    assert isinstance(index, dict)
    cells = best.assign(rmse=errors).isel(index)
    baseline = errors.reindex(prior=[BASELINE]).isel(index | {"prior": 0})
    table = cells.assign(iwp_rmse=baseline.variable, floor=error_floor(best, "rmse").variable).to_dataframe()
    return [
        MostAccurate(
            Choice(row["prior"], None if np.isnan(row["theta"]) else row["theta"], row["tuned"]),
            row["at_edge"],
            {axis: row[axis] for axis in axes},
            row["rmse"],
            row["iwp_rmse"],
            row["rmse"] <= row["floor"],
        )
        if np.isfinite(row["rmse"])
        else None
        for row in table.to_dict("records")
    ]
