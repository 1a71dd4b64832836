"""Charts with theta along the bottom."""

import numpy as np
import xarray as xr

from pipeline._cells.priors import BASELINE
from pipeline._views import notation
from pipeline._views.charts.axes import clipped, curve, curve_axis, theta_axis, why_unplottable, with_key
from pipeline._views.charts.chart import (
    GREY,
    INK,
    NO_VALUE,
    NOWHERE,
    Axis,
    Blank,
    Chart,
    Layer,
    Line,
    Points,
    Tiles,
    evenly,
)
from pipeline._views.focus import Focus, how_lost
from pipeline.analysis import advantage, best_theta
from pipeline.analysis._cube import evaluations
from pipeline.analysis._ranking import LIKELIHOOD, error, resolves

_WINS = "#0072B2"
_NO_THETA = "No prior here has a theta."
_MOST_POINTS = 300
_MOST_COLUMNS, _MOST_ROWS = 64, 32


def error_against_theta(focus: Focus) -> Chart | Blank:
    title = "Error against θ"
    if not focus.with_theta:
        return Blank(title, _NO_THETA)
    cells = focus.along().sel(prior=focus.priors)
    errors = error(cells, focus.metric).transpose("prior", "theta").values
    if reason := why_unplottable(errors, how_lost(cells)):
        return Blank(title, reason)
    thetas = cells.theta.values
    x, x_axis = theta_axis(thetas)
    y_axis = curve_axis(focus.metric_name, errors)
    likeliest = best_theta(cells, LIKELIHOOD).values

    layers: list[Layer] = []
    rings: list[Layer] = []
    for lane, (prior, y) in enumerate(zip(focus.priors, errors, strict=True)):
        name, colour = notation.prior_name(prior), focus.colours[prior]
        if prior in focus.with_theta:
            shown = np.union1d(evenly(len(x), _MOST_POINTS), np.argsort(y)[:1])
            layers += curve(x[shown], y[shown], y_axis, colour, name, lane, len(errors))
            if len(x) > 1 and (at := (thetas == likeliest[lane]) & np.isfinite(y)).any():
                rings.append(Points(x[at], y[at], colour, marker="ring", size=12))
        elif np.isfinite(y[0]):
            name += " (below the axis)" if y[0] < y_axis.limits[0] else ""
            layers.append(Line(np.array(x_axis.limits), clipped(y[[0, 0]], y_axis), colour, name, "dashed"))
        elif np.isinf(y[0]):
            layers.append(Line(NOWHERE, NOWHERE, colour, f"{name} ({how_lost(cells.sel(prior=prior))})", "dashed"))
    if rings:
        rings.append(Points(NOWHERE, NOWHERE, GREY, "likeliest θ", "ring", 12))
    return Chart(
        title, focus.caption(), x_axis, y_axis, with_key(layers + rings, how_lost(cells.sel(prior=focus.with_theta)))
    )


def map_cells(focus: Focus) -> xr.Dataset:
    """The cells of the map: its column j is theta[j], and its row i is label i of the step axis."""
    cells = focus.along(focus.step_axis)
    if (cells.theta < 0).all():
        cells = cells.sortby("theta", ascending=False)  # the way −θ runs in the other charts
    most = {"theta": _MOST_COLUMNS, focus.step_axis: _MOST_ROWS}
    return cells.isel({axis: evenly(cells.sizes[axis], count) for axis, count in most.items()})


