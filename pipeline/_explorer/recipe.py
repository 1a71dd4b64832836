"""One variable against one axis, by hvplot: a chain of calls, which is both made and written out as code."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from pipeline._views.charts.axes import log_axis, theta_axis
from pipeline._views.charts.chart import Axis
from pipeline._views.colours import hand_out

# Without a title of its own, hvplot would make one from labels, and read markup in them.
_FRAME = {"title": "", "padding": 0.05, "frame_width": 560, "frame_height": 380}
_HVPLOT_COLOURS = 12  # after which they repeat
_LEGEND_ROWS = 14
_MOST_IN_LEGEND = 25  # HoloViews' own limit


@dataclass(frozen=True)
class _Step:
    code: str
    apply: Callable[[Any], Any]


@dataclass(frozen=True)
class Recipe:
    """`fixed` has a label for each axis of the variable but `x` and `by`."""

    summary: xr.Dataset
    variable: str
    x: str
    by: str | None
    fixed: dict[str, Any]
    log: bool

    @property
    def values(self) -> xr.DataArray:
        return self.summary[self.variable].sel(self.fixed, drop=True)

    @property
    def drawable(self) -> xr.DataArray:
        return (self.values > (0 if self.log else -np.inf)) & (self.values < np.inf)

    def plot(self) -> hv.core.Dimensioned:
        made: Any = self.summary[self.variable]
        for step in self._steps():
            made = step.apply(made)
        return made

    def code(self) -> str:
        """An expression that gives `plot()`, where `results` are the results."""
        return ".".join([f"results.summary[{self.variable!r}]", *(step.code for step in self._steps())])

    def _steps(self) -> list[_Step]:
        labels = self.summary[self.x].values
        # A dict, since xarray keeps the keyword `method` for itself.
        steps = [_call("sel", self.fixed, drop=True)] if self.fixed else []
        options: dict[str, Any] = {"x": self.x}
        if labels.dtype == bool:
            steps.append(_call("assign_coords", {self.x: [str(label) for label in labels]}))
        elif self.x == "theta" and theta_axis(labels)[1].log and (labels < 0).all():
            steps.append(_Step("assign_coords(theta=lambda v: -v.theta)", lambda v: v.assign_coords(theta=-v.theta)))
            options, labels = options | {"xlabel": "−θ"}, -labels
        if self.log and (self.values <= 0).any():
            steps.append(_Step("where(lambda v: v > 0)", lambda v: v.where(v > 0)))
        options |= _x_options(labels) | self._y_options() | self._group_options() | _FRAME
        if labels.dtype.kind in "if" and self.variable != "status":
            # A line alone would not show a point between two gaps.
            code = f"pipe(lambda v, **how: v.hvplot.line(**how) * v.hvplot.scatter(**how), {_written(**options)})"
            steps.append(_Step(code, lambda v: v.hvplot.line(**options) * v.hvplot.scatter(**options)))
        else:
            steps.append(_call("hvplot", kind="scatter", **options))
        if self.by == "prior" and self.summary.sizes["prior"] > _MOST_IN_LEGEND:
            steps.append(_call("opts", "NdOverlay", legend_limit=self.summary.sizes["prior"]))
        return steps

    def _y_options(self) -> dict[str, Any]:
        if not self.log:
            return {"ylabel": self.variable}
        # Without limits, one solve that blew up would flatten the rest.
        axis = log_axis(self.variable, self.values.values)
        limits = (_rounded(axis.limits[0], math.floor), _rounded(axis.limits[1], math.ceil))
        return {"ylabel": self.variable, "logy": True, "ylim": limits} | _ticks("yticks", axis)

    def _group_options(self) -> dict[str, Any]:
        if self.by is None:
            return {}
        groups = self.summary[self.by].values.tolist()
        options: dict[str, Any] = {"by": self.by}
        if self.by == "prior" or _HVPLOT_COLOURS < len(groups) <= _MOST_IN_LEGEND:
            options["color"] = list(hand_out(map(str, groups)).values())
        if len(groups) > _LEGEND_ROWS:
            options["legend_cols"] = math.ceil(len(groups) / _LEGEND_ROWS)
        return options


def _x_options(labels: np.ndarray) -> dict[str, Any]:
    if labels.dtype.kind == "i":
        return {"xticks": labels.tolist()}
    if labels.dtype.kind == "f":
        is_wide = labels.min() > 0 and labels.max() >= 10 * labels.min()
        return {"logx": True} | _ticks("xticks", log_axis("", labels)) if is_wide else {}
    return {"rot": 45} if sum(len(str(label)) for label in labels) > 50 else {}


def _ticks(option: str, axis: Axis) -> dict[str, Any]:
    """Bokeh spaces its own evenly on a short log axis."""
    return {option: [float(f"{tick:.1g}") for tick, _ in axis.ticks]} if axis.ticks else {}


def _call(method: str, *arguments: Any, **keywords: Any) -> _Step:
    code = f"{method}({_written(*arguments, **keywords)})"
    return _Step(code, lambda target: getattr(target, method)(*arguments, **keywords))


def _written(*arguments: Any, **keywords: Any) -> str:
    return ", ".join([*map(repr, arguments), *(f"{name}={value!r}" for name, value in keywords.items())])


def _rounded(value: float, towards: Callable[[float], int]) -> float:
    """To two digits."""
    power = math.floor(math.log10(value)) - 1
    return float(f"{towards(value / 10.0**power)}e{power}")
