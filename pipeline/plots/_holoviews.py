"""A chart as HoloViews elements, styled for Bokeh and for matplotlib at once.

Options set for one back end are invisible to the other, so each element carries both sets,
and a plot keeps its log axes when it is saved, however it has been composed.
"""

import functools
import sys
import textwrap
from collections.abc import Callable
from typing import Any

import holoviews as hv
import numpy as np
from bokeh.models import FixedTicker
from matplotlib.path import Path
from matplotlib.ticker import NullFormatter

from pipeline._views.charts.chart import NO_VALUE, Band, Blank, Chart, Layer, Line, Points, Tiles
from pipeline._views.notation import without_tex
from pipeline.plots._back_ends import load_back_ends

load_back_ends()

# matplotlib warns about the edge colour that HoloViews gives its own "x".
_CROSS = Path([(-1, -1), (1, 1), (-1, 1), (1, -1)], [Path.MOVETO, Path.LINETO] * 2)
_MARKERS = {  # Bokeh's name and matplotlib's
    "circle": ("circle", "o"),
    "ring": ("circle", "o"),
    "cross": ("x", _CROSS),
    "up": ("triangle", "^"),
    "down": ("inverted_triangle", "v"),
    "square": ("square", "s"),
}
_POINTS_PER_PIXEL = 0.8
_TITLE_WIDTH = 44
_FRAME_HEIGHT = 260
_BOKEH_SIZE = {
    "frame_width": 380,
    "frame_height": _FRAME_HEIGHT,
    # WebGL gains nothing on so few points, and Bokeh warns of a "fixed" plot that has only a frame size.
    "backend_opts": {"plot.output_backend": "canvas", "plot.sizing_mode": None},
}
_MATPLOTLIB_SIZE = {"aspect": 1.4, "fig_inches": 4.6}


def to_holoviews(chart: Chart | Blank) -> hv.Overlay:
    if isinstance(chart, Blank):
        return _blank(chart)
    # HoloViews links the axes of composed plots by name, so a name must mean one scale.
    x, y = (hv.Dimension(f"{axis.label} {axis.limits}", label=without_tex(axis.label)) for axis in (chart.x, chart.y))
    frame = {"bokeh": _bokeh_frame(chart), "matplotlib": _matplotlib_frame(chart)}
    # `*` forgets an overlay's options and keeps its elements', so invisible corners carry them too.
    corners = hv.Scatter((list(chart.x.limits), list(chart.y.limits)), x, y)
    corners = _styled(corners, **{backend: options | {"alpha": 0} for backend, options in frame.items()})
    # HoloViews drops the legend of an overlay with more elements than its limit.
    whole = {backend: options | {"legend_limit": sys.maxsize} for backend, options in frame.items()}
    whole["bokeh"]["legend_labels"] = {_label(label): without_tex(label) for label in _labels(chart)}
    return _styled(hv.Overlay([corners, *(_element(layer, x, y) for layer in chart.layers)]), **whole)


def _frame(chart: Chart, escape: Callable[[str], str]) -> dict[str, Any]:
    lines = textwrap.wrap(chart.caption.replace(" = ", "\xa0=\xa0"), _TITLE_WIDTH)  # never "q" apart from "= 2"
    title = "\n".join([*textwrap.wrap(chart.title, _TITLE_WIDTH), *lines]).replace("\xa0", " ")
    return {
        # HoloViews passes titles through str.format.
        "title": escape(title.replace("{", "{{").replace("}", "}}")),
        "xlabel": escape(chart.x.label),
        "ylabel": escape(chart.y.label),
        "xlim": chart.x.limits,
        "ylim": chart.y.limits,
        "logx": chart.x.log,
        "logy": chart.y.log,
        "xticks": chart.x.ticks or None,
        "yticks": [(place, escape(text)) for place, text in chart.y.ticks] or None,
    }


def _bokeh_frame(chart: Chart) -> dict[str, Any]:
    return _frame(chart, without_tex) | {
        **_BOKEH_SIZE,
        "frame_height": chart.height or _FRAME_HEIGHT,
        "legend_position": "bottom",
        "legend_cols": _legend_columns(chart),
        "legend_opts": {
            "border_line_alpha": 0,
            "label_text_font_size": "9pt",
            "padding": 0,
            "spacing": 5,
            "glyph_height": 14,
            "label_height": 14,
            "margin": 0,
        },
        "fontsize": {"title": "10pt"},
        "autohide_toolbar": True,
        "active_tools": [],
    }


def _matplotlib_frame(chart: Chart) -> dict[str, Any]:
    stretch = chart.height / _FRAME_HEIGHT if chart.height else 1
    aspect = _MATPLOTLIB_SIZE["aspect"] / stretch
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2 / stretch), "frameon": False, "columnspacing": 1}
    return _frame(chart, _without_mathtext) | {
        "aspect": aspect,
        "fig_inches": _MATPLOTLIB_SIZE["fig_inches"] * max(1, 1 / aspect),
        "legend_position": "inner",
        "legend_opts": below | {"ncols": _legend_columns(chart)},
        "fontsize": {"title": 10, "labels": 10, "ticks": 9, "legend": 9},
        "hooks": [functools.partial(_finish_axes, aspect)],
    }


