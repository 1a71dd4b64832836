"""Axes that stay readable whatever the numbers are, and curves that show what their axis cannot hold."""

import numpy as np

from pipeline._views import notation
from pipeline._views.charts.chart import GREY, NOWHERE, Axis, Layer, Line, Marker, Points

_MOST_DECADES = 18
_MOST_DOTS = 40
_LANE, _ALL_LANES = 0.03, 0.125  # as shares of the axis


def why_unplottable(errors: np.ndarray, fate: str) -> str:
    """Why a log axis would show none of these errors; empty if it would show some. `fate` is that of the lost."""
    if (np.isfinite(errors) & (errors > 0)).any():
        return ""
    if (errors == 0).any():
        return "The solves here are exact, so there is no error to plot."
    if np.isinf(errors).any():
        return f"Solves {fate} here, and left no error to plot."
    return "No error can be measured here."


def linear_axis(label: str, values: np.ndarray, margin: float = 0.05) -> Axis:
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    pad = margin * (high - low) if high > low else (abs(high) or 1.0) / 2
    low, high = float(low - pad), float(high + pad)
    size = max(abs(low), abs(high))
    if 1e-3 <= size < 1e5 or not size / 10 < high - low < np.inf:
        return Axis(label, (low, high))
    # Bokeh would write 2.000e+10, and its labels would run into one another.
    unit = 10 ** np.floor(np.log10((high - low) / 5))
    gap = next(unit * factor for factor in (1, 2, 5, 10) if high - low <= 6 * unit * factor)
    ticks = gap * np.arange(np.ceil(low / gap), np.floor(high / gap) + 1) + 0.0
    return Axis(label, (low, high), ticks=[(tick, notation.number(tick)) for tick in ticks.tolist()])


def log_axis(label: str, values: np.ndarray, headroom: float = 0.05) -> Axis:
    """An axis for the positive, finite values. `headroom` is the share left free at the top."""
    decades = np.log10(values[np.isfinite(values) & (values > 0)])
    low, high = (decades.min(), decades.max()) if decades.size else (-1.0, 0.0)
    if high - low > _MOST_DECADES:
        middle = np.median(decades)
        high = min(high, max(middle + _MOST_DECADES / 2, low + _MOST_DECADES))
        low = high - _MOST_DECADES
    # Half a decade at least, or a difference of a per cent would look like a cliff.
    widening = max(0.0, 0.5 - (high - low)) / 2
    low, high = low - widening, high + widening
    limits = (float(10 ** (low - 0.05 * (high - low))), float(10 ** (high + headroom * (high - low))))
    if high - low > 2.2:
        return Axis(label, limits, log=True)
    mantissas = (1, 2, 5) if high - low > 0.9 else (1, 2, 3, 5, 7)
    ticks = [m * 10.0**power for power in range(int(low) - 2, int(high) + 2) for m in mantissas]
    return Axis(label, limits, True, [(t, notation.number(t)) for t in ticks if limits[0] <= t <= limits[1]])


def theta_axis(thetas: np.ndarray) -> tuple[np.ndarray, Axis]:
    """Where to draw each theta, and the axis: logarithmic as far as the signs allow."""
    sizes = abs(thetas[thetas != 0])
    if sizes.size == 0 or sizes.max() < 20 * sizes.min() or np.allclose(np.diff(thetas, 2), 0, atol=sizes.min() / 100):
        return thetas, linear_axis("θ", thetas)
    if (thetas < 0).all():
        return -thetas, log_axis("−θ", -thetas)
    if (thetas > 0).all():
        return thetas, log_axis("θ", thetas)
    positions = np.arcsinh(thetas / sizes.min())
    axis = linear_axis("θ", positions)
    powers = np.arange(np.floor(np.log10(sizes.max())), np.log10(sizes.min()) + 0.3, -1)
    magnitudes = 10 ** powers[:: 1 + len(powers) // 4]
    ticks = [(float(np.arcsinh(t / sizes.min())), notation.number(t)) for t in [*-magnitudes, 0, *magnitudes]]
    inside = sorted(tick for tick in ticks if axis.limits[0] <= tick[0] <= axis.limits[1])
    return positions, Axis(axis.label, axis.limits, ticks=inside)


def clipped(values: np.ndarray, axis: Axis) -> np.ndarray:
    """Values brought near enough to the axis to draw: renderers overflow on 1e100, and on log 0."""
    low, high = axis.limits
    if axis.log:
        return np.clip(values, low / 100, high * 100)
    return np.clip(values, low - 20 * (high - low), high + 20 * (high - low))


def curve(x: np.ndarray, y: np.ndarray, axis: Axis, colour: str, label: str, lane: int, lanes: int) -> list[Layer]:
    """A line on a log axis, where infinity means diverged. What is off the axis is marked at its edge.

    Each curve has its own `lane`, of `lanes`, along the edge, so that marks do not hide one another.
    """
    low, high = axis.limits
    inset = (high / low) ** (0.025 + lane * min(_LANE, _ALL_LANES / lanes))
    shown = np.where((y >= low) & (y <= high), y, np.nan)
    layers: list[Layer] = [Line(x, shown, colour, label)]
    if len(x) <= _MOST_DOTS:
        layers.append(Points(x, shown, colour))
    off_scale: list[tuple[Marker, np.ndarray, float]] = [
        ("cross", np.isposinf(y), high / inset),
        ("up", np.isfinite(y) & (y > high), high / inset),
        ("down", y < low, low * inset),
    ]
    for marker, where, edge in off_scale:
        if where.any():
            layers.append(Points(x[where], np.full(where.sum(), edge), colour, marker=marker, size=7))
    return layers


def curve_axis(label: str, values: np.ndarray) -> Axis:
    """The axis for `curve`s of these values, with room for the lanes if any is needed."""
    return log_axis(label, values, headroom=0.2 if np.isposinf(values).any() else 0.08)


def with_key(layers: list[Layer], fate: str) -> list[Layer]:
    """Add a legend entry for each kind of mark that `curve` has made."""
    used = {layer.marker for layer in layers if isinstance(layer, Points)}
    meanings: dict[Marker, str] = {"cross": fate, "up": "above the axis", "down": "zero or below the axis"}
    key = [Points(NOWHERE, NOWHERE, GREY, text, marker, 7) for marker, text in meanings.items() if marker in used]
    return [*layers, *key]
