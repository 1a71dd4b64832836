"""The tab for families: the verdict on each, and each prior's gain."""

import html

import panel as pn
import xarray as xr

from pipeline._explorer.widgets import plot_grid, select, text_pane
from pipeline._views import sentences
from pipeline._views.advice import Advice
from pipeline._views.charts.gains import gains
from pipeline._views.tables import Table, advice_tables
from pipeline.plots._holoviews import to_holoviews

_PLOT_WIDTH = 580  # with room for the names of the rows
_CELL_STYLE = "text-align: left; padding: 1px 20px 1px 0"


class FamiliesTab:
    def __init__(self, found: list[Advice], summary: xr.Dataset) -> None:
        self._found, self._summary = found, summary
        self.family = select("family", [advice.problem for advice in found])
        self.family.param.update(options={"(all)": None} | self.family.options, value=None, visible=len(found) > 1)
        self.verdict, self.plots = pn.Column(sizing_mode="stretch_width"), pn.FlexBox()
        self.layout = pn.Column(self.family, self.verdict, self.plots, sizing_mode="stretch_width")
        self._draw()
        self.family.param.watch(self._draw, "value")

    def _draw(self, *_: object) -> None:
        found = [advice for advice in self._found if self.family.value in (None, advice.problem)]
        (table,) = advice_tables(found, self._summary)
        remarks = [*sentences.overall(found), *sentences.caveats(found, self._summary)]
        with pn.io.hold():
            self.verdict.objects = [
                text_pane(table.title, size=16),
                pn.pane.HTML(_as_html(table), disable_math=True, styles={"font-size": "14px"}),
                text_pane(table.footnote, size=12),
                *(text_pane(remark, size=14) for remark in remarks),
            ]
            self.plots.objects = plot_grid(map(to_holoviews, gains(found)), _PLOT_WIDTH)


def _as_html(table: Table) -> str:
    def row(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f'<{tag} style="{_CELL_STYLE}">{html.escape(cell)}</{tag}>' for cell in cells) + "</tr>"

    return f"<table>{row('th', table.columns)}{''.join(row('td', cells) for cells in table.rows)}</table>"
