"""Charts over time: posteriors against the reference, and the steps that led to them."""

import json
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from filters._internal import suggest
from pipeline._messages.wording import count, listing, printable
from pipeline._views import notation
from pipeline._views.charts.axes import clipped, linear_axis, log_axis, why_unplottable
from pipeline._views.charts.chart import GREY, INK, NOWHERE, Axis, Band, Blank, Chart, Layer, Line, Points
from pipeline._views.charts.trajectories import Solve, Solves

_BAND = 1.96
_LINE_SHARE = 0.005  # of a plot's height: about what the line of the mean covers on each side
_NO_REFERENCE = "There is no reference solution to measure errors against."
# Time is logarithmic if a solve spends this share of its steps on this share of its time, at the start.
_MANY_STEPS, _LITTLE_TIME = 0.25, 0.01
_FEW_POINTS = 50  # are marked, so that the lines between them do not pass for an error
_WIDE_GAP = 3  # as a ratio of times
_REACH = 2  # of its own length: how far a chord is carried on towards a jump


def posterior(solves: Solves, component: str | int | None = None) -> Chart | Blank:
    title = "Posterior mean and 95% band"
    if not solves.found:
        return Blank(title, solves.why_none)
    index = _shown(solves, component)
    y_axis = _value_axis(solves, index, band=_BAND)
    x_axis, place = _time_axis(solves)
    bands: list[Layer] = []
    means: list[Layer] = []
    jumps = _jumps(solves, index)
    for solve in solves.found:
        t, mean, std = (solve.trajectory.isel(component=index)[name].values for name in ("time", "x_mean", "x_std"))
        x = place(t)
        if x_axis.log:
            # A chord across a wide gap in what is stored would pass for an error.
            is_wide = (x[1:] > _WIDE_GAP * x[:-1]) & (np.diff(solve.indices) > 1)
            dots = np.arange(len(x)) <= np.flatnonzero(is_wide).max(initial=0)
            means.append(Points(x[dots], clipped(mean[dots], y_axis), solve.colour, size=4))
            t = np.where(dots, np.nan, t)
        elif len(x) <= _FEW_POINTS:
            means.append(Points(x, clipped(mean, y_axis), solve.colour, size=4))
        (t, mean), (_, std) = _with_jumps(t, mean, jumps), _with_jumps(t, std, jumps, reach=0)
        x = place(t)
        known = np.isfinite(mean) & np.isfinite(std) & np.isfinite(x)
        if known.any():
            low, high = (clipped(mean[known] + sign * _BAND * std[known], y_axis) for sign in (-1, 1))
            bands.append(Band(x[known], low, high, solve.colour))
        means.append(Line(x, clipped(mean, y_axis), solve.colour, solve.label))
    t, truth = _with_jumps(solves.reference.time.values, solves.reference.values[:, index], jumps)
    reference = _reference(place(t), truth)
    return Chart(title, _with_thinning(solves), x_axis, y_axis, [*bands, *means, *reference])


def hides_band(solves: Solves, component: str | int | None = None) -> bool:
    """Whether every band and every error is too small to be seen beside the solution."""
    if not solves.found or solves.reference.isnull().all():
        return False
    index = _shown(solves, component)
    largest, (low, high) = _largest_deviation(solves, index), _value_axis(solves, index, band=_BAND).limits
    return 0 < largest < _LINE_SHARE * (high - low)


def _without_errors(solves: Solves, title: str) -> Blank | None:
    """What stands in for a chart of errors, if there are none to draw."""
    if not solves.found:
        return Blank(title, solves.why_none)
    return Blank(title, _NO_REFERENCE) if solves.reference.isnull().all() else None


def error_in_band(solves: Solves, component: str | int | None = None) -> Chart | Blank:
    """The posterior less the reference. The error bars hold where a line is within its band."""
    title = "Error of the mean, and its 95% band"
    if blank := _without_errors(solves, title):
        return blank
    index = _shown(solves, component)
    label = f"mean − reference, of {printable(str(solves.first.component.values[index]))}"
    y_axis = linear_axis(label, _largest_deviation(solves, index) * np.array([-1, 1]))
    x_axis, place = _time_axis(solves)
    bands: list[Layer] = []
    errors: list[Layer] = []
    edges: list[Layer] = []
    for solve in solves.found:
        x, (error, width) = place(solve.trajectory.time.values), _deviations(solve, index)
        if (known := np.isfinite(x) & np.isfinite(width)).any():
            bands.append(Band(x[known], clipped(-width[known], y_axis), clipped(width[known], y_axis), solve.colour))
            # Bands that overlap mix to grey, so each has its edges.
            edges += [Line(x, clipped(side * width, y_axis), solve.colour, width=0.5) for side in (-1, 1)]
        errors.append(Line(x, clipped(error, y_axis), solve.colour, solve.label, width=1.4))
    return Chart(title, _with_thinning(solves), x_axis, y_axis, [*bands, *errors, *edges])