def _labels(chart: Chart) -> list[str]:
    return [layer.label for layer in chart.layers if isinstance(layer, Line | Points)]


def _legend_columns(chart: Chart) -> int:
    lengths = sorted(map(len, _labels(chart)))
    return 2 if sum(lengths[-2:]) <= 50 else 1


def _element(layer: Layer, x: hv.Dimension, y: hv.Dimension) -> hv.Element:
    match layer:
        case Line():
            return _styled(
                hv.Curve(_data(layer), x, y, label=_label(layer.label)),
                bokeh={"color": layer.colour, "line_dash": layer.dash, "line_width": layer.width},
                matplotlib={
                    "color": layer.colour,
                    "linestyle": layer.dash,
                    "linewidth": layer.width * _POINTS_PER_PIXEL,
                },
            )
        case Band():
            return _styled(
                hv.Area((layer.x, layer.low, layer.high), x, [y, "upper"]),
                bokeh={"color": layer.colour, "alpha": 0.16, "line_alpha": 0},
                matplotlib={"color": layer.colour, "facecolor": layer.colour, "alpha": 0.16, "linewidth": 0},
            )
        case Points():
            return _points(layer, x, y)
        case Tiles():
            return _tiles(layer, x, y)


def _data(layer: Line | Points) -> tuple[Any, Any]:
    # An empty element would get no sample in the legend.
    return (layer.x, layer.y) if len(layer.x) else ([np.nan], [np.nan])


def _points(layer: Points, x: hv.Dimension, y: hv.Dimension) -> hv.Element:
    bokeh_marker, matplotlib_marker = _MARKERS[layer.marker]
    is_ring = layer.marker == "ring"
    colours = {"facecolors": "none" if is_ring else layer.colour, "edgecolors": layer.colour}
    return _styled(
        hv.Scatter(_data(layer), x, y, label=_label(layer.label)),
        bokeh={
            "color": layer.colour,
            "marker": bokeh_marker,
            "size": layer.size,
            "fill_alpha": 0 if is_ring else 1,
        },
        matplotlib={"marker": matplotlib_marker, "s": (layer.size * _POINTS_PER_PIXEL) ** 2, "linewidth": 1.0}
        | colours,
    )


def _tiles(layer: Tiles, x: hv.Dimension, y: hv.Dimension) -> hv.Element:
    rows, columns = layer.values.shape
    edges = (np.arange(columns + 1) - 0.5, np.arange(rows + 1) - 0.5)
    shared = {
        "cmap": layer.palette,
        "clim": layer.scale.limits,
        "colorbar": True,
        "clipping_colors": {"NaN": NO_VALUE},
    }
    ticks = dict(layer.scale.ticks)
    colour_bar = {"ticker": FixedTicker(ticks=list(ticks)), "major_label_overrides": ticks, "width": 12}
    return _styled(
        hv.QuadMesh((*edges, layer.values), [x, y], hv.Dimension("log10_advantage")),
        bokeh=shared | {"colorbar_opts": colour_bar, "clabel": without_tex(layer.scale.label)},
        matplotlib=shared
        | {
            "clabel": _without_mathtext(layer.scale.label),
            "cbar_ticks": layer.scale.ticks,
            "cbar_extend": "neither",
            "fontsize": {"cticks": 9, "clabel": 10},
        },
    )


def _blank(blank: Blank) -> hv.Overlay:
    frame = {"xaxis": None, "yaxis": None, "xlim": (-1, 1), "ylim": (-1, 1)}
    title = textwrap.fill(blank.title, _TITLE_WIDTH).replace("{", "{{").replace("}", "}}")
    reason = textwrap.fill(without_tex(blank.reason), _TITLE_WIDTH)
    text = hv.Text(0, 0, reason, fontsize=10, kdims=["blank x", "blank y"])
    return _styled(
        hv.Overlay([_styled(text, matplotlib={"hooks": [_keep_as_typed]})]),
        bokeh=frame | _BOKEH_SIZE | {"title": without_tex(title), "toolbar": None, "fontsize": {"title": "10pt"}},
        matplotlib=frame | _MATPLOTLIB_SIZE | {"title": _without_mathtext(title), "fontsize": {"title": 10}},
    )


def _without_mathtext(text: str) -> str:
    return text.replace("$", r"\$")


def _label(text: str) -> str:
    """An element has one label for both back ends. It suits matplotlib, which hides one that starts with _."""
    return "\u2060" * text.startswith("_") + _without_mathtext(text)


def _styled(element: Any, **options: dict[str, Any]) -> Any:
    for backend, values in options.items():
        element = element.opts(backend=backend, **values)
    return element


def _keep_as_typed(plot: Any, _: hv.Element) -> None:
    for text in plot.handles["axis"].texts:
        text.set_parse_math(False)


def _finish_axes(aspect: float, plot: Any, _: hv.Element) -> None:
    axes = plot.handles["axis"]
    # HoloViews gets the shape wrong when one axis alone is logarithmic.
    axes.set_aspect("auto")
    axes.set_box_aspect(1 / aspect)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_formatter(NullFormatter())