def advantage_map(focus: Focus, prior: str | None = None) -> Chart | Blank:
    """For `prior`, or else the first in focus that has a theta.

    At one tolerance, priors differ in their steps as well as their errors. So over rtol the advantage is in
    the evaluations that the same error would take, by the order q + 1.
    """
    prior = prior or next(iter(focus.with_theta), BASELINE)
    name = notation.prior_name(prior)
    if prior not in focus.with_theta:
        return Blank("Advantage over the IWP", _NO_THETA)
    title = f"Advantage of the {name} over the IWP"
    if BASELINE not in focus.cells.prior.values:
        return Blank(title, "The study has no IWP to compare with.")
    cells = map_cells(focus).sel(prior=[BASELINE, prior])
    gain = advantage(cells, focus.metric).transpose("prior", focus.step_axis, "theta")
    ratio, is_lost = gain.sel(prior=prior).values, gain.diverged.sel(prior=prior).values
    if reason := why_unplottable(error(cells, focus.metric).values, how_lost(cells)):
        return Blank(title, reason)
    is_contest = resolves(cells).any("prior").transpose(focus.step_axis, "theta").values
    ratio = np.where(is_contest, ratio, np.nan)
    measure, caption = f"{focus.metric_name} of IWP / {name}", focus.caption(focus.step_axis)
    if focus.step_axis == "rtol":
        iwp_work, work = evaluations(cells).clip(min=1).transpose("prior", "rtol", "theta").values
        ratio = ratio ** (1 / (focus.setting["q"] + 1)) * iwp_work / work
        measure, caption = "cost of the IWP / its cost", f"{caption}, at equal {focus.metric_name}"
    if np.isnan(ratio).all():
        return Blank(title, f"Neither the {name} nor the IWP has a usable solve here.")
    if (ratio == 1).all():
        return Blank(title, f"The {name} ties with the IWP at every θ and {focus.step_axis}.")

    with np.errstate(divide="ignore"):
        decades = np.log10(ratio)
    scale = _gain_scale(decades, measure)
    layers: list[Layer] = [Tiles(np.clip(decades, *scale.limits), _palette(focus.colours[BASELINE], _WINS), scale)]
    size = min(7.0, 200 / max(ratio.shape))
    if is_lost.any():
        rows, columns = np.nonzero(is_lost)
        layers.append(Points(columns, rows, INK, f"{name} {how_lost(cells.sel(prior=prior))}", "cross", size))
    if (iwp_is_lost := gain.diverged.sel(prior=BASELINE).values).any():
        rows, columns = np.nonzero(iwp_is_lost)
        layers.append(Points(columns, rows, INK, f"IWP {how_lost(cells.sel(prior=BASELINE))}", "ring", 1.5 * size))
    if np.isnan(ratio).any():
        layers.append(Points(NOWHERE, NOWHERE, NO_VALUE, "no usable solve", "square", 10))
    x_axis = _tile_axis("θ", cells.theta.values, focus.cells.sizes["theta"], most_ticks=6)
    y_axis = _tile_axis(
        focus.step_axis, cells[focus.step_axis].values, focus.cells.sizes[focus.step_axis], most_ticks=10
    )
    return Chart(title, caption, x_axis, y_axis, layers)


def _tile_axis(name: str, labels: np.ndarray, total: int, most_ticks: int) -> Axis:
    ticks = [(float(i), notation.number(label)) for i, label in enumerate(labels)]
    if len(ticks) > most_ticks:
        # Of the evenly spaced selections, the one with the roundest numbers.
        least = -(-len(ticks) // most_ticks)
        selections = [ticks[start::stride] for stride in (least, least + 1) for start in range(stride)]
        enough = [some for some in selections if len(some) >= 4]
        ticks = min(enough, key=lambda some: np.mean([len(text.strip("−0.,")) for _, text in some]))
    label = name if total == len(labels) else f"{name} ({len(labels)} of {total:,} shown)"
    return Axis(label, (-0.5, len(labels) - 0.5), ticks=ticks)


def _gain_scale(decades: np.ndarray, label: str) -> Axis:
    """Symmetric about a tie, and saturating, so that one exact cell does not bleach the rest."""
    sizes = abs(decades[np.isfinite(decades)])
    typical = 10 ** np.quantile(sizes, 0.7) if sizes.size else 1
    limit, middle = next((pair for pair in [(2, 1.4), (10, 3), (100, 10)] if typical <= pair[0]), (1000, 30))
    texts = [f"≤ 1/{limit}", f"1/{middle}", "1", f"{middle}", f"≥ {limit}"]
    positions = np.log10([1 / limit, 1 / middle, 1, middle, limit]).tolist()
    return Axis(label, (positions[0], positions[-1]), ticks=list(zip(positions, texts, strict=True)))


def _palette(baseline: str, rival: str) -> list[str]:
    """From the IWP's colour through white to blue. A prior's own colour may be too like the IWP's when pale."""
    anchors = np.array([list(bytes.fromhex(c[1:])) for c in (baseline, "#ffffff", rival)])
    channels = [np.interp(np.linspace(0, 2, 65), [0, 1, 2], channel) for channel in anchors.T]
    return ["#" + bytes(rgb).hex() for rgb in np.transpose(channels).round().astype(int).tolist()]