def visible_posterior(solves: Solves, component: str | int | None = None) -> list[Chart | Blank]:
    """The posterior and, if its band cannot be seen, the same less the reference."""
    return [
        posterior(solves, component),
        *([error_in_band(solves, component)] if hides_band(solves, component) else []),
    ]


def _shown(solves: Solves, component: str | int | None) -> int:
    return _liveliest(solves.reference)[0] if component is None else _index_of(solves.first, component)


def _deviations(solve: Solve, index: int) -> np.ndarray:
    """The error, and half the width of the band."""
    path = solve.trajectory.isel(component=index)
    return np.array([path.x_mean.values - path.x_ref.values, _BAND * path.x_std.values])


def _largest_deviation(solves: Solves, index: int) -> float:
    sound = [solve for solve in solves.found if not solve.is_astray] or solves.found
    sizes = abs(np.concatenate([_deviations(solve, index) for solve in sound], axis=None))
    return float(sizes[np.isfinite(sizes)].max(initial=0))


def error_over_time(solves: Solves, component: str | int | None = None) -> Chart | Blank:
    title = "True error and claimed standard deviation"
    if blank := _without_errors(solves, title):
        return blank
    names = solves.first.component.values
    index = list(range(len(names))) if component is None else [_index_of(solves.first, component)]

    def size(values: xr.DataArray) -> np.ndarray:
        # The first point is the initial value: exact, and so off any log axis.
        with np.errstate(over="ignore"):
            return np.sqrt(np.mean(values.values[1:, index] ** 2, axis=1))

    curves = [(s, size(s.trajectory.x_mean - s.trajectory.x_ref), size(s.trajectory.x_std)) for s in solves.found]
    pairs = [pair for solve, *pair in curves if not solve.is_astray] or [pair for _, *pair in curves]
    sound = np.concatenate([values for pair in pairs for values in pair])
    if reason := why_unplottable(np.where(np.isnan(sound), np.inf, sound), "diverged"):
        return Blank(title, reason)
    label = "RMS over components" if len(index) > 1 else f"error and std of {names[index[0]]}"
    y_axis = log_axis(label, sound)
    x_axis, place = _time_axis(solves)
    layers: list[Layer] = []
    for solve, error, std in curves:
        t = place(solve.trajectory.time.values[1:])
        layers.append(Line(t, clipped(error, y_axis), solve.colour, solve.label))
        layers.append(Line(t, clipped(std, y_axis), solve.colour, dash="dotted"))
    layers.append(Line(NOWHERE, NOWHERE, GREY, "claimed std", "dotted"))
    return Chart(title, solves.caption, x_axis, y_axis, layers)


def step_size(solves: Solves) -> Chart | Blank:
    """Where only some points are stored, each stretch between two has the mean of its steps."""
    title = "Step size"
    if not solves.found:
        return Blank(title, solves.why_none)
    counts = [np.diff(solve.indices) for solve in solves.found]
    sizes = [np.diff(solve.trajectory.time.values) / n for solve, n in zip(solves.found, counts, strict=True)]
    if not (np.concatenate(sizes) > 0).any():
        return Blank(title, "No solve took a step here.")
    most = np.concatenate(counts).max()
    y_axis = log_axis("step" if most == 1 else f"step (means of up to {most:,})", np.concatenate(sizes))
    x_axis, place = _time_axis(solves)
    layers: list[Layer] = []
    for solve, steps in zip(solves.found, sizes, strict=True):
        ends = np.repeat(np.nan_to_num(place(solve.trajectory.time.values), nan=x_axis.limits[0]), 2)[1:-1]
        label = solve.label if solve.gave_up else f"{solve.label}: {count(int(solve.indices[-1]), 'step')}"
        layers.append(Line(ends, np.repeat(clipped(steps, y_axis), 2), solve.colour, label, width=1.4))
    return Chart(title, solves.caption, x_axis, y_axis, layers)


