"""Which slice of a summary a view shows: one problem, and one setting at which priors are compared."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from filters._internal import suggest
from pipeline._cells.priors import BASELINE
from pipeline._cells.status import Status
from pipeline._messages.wording import listing, printable
from pipeline._views import notation
from pipeline._views.colours import hand_out
from pipeline.analysis import advantage, at_best_theta
from pipeline.analysis._cube import setting_axes, step_axis, theta_priors, with_axis, without_parameters
from pipeline.analysis._joined import as_one_grid
from pipeline.analysis._ranking import HELD_OUT, LIKELIHOOD, SCALED, lost, resolves, status_is


@dataclass(frozen=True)
class Choice:
    """A prior with its theta, which is None if it has none or if none worked."""

    prior: str
    theta: float | None
    tuned: bool = False
    held_out: bool = False

    def __str__(self) -> str:
        name = notation.prior_name(self.prior)
        if self.theta is None:
            return name
        how = " (tuned)" if self.tuned else " (held out)" if self.held_out else ""
        return f"{name}, θ = {notation.number(self.theta)}{how}"


@dataclass(frozen=True)
class Focus:
    cells: xr.Dataset  # one problem, with every other axis
    setting: dict[str, Any]  # a label for q, h and each swept option
    priors: list[str]
    theta: float | None  # None leaves each prior its best
    metric: str

    @property
    def problem(self) -> str:
        return str(self.cells.problem.item())

    @property
    def step_axis(self) -> str:
        return step_axis(self.cells)

    @property
    def metric_name(self) -> str:
        is_stand_in = self.metric == SCALED and SCALED not in self.cells
        return "RMSE / reference scale" if is_stand_in else notation.metric_name(self.metric)

    @cached_property
    def holds_out(self) -> bool:
        """Whether theta is chosen on the other tolerances. At one, the lowest error may only mean the most steps."""
        has_choice = self.theta is None and self.cells.sizes["theta"] > 1 and self.cells.sizes.get("rtol", 0) > 1
        return has_choice and criterion(self.along("rtol"), self.metric) != LIKELIHOOD

    @cached_property
    def with_theta(self) -> list[str]:
        return [prior for prior in self.priors if prior in theta_priors(self.cells)]

    @cached_property
    def colours(self) -> dict[str, str]:
        return hand_out(self.cells.prior.values.tolist())

    def along(self, *axes: str) -> xr.Dataset:
        """The cells over prior, theta and `axes`, at the setting on every other axis."""
        return self.cells.sel(self.fixed(*axes))

    def caption(self, *axes: str) -> str:
        """What `along(*axes)` holds fixed."""
        return printable(", ".join(filter(None, [self.problem, notation.setting_text(self.fixed(*axes))])))

    def chosen(self, *axes: str, by: str | None = None) -> xr.Dataset:
        """`along(*axes)` at the given theta, or else at the best theta of each cell."""
        if self.holds_out and by is None:
            best = at_best_theta(self.along(*axes, "rtol"), HELD_OUT)
            return best if "rtol" in axes else best.sel(rtol=self.setting["rtol"])
        cells = self.along(*axes)
        if self.theta is not None:
            cells = cells.sel(theta=[self.theta])
        return at_best_theta(cells, by or criterion(cells, self.metric))

    @cached_property
    def choices(self) -> list[Choice]:
        chosen = self.chosen()
        choices = []
        for prior in self.priors:
            cell = chosen.sel(prior=prior)
            theta = cell.theta.item() if self.theta is None else self.theta
            has_one = prior in self.with_theta and not math.isnan(theta)
            choices.append(Choice(prior, theta if has_one else None, bool(cell.tuned), self.holds_out))
        return choices

    def fixed(self, *free: str) -> dict[str, Any]:
        return {axis: label for axis, label in self.setting.items() if axis not in free}


def criterion(cells: xr.Dataset, metric: str) -> str:
    """What to choose by: the error, or the likelihood for a problem that has no reference."""
    has_no_reference = cells.rmse.isnull().all() and status_is(cells, Status.OK).any()
    return LIKELIHOOD if has_no_reference else metric


def how_lost(cells: xr.Dataset) -> str:
    """What became of those of the cells that are lost."""
    gave_up = status_is(cells, Status.GAVE_UP)
    if not gave_up.any():
        return "diverged"
    return "diverged or gave up" if (lost(cells) & ~gave_up).any() else "gave up"


def focus_on(summary: xr.Dataset, metric: str = "rmse", **labels: Any) -> Focus:
    """`prior` may be a list. Without labels, the focus is the first problem at a typical setting."""
    for axis in (step_axis(summary), "q", "theta", "prior", "problem"):
        summary = with_axis(summary, axis)
    labels = {axis: label for axis, label in labels.items() if label is not None}
    wanted = np.atleast_1d(labels.pop("prior", summary.prior.values)).tolist()
    priors = [_match(summary, "prior", prior) for prior in wanted]
    labels = {axis: _match(summary, axis, label) for axis, label in labels.items()}
    cells = as_one_grid(without_parameters(summary).sel(problem=labels.pop("problem", summary.problem.values[0])))
    theta = labels.pop("theta", None)

    candidates = cells.sel(labels if theta is None else labels | {"theta": [theta]})
    setting = labels | _typical_setting(candidates, metric)
    order = sorted(setting_axes(cells), key=lambda axis: (axis != "q", axis != step_axis(cells)))
    return Focus(cells, {axis: setting[axis] for axis in order}, priors, theta, metric)


def _match(summary: xr.Dataset, axis: str, wanted: Any) -> Any:
    axes = [str(name) for name in summary.status.dims]
    if axis not in axes:
        raise ValueError(f"There is no axis {axis!r}; the axes are {', '.join(axes)}.{suggest(axis, axes)}")
    known = summary[axis].values.tolist()
    for label in known:
        both_real = isinstance(label, float) and isinstance(wanted, int | float | np.number)
        if label == wanted or (both_real and math.isclose(label, wanted, rel_tol=1e-9)):
            return label
    if isinstance(known[0], float) and isinstance(wanted, int | float | np.number):
        hint = f" The nearest is {min(known, key=lambda label: abs(label - wanted))!r}."
    else:
        names = [str(label) for label in known]
        hint = suggest(str(wanted), names) or f" It has {listing(names, 12)}."
    raise ValueError(f"The {axis} axis has no {wanted!r}.{hint}")


def _typical_setting(cells: xr.Dataset, metric: str) -> dict[str, Any]:
    """Among the settings where most priors worked, the one with the median gain over the IWP.

    The setting with the largest gain would make the better picture, and would mislead.
    """
    best = at_best_theta(cells, criterion(cells, metric))
    working = resolves(best).sum("prior")
    gain = xr.zeros_like(working, dtype=float)
    if BASELINE in best.prior.values and best.sizes["prior"] > 1:
        gain = advantage(best, metric).drop_sel(prior=BASELINE).max("prior").transpose(*working.dims)
    candidates = np.flatnonzero(working.values == working.values.max())
    by_gain = candidates[np.argsort(gain.values.ravel()[candidates], kind="stable")]
    index = np.unravel_index(by_gain[(len(by_gain) - 1) // 2], working.shape)
    return {str(axis): best[axis].values.tolist()[i] for axis, i in zip(working.dims, index, strict=True)}
