"""Widgets and panes that show text from a results file as text."""

import html
from collections.abc import Iterable
from typing import Any

import holoviews as hv
import panel as pn

from pipeline._views import notation

_PLOT_WIDTH = 520  # Two fit side by side in a notebook.


def plot_pane(plot: hv.core.Dimensioned) -> pn.pane.HoloViews:
    return pn.pane.HoloViews(plot, backend="bokeh", linked_axes=False, margin=(5, 0, 15, 5))


def plot_grid(plots: Iterable[hv.core.Dimensioned], width: int = _PLOT_WIDTH) -> list[pn.Column]:
    """The contents of a `FlexBox`."""
    return [pn.Column(plot_pane(plot), width=width) for plot in plots]


def text_pane(text: str, size: int, **styles: str) -> pn.pane.HTML:
    pane = pn.pane.HTML(disable_math=True, styles={"font-size": f"{size}px", **styles}, max_width=1000)
    write(pane, text)
    return pane


def write(pane: pn.pane.HTML, text: str) -> None:
    pane.object = html.escape(text)


def select(name: str, labels: list[Any], value: Any = None) -> pn.widgets.Select:
    texts = [notation.prior_name(label) if name == "prior" else notation.label(label) for label in labels]
    if len(set(texts)) < len(texts):
        texts = [str(label) for label in labels]
    chosen = {} if value is None else {"value": value}
    width = min(400, max(100, 50 + 8 * max(map(len, texts), default=0)))
    options = dict(zip(texts, labels, strict=True))
    return pn.widgets.Select(label="θ" if name == "theta" else name, options=options, width=width, **chosen)