def phase_plane(solves: Solves, components: Sequence[str | int] | None = None) -> Chart | Blank:
    title = "Phase plane"
    if not solves.found:
        return Blank(title, solves.why_none)
    if solves.first.sizes["component"] < 2:
        return Blank(title, "A phase plane needs two components.")
    if components is None:
        across, up = sorted(_liveliest(solves.reference)[:2])
    elif isinstance(components, str) or len(components) != 2:
        raise ValueError(f"Expected two components for a phase plane; received {components!r}.")
    else:
        across, up = (_index_of(solves.first, name) for name in components)
    x_axis, y_axis = _value_axis(solves, across), _value_axis(solves, up)
    layers: list[Layer] = []
    for solve in solves.found:
        mean = solve.trajectory.x_mean.values
        x, y = clipped(mean[:, across], x_axis), clipped(mean[:, up], y_axis)
        layers += [
            Line(x, y, solve.colour, solve.label),
            *[Points(x, y, solve.colour, size=4)] * (len(x) <= _FEW_POINTS),
        ]
    truth = solves.reference.values
    return Chart(title, _with_thinning(solves), x_axis, y_axis, [*layers, *_reference(truth[:, across], truth[:, up])])


def _jumps(solves: Solves, index: int) -> np.ndarray:
    """The times at which events change this component."""
    by_name = json.loads(solves.first.attrs.get("jumps", "{}"))
    return np.array(by_name.get(str(solves.first.component.values[index]), []))


def _with_jumps(
    t: np.ndarray, y: np.ndarray, jumps: np.ndarray, reach: float = _REACH
) -> tuple[np.ndarray, np.ndarray]:
    """With a point on each side of a jump, so that a line rises there at once.

    The value before a jump is never stored, and that after it may be thinned away, so the nearest chord on each side
    is carried on to it. Of several jumps between two stored points, the last stands for all.
    """
    passed = jumps.searchsorted(np.where(np.isnan(t), -np.inf, t), side="right")
    gaps = np.flatnonzero((np.diff(passed) > 0) & ~np.isnan(t[:-1]))
    at, sides = jumps[passed[gaps + 1] - 1], []
    for near, far in ((gaps, np.maximum(gaps - 1, 0)), (gaps + 1, np.minimum(gaps + 2, len(t) - 1))):
        with np.errstate(all="ignore"):
            change = (y[near] - y[far]) * np.minimum((at - t[near]) / (t[near] - t[far]), reach)
        sides.append(y[near] + np.where((passed[near] == passed[far]) & (near != far), change, 0))
    places = np.repeat(gaps + 1, 2)
    return np.insert(t, places, np.repeat(at, 2)), np.insert(y, places, np.ravel(sides, order="F"))


def _with_thinning(solves: Solves) -> str:
    """The caption, which says so if most steps are left out: straight lines may then hide what happens between."""
    thinnest = max((solve.indices for solve in solves.found), key=lambda indices: indices[-1] / len(indices))
    shown, steps = len(thinnest), int(thinnest[-1])
    return solves.caption + f"; {shown:,} points of {steps:,} steps" * (steps > 2 * shown)


def _time_axis(solves: Solves) -> tuple[Axis, Callable[[np.ndarray], np.ndarray]]:
    """The axis, and where on it times are drawn. A logarithmic one has no place for the start."""
    start = solves.reference.time.values[0]
    elapsed = [solve.trajectory.time.values - start for solve in solves.found]
    if not any(0 < t[int(_MANY_STEPS * len(t))] < _LITTLE_TIME * t[-1] for t in elapsed):
        return linear_axis("t", solves.reference.time.values, margin=0), lambda t: t
    label = f"time since t = {notation.number(start, 6)}" if start else "t"
    every = np.concatenate(elapsed)
    axis = Axis(label, (float(every[every > 0].min() / 2), float(every.max())), log=True)
    return axis, lambda t: np.where(t > start, t - start, np.nan)


def _value_axis(solves: Solves, index: int, band: float = 0.0) -> Axis:
    """Wide enough for the reference, and for the posteriors as far as they stay near it."""
    paths = [solve.trajectory.isel(component=index) for solve in solves.found if not solve.is_astray]
    values = np.concatenate([NOWHERE, *(p.x_mean.values + s * band * p.x_std.values for p in paths for s in (-1, 1))])
    truth = solves.reference.values[:, index]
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


def _liveliest(reference: xr.DataArray) -> list[int]:
    """Components by how far the reference moves, since the first of a thousand may hardly move at all."""
    truth = np.nan_to_num(reference.values)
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
