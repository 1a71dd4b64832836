"""Charts with the step, or its cost, along the bottom."""

from itertools import cycle, product
from typing import Literal

import numpy as np
import xarray as xr

from pipeline import analysis
from pipeline._cells.status import Status
from pipeline._views.charts.axes import curve, curve_axis, log_axis, why_unplottable, with_key
from pipeline._views.charts.chart import (
    GREY,
    NOWHERE,
    Axis,
    Band,
    Blank,
    Chart,
    Layer,
    Line,
    Points,
    evenly,
)
from pipeline._views.focus import Choice, Focus, how_lost
from pipeline.analysis._cube import evaluations, step_axis
from pipeline.analysis._ranking import HELD_OUT, error, status_is
from pipeline.analysis._settings import CALIBRATED_WITHIN

_COSTS = {"n_steps": "evaluations of f", "seconds": "seconds"}
_DASHES: tuple[Literal["solid", "dashed", "dotted"], ...] = ("solid", "dashed", "dotted")
_GREYS = ("#555555", "#aaaaaa")
_MOST_POINTS = 300


def convergence(focus: Focus) -> Chart | Blank:
    has_order = focus.step_axis == "h"
    title = "Convergence" if has_order else "Error against rtol (an order needs h)"
    cells = _at_chosen_thetas(focus)
    errors = error(cells, focus.metric)
    if reason := why_unplottable(errors.values, how_lost(cells)):
        return Blank(title, reason)
    orders = analysis.convergence_order(cells, focus.metric).values if has_order else np.full(len(focus.priors), np.nan)
    labels = [
        str(choice) if np.isnan(order) else f"{choice}: order {order:.1f}"
        for choice, order in zip(focus.choices, orders, strict=True)
    ]
    y_axis = curve_axis(focus.metric_name, errors.values)
    steps, x_axis = _steps(cells)
    return Chart(
        title,
        focus.caption(focus.step_axis),
        x_axis,
        y_axis,
        with_key(_curves(steps, errors, labels, y_axis, focus.colours), how_lost(cells)),
    )


def calibration(focus: Focus) -> Chart | Blank:
    title = "Can the error bars be trusted?"
    cells = _at_chosen_thetas(focus)
    factors = analysis.calibration(cells)
    if reason := why_unplottable(factors.values, how_lost(cells)):
        return Blank(title, reason)
    trusted = np.array([1 / CALIBRATED_WITHIN, CALIBRATED_WITHIN])
    y_axis = curve_axis("true error / claimed std", np.append(factors.values, trusted))
    steps, x_axis = _steps(cells)
    ends = np.array(x_axis.limits)
    layers = [
        Band(ends, trusted[[0, 0]], trusted[[1, 1]], GREY),
        *_curves(steps, factors, [str(choice) for choice in focus.choices], y_axis, focus.colours),
        Line(ends, np.ones(2), GREY, "calibrated (above: overconfident)", "dashed", width=1.0),
    ]
    return Chart(title, focus.caption(focus.step_axis), x_axis, y_axis, with_key(layers, how_lost(cells)))


