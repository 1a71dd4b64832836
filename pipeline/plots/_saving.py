"""Plots as files, drawn by matplotlib, so with no browser."""

import os
from pathlib import Path

import holoviews as hv
import matplotlib as mpl

from pipeline._store.writing.atomic import replacing

_FORMATS = ("png", "svg", "pdf")
_LAYOUT = {"sublabel_format": "", "shared_axes": False, "fig_inches": 4.2}


def save(plot: hv.core.Dimensioned, path: str | os.PathLike[str], dpi: float = 200) -> None:
    """Write a plot, or plots composed with `+` and `*`, as PNG, SVG or PDF, by the path's ending."""
    path = Path(path)
    ending = path.suffix.lower().removeprefix(".")
    if ending not in _FORMATS:
        raise ValueError(f"Expected a path that ends in .png, .svg or .pdf; received {path.name!r}.")
    if isinstance(plot, hv.Layout):
        own = plot.opts.get(group="plot", backend="matplotlib", defaults=False).kwargs
        has_colour_bar = bool(plot.traverse(specs=[hv.QuadMesh]))
        gap = {"hspace": 0.62 if has_colour_bar else 0.3, "vspace": max(0.5, 0.09 * _longest_legend(plot))}
        plot = plot.opts(backend="matplotlib", clone=True, **(_LAYOUT | gap | own))
    figure = hv.render(plot, backend="matplotlib")
    # Journals refuse matplotlib's default Type 3 fonts.
    with mpl.rc_context({"pdf.fonttype": 42}), replacing(path) as temporary:
        figure.savefig(temporary, format=ending, dpi=dpi, bbox_inches="tight")


def _longest_legend(layout: hv.Layout) -> int:
    """Legends hang below their plots, so the rows must leave room for them."""
    return max((len(set(plot.traverse(lambda part: part.label, [hv.Element])) - {""}) for plot in layout), default=0)
