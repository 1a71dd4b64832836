"""The trajectories that the charts over time are drawn from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from filters._internal import kept_points
from pipeline._cells.status import Status
from pipeline._views import notation
from pipeline._views.charts.chart import evenly
from pipeline._views.focus import Choice, Focus
from pipeline.analysis._ranking import lost, status_is

if TYPE_CHECKING:
    from pipeline._api.results import Results


@dataclass(frozen=True)
class Solve:
    choice: Choice
    trajectory: xr.Dataset
    is_astray: bool  # It diverged. One that gave up may be sound as far as it goes.
    gave_up: bool
    colour: str
    indices: np.ndarray  # of the steps at the trajectory's times

    @property
    def label(self) -> str:
        if self.gave_up:
            return f"{self.choice}, gave up at t = {notation.number(self.trajectory.time.values[-1])}"
        return f"{self.choice} (diverged)" if self.is_astray else str(self.choice)


@dataclass(frozen=True)
class Solves:
    """The trajectories of a focus, one a prior."""

    caption: str
    found: list[Solve]
    why_none: str

    @property
    def first(self) -> xr.Dataset:
        """Of those that get furthest, the one with the most points."""
        return max(
            (solve.trajectory for solve in self.found), key=lambda path: (path.time.values[-1], path.sizes["time"])
        )

    @cached_property
    def reference(self) -> xr.DataArray:
        """Over time and component, from all the solves: one that adapts may have stored few points of a stretch."""
        joined = xr.concat([solve.trajectory.x_ref.reset_coords(drop=True) for solve in self.found], "time")
        _, in_order = np.unique(joined.time.values, return_index=True)
        most = 3 * max(solve.trajectory.sizes["time"] for solve in self.found)
        return joined.isel(time=in_order[evenly(len(in_order), most)])


def load_solves(results: Results, focus: Focus, *, recompute: bool, most_points: int = 2000) -> Solves:
    """With `recompute`, a trajectory that was not stored is solved again."""
    found, why_none = [], "No prior has a result at this setting."
    for choice in focus.choices:
        cells = focus.along().sel(prior=choice.prior)
        # Where no theta worked, the last one shows how it went wrong as well as any.
        cell = cells.isel(theta=-1) if choice.theta is None else cells.sel(theta=choice.theta)
        if status_is(cell, Status.NOT_APPLICABLE, Status.FAILED):
            continue
        theta = {"theta": cell.theta.item()} if choice.prior in focus.with_theta else {}
        labels = {"problem": focus.problem, "prior": choice.prior, **theta, **focus.setting}
        try:
            trajectory, indices = _trajectory(results, labels, cell, recompute)
        except LookupError:
            why_none = "The file stores no trajectories for this setting; the explorer solves them again."
            continue
        except ValueError as needs_code:
            why_none = str(needs_code)
            continue
        shown = evenly(len(indices), most_points)
        if shown.size:
            gave_up, colour = bool(status_is(cell, Status.GAVE_UP)), focus.colours[choice.prior]
            is_astray = bool(lost(cell)) and not (gave_up and _keeps_near(trajectory))
            found.append(Solve(choice, trajectory.isel(time=shown), is_astray, gave_up, colour, indices[shown]))
    return Solves(focus.caption(), found, why_none)


def _trajectory(
    results: Results, labels: dict[str, Any], cell: xr.Dataset, recompute: bool
) -> tuple[xr.Dataset, np.ndarray]:
    """With the index of the step at each of its times."""
    try:
        stored = results.trajectory(**labels)
    except LookupError:
        if not recompute:
            raise
        whole = results.trajectory(**labels, recompute=True)
        return whole, np.arange(whole.sizes["time"])
    return stored, kept_points(int(cell.n_steps), stored.sizes["time"])


def _keeps_near(trajectory: xr.Dataset) -> bool:
    truth = trajectory.x_ref.values
    return bool((abs(trajectory.x_mean.values - truth) <= abs(truth).max()).all())