def work_precision(
    focus: Focus, cost: str = "n_steps", baselines: xr.Dataset | None = None, held_out: bool = False
) -> Chart | Blank:
    """Every q and h as a dot, and through each prior's dots the line that none of them beats. Baselines are grey."""
    if cost not in _COSTS:
        raise ValueError(f"Expected a cost of {' or '.join(_COSTS)}; received {cost!r}.")
    title = "Work against precision, best over q"
    cells = focus.chosen("q", focus.step_axis, by=HELD_OUT if held_out else None).sel(prior=focus.priors)
    held_out = (held_out and focus.theta is None and focus.cells.sizes["theta"] > 1) or focus.holds_out
    errors, costs = (
        values.transpose("prior", ...).values.reshape(len(focus.priors), -1)
        for values in xr.broadcast(error(cells, focus.metric), evaluations(cells) if cost == "n_steps" else cells[cost])
    )
    others = _baseline_curves(baselines, focus) if cost == "n_steps" else {}
    all_costs = np.concatenate([costs.ravel(), *(x for x, _ in others.values())])
    all_errors = np.concatenate([errors.ravel(), *(y for _, y in others.values())])
    if reason := why_unplottable(all_errors, how_lost(cells)):
        return Blank(title, reason)
    x_axis, y_axis = log_axis(_COSTS[cost], all_costs[np.isfinite(all_errors)]), log_axis(focus.metric_name, all_errors)
    layers = _baseline_layers(others, y_axis, unfinished=bool(status_is(focus.cells, Status.PENDING).any()))
    for prior, x, y in zip(focus.priors, costs, errors, strict=True):
        label = str(Choice(prior, focus.theta if prior in focus.with_theta else None))
        own = cells.sel(prior=prior)
        label += ", θ tuned" if own.tuned.any() else ", θ held out" if held_out and prior in focus.with_theta else ""
        label += f" ({n_lost} {how_lost(own)})" if (n_lost := np.isinf(y).sum()) else ""
        order = np.lexsort([y, x])
        order = order[np.isfinite(y[order])]
        # An error of zero is drawn on the bottom edge.
        x, y = x[order], np.maximum(y[order], y_axis.limits[0])
        front = y < np.minimum.accumulate(np.append(np.inf, y))[:-1]
        dots = evenly(len(x), _MOST_POINTS)
        layers.append(Line(x[front], y[front], focus.colours[prior], label))
        layers.append(Points(x[dots], y[dots], focus.colours[prior], size=3.5))
    if cells.sizes["q"] > 1 and np.isfinite(errors).any():
        layers.append(Points(NOWHERE, NOWHERE, GREY, f"one q and {focus.step_axis}", size=3.5))
    return Chart(title, focus.caption("q", focus.step_axis), x_axis, y_axis, layers)


def _baseline_curves(baselines: xr.Dataset | None, focus: Focus) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    if baselines is None:
        return {}
    own = baselines.sel(problem=focus.problem)
    return {
        str(name): (x, y)
        for name, x, y in zip(own.solver.values, own.n_evaluations.values, own[focus.metric].values, strict=True)
    }


def _baseline_layers(
    curves: dict[str, tuple[np.ndarray, np.ndarray]], y_axis: Axis, *, unfinished: bool
) -> list[Layer]:
    layers: list[Layer] = []
    for (solver, (x, y)), (grey, dash) in zip(curves.items(), cycle(product(_GREYS, _DASHES))):
        reached = np.isfinite(x)
        label = solver if reached.all() else f"{solver} ({(~reached).sum()} {'pending or ' * unfinished}gave up)"
        x, y = x[reached], np.maximum(y[reached], y_axis.limits[0])
        layers += [Line(x, y, grey, label, dash, width=1.4), Points(x, y, grey, marker="square", size=3.5)]
    return layers


def _steps(cells: xr.Dataset) -> tuple[xr.DataArray, Axis]:
    """The real step, or the tolerance."""
    steps, name = (cells.step, "step") if step_axis(cells) == "h" else (cells.rtol, "rtol")
    return steps, log_axis(name, steps.values)


def _at_chosen_thetas(focus: Focus) -> xr.Dataset:
    """Over prior and h, each prior held at one theta: an order means nothing if theta moves with the step."""
    cells = focus.along(focus.step_axis).sel(prior=focus.priors)
    last = cells.theta.values[-1]
    thetas = [last if choice.theta is None else choice.theta for choice in focus.choices]
    return cells.sel(theta=xr.DataArray(thetas, dims="prior"))


def _curves(
    step: xr.DataArray, values: xr.DataArray, labels: list[str], y_axis: Axis, colours: dict[str, str]
) -> list[Layer]:
    shown = evenly(step.size, _MOST_POINTS)
    layers: list[Layer] = []
    for lane, (prior, label) in enumerate(zip(values.prior.values, labels, strict=True)):
        y = values.isel(prior=lane).values
        layers += curve(step.values[shown], y[shown], y_axis, colours[prior], label, lane, len(labels))
    return layers
