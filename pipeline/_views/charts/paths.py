"""Charts over time: posteriors against the reference, and the priors' own sample paths."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from filters._internal import kept_points, suggest
from pipeline._cells.status import Status
from pipeline._messages.wording import listing, printable
from pipeline._views.charts.chart import (
    GREY,
    INK,
    NOWHERE,
    Axis,
    Band,
    Blank,
    Chart,
    Layer,
    Line,
    evenly,
)
from pipeline._views.charts.scales import clipped, linear_axis, log_axis, why_unplottable
from pipeline._views.colours import hand_out
from pipeline._views.focus import Choice, Focus
from pipeline.analysis._ranking import lost, status_is

if TYPE_CHECKING:
    from pipeline._api.results import Results

_BAND = 1.96


@dataclass(frozen=True)
class Solve:
    choice: Choice
    trajectory: xr.Dataset
    is_lost: bool
    colour: str
    indices: np.ndarray  # of the steps at the trajectory's times

    @property
    def label(self) -> str:
        return f"{self.choice} (diverged)" if self.is_lost else str(self.choice)


@dataclass(frozen=True)
class Solves:
    """The trajectories of a focus, one a prior."""

    caption: str
    found: list[Solve]
    why_none: str

    @property
    def first(self) -> xr.Dataset:
        """The one that shows the reference best: of those that reach the end, the one with the most points."""
        return max(
            (solve.trajectory for solve in self.found), key=lambda path: (path.time.values[-1], path.sizes["time"])
        )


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
            trajectory = _trajectory(results, labels, recompute)
        except LookupError:
            why_none = "The file stores no trajectories for this setting; the explorer solves them again."
            continue
        except ValueError as needs_code:
            why_none = str(needs_code)
            continue
        shown = evenly(trajectory.sizes["time"], most_points)
        if shown.size:
            indices = kept_points(int(cell.n_steps), trajectory.sizes["time"])[shown]
            found.append(
                Solve(choice, trajectory.isel(time=shown), bool(lost(cell)), focus.colours[choice.prior], indices)
            )
    return Solves(focus.caption(), found, why_none)


def _trajectory(results: Results, labels: dict, recompute: bool) -> xr.Dataset:
    try:
        return results.trajectory(**labels)
    except LookupError:
        if not recompute:
            raise
        return results.trajectory(**labels, recompute=True)


def posterior(solves: Solves, component: str | int | None = None) -> Chart | Blank:
    title = "Posterior mean and 95% band"
    if not solves.found:
        return Blank(title, solves.why_none)
    index = _liveliest(solves.first)[0] if component is None else _index_of(solves.first, component)
    y_axis = _value_axis(solves, index, band=_BAND)
    bands: list[Layer] = []
    means: list[Layer] = []
    for solve in solves.found:
        t, mean, std = (solve.trajectory.isel(component=index)[name].values for name in ("time", "x_mean", "x_std"))
        known = np.isfinite(mean) & np.isfinite(std)
        if known.any():
            low, high = (clipped(mean[known] + sign * _BAND * std[known], y_axis) for sign in (-1, 1))
            bands.append(Band(t[known], low, high, solve.colour))
        means.append(Line(t, clipped(mean, y_axis), solve.colour, solve.label))
    reference = _reference(solves.first.time.values, solves.first.x_ref.values[:, index])
    return Chart(title, solves.caption, _time_axis(solves), y_axis, [*bands, *means, *reference])


def error_over_time(solves: Solves, component: str | int | None = None) -> Chart | Blank:
    title = "True error and claimed standard deviation"
    if not solves.found:
        return Blank(title, solves.why_none)
    if solves.first.x_ref.isnull().all():
        return Blank(title, "There is no reference solution to measure errors against.")
    names = solves.first.component.values
    index = list(range(len(names))) if component is None else [_index_of(solves.first, component)]

    def size(values: xr.DataArray) -> np.ndarray:
        # The first point is the initial value: exact, and so off any log axis.
        with np.errstate(over="ignore"):
            return np.sqrt(np.mean(values.values[1:, index] ** 2, axis=1))

    curves = [(s, size(s.trajectory.x_mean - s.trajectory.x_ref), size(s.trajectory.x_std)) for s in solves.found]
    pairs = [pair for solve, *pair in curves if not solve.is_lost] or [pair for _, *pair in curves]
    sound = np.concatenate([values for pair in pairs for values in pair])
    if reason := why_unplottable(np.where(np.isnan(sound), np.inf, sound)):
        return Blank(title, reason)
    label = "RMS over components" if len(index) > 1 else f"error and std of {names[index[0]]}"
    y_axis = log_axis(label, sound)
    layers: list[Layer] = []
    for solve, error, std in curves:
        t = solve.trajectory.time.values[1:]
        layers.append(Line(t, clipped(error, y_axis), solve.colour, solve.label))
        layers.append(Line(t, clipped(std, y_axis), solve.colour, dash="dotted"))
    layers.append(Line(NOWHERE, NOWHERE, GREY, "claimed std", "dotted"))
    return Chart(title, solves.caption, _time_axis(solves), y_axis, layers)


def step_size(solves: Solves) -> Chart | Blank:
    """Where only some points are stored, each stretch between two has the mean of its steps."""
    title = "Step size"
    if not solves.found:
        return Blank(title, solves.why_none)
    sizes = [np.diff(solve.trajectory.time.values) / np.diff(solve.indices) for solve in solves.found]
    if not (np.concatenate(sizes) > 0).any():
        return Blank(title, "No solve took a step here.")
    y_axis = log_axis("step", np.concatenate(sizes))
    layers: list[Layer] = [
        Line(
            np.repeat(solve.trajectory.time.values, 2)[1:-1],
            np.repeat(clipped(steps, y_axis), 2),
            solve.colour,
            solve.label,
        )
        for solve, steps in zip(solves.found, sizes, strict=True)
    ]
    return Chart(title, solves.caption, _time_axis(solves), y_axis, layers)


def phase_plane(solves: Solves, components: Sequence[str | int] | None = None) -> Chart | Blank:
    title = "Phase plane"
    if not solves.found:
        return Blank(title, solves.why_none)
    if solves.first.sizes["component"] < 2:
        return Blank(title, "A phase plane needs two components.")
    if components is None:
        across, up = sorted(_liveliest(solves.first)[:2])
    elif isinstance(components, str) or len(components) != 2:
        raise ValueError(f"Expected two components for a phase plane; received {components!r}.")
    else:
        across, up = (_index_of(solves.first, name) for name in components)
    x_axis, y_axis = _value_axis(solves, across), _value_axis(solves, up)
    layers: list[Layer] = []
    for solve in solves.found:
        mean = solve.trajectory.x_mean.values
        layers.append(Line(clipped(mean[:, across], x_axis), clipped(mean[:, up], y_axis), solve.colour, solve.label))
    truth = solves.first.x_ref.values
    return Chart(title, solves.caption, x_axis, y_axis, [*layers, *_reference(truth[:, across], truth[:, up])])


def samples(times: np.ndarray, paths: Sequence[tuple[Choice, np.ndarray]], derivative: int, caption: str) -> Chart:
    """Sample paths, (n, time) for each prior."""
    layers: list[Layer] = []
    # A prior that comes again, with another theta, gets a colour of its own.
    names = [choice.prior for choice, _ in paths]
    keys = [name if names.index(name) == i else f"{name} {i}" for i, name in enumerate(names)]
    for colour, (choice, drawn) in zip(hand_out(keys).values(), paths, strict=True):
        # One line a prior, broken between paths.
        x = np.tile(np.append(times, np.nan), len(drawn))
        y = np.pad(drawn, [(0, 0), (0, 1)], constant_values=np.nan).ravel()
        layers.append(Line(x, y, colour, str(choice), width=1.0))
    y_axis = linear_axis("x" + "′" * derivative, np.concatenate([drawn.ravel() for _, drawn in paths]))
    return Chart("Sample paths of the prior", caption, linear_axis("t", times, margin=0), y_axis, layers)


def _time_axis(solves: Solves) -> Axis:
    return linear_axis("t", solves.first.time.values, margin=0)


def _value_axis(solves: Solves, index: int, band: float = 0.0) -> Axis:
    """Wide enough for the reference, and for the posteriors as far as they stay near it."""
    paths = [solve.trajectory.isel(component=index) for solve in solves.found if not solve.is_lost]
    values = np.concatenate([NOWHERE, *(p.x_mean.values + s * band * p.x_std.values for p in paths for s in (-1, 1))])
    truth = solves.first.x_ref.values[:, index]
    if np.isfinite(truth).any():
        values = np.append(np.clip(values, *linear_axis("", truth, margin=0.5).limits), truth)
    else:
        # Without a reference the solution has probably blown up, and the early part is what can be seen.
        early = solves.first.x_mean.values[:, index]
        early = early[np.isfinite(early)]
        values = early[abs(early) <= 30 * np.median(abs(early[: 1 + len(early) // 3]))] if early.size else early
    return linear_axis(printable(str(solves.first.component.values[index])), values)


def _reference(x: np.ndarray, y: np.ndarray) -> list[Layer]:
    return [Line(x, y, INK, "reference", "dashed", width=1.2)] if np.isfinite(y).any() else []


def _liveliest(trajectory: xr.Dataset) -> list[int]:
    """Components by how far the reference moves, since the first of a thousand may hardly move at all."""
    truth = np.nan_to_num(trajectory.x_ref.values)
    # Rounded, so that components which move about equally keep their order.
    movement = np.ptp(truth, axis=0)
    return np.argsort(-np.ceil(3 * movement / (movement.max() or 1)), kind="stable").tolist()


def _index_of(trajectory: xr.Dataset, component: str | int) -> int:
    names = [str(name) for name in trajectory.component.values]
    if component in names:
        return names.index(str(component))
    if isinstance(component, int | np.integer) and 0 <= component < len(names):
        return int(component)
    hint = suggest(str(component), names) or f" The problem has {listing(names)}."
    raise ValueError(f"There is no component {component!r}.{hint}")
