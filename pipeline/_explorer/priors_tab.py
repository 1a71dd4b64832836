"""The explorer: pick a setting, click a cell of the map, and see its posterior beside the IWP's."""

import dataclasses
import html
import os
from typing import Any

import holoviews as hv
import numpy as np
import panel as pn

from pipeline._api.results import Results, open_results
from pipeline._cells.metrics import ERRORS
from pipeline._cells.priors import BASELINE
from pipeline._views import notation, sentences
from pipeline._views.advice import advise
from pipeline._views.charts import over_theta, paths
from pipeline._views.charts.chart import INK, Blank, Chart, Line
from pipeline._views.focus import Focus, focus_on
from pipeline.analysis._cube import setting_axes, step_axis, theta_priors
from pipeline.plots._holoviews import to_holoviews


def explore(results: Results | str | os.PathLike[str]) -> pn.viewable.Viewable:
    """The explorer for results, or for a results file. In a notebook, it displays itself."""
    pn.extension()
    return _Explorer(results if isinstance(results, Results) else open_results(results)).layout


def serve(results: Results, port: int = 0, show: bool = True) -> None:
    """Serve the explorer to this machine alone, until interrupted. Port 0 takes a free one."""
    pn.serve(lambda: _Explorer(results).layout, address="127.0.0.1", port=port, show=show, title="odesweep")


class _Explorer:
    """The widgets hold all the state. A click on the map sets theta and the step, like any other change."""

    def __init__(self, results: Results) -> None:
        self.results = results
        summary, self.step_axis = results.summary, step_axis(results.summary)
        self.headlines = {advice.problem: sentences.headline(advice) for advice in advise(summary)}
        priors = summary.prior.values.tolist()
        rivals = sorted((p for p in priors if p != BASELINE), key=lambda p: p not in theta_priors(summary)) or priors
        start = focus_on(summary, prior=rivals[0])

        self.selects = {
            "problem": _select("problem", summary.problem.values.tolist()),
            "prior": _select("prior", rivals),
            "metric": _select("metric", list(ERRORS)),
            **{
                axis: _select(axis, summary[axis].values.tolist(), start.setting[axis])
                for axis in setting_axes(summary)
            },
            "theta": _select("θ", summary.theta.values.tolist(), start.choices[0].theta),
        }
        self.component = _select("component", [])
        self.headline = _text("", size=14)
        self.grid_plots, self.cell_plots = pn.Column(), pn.Column()
        self.layout = pn.Column(
            _text(results.title or "odesweep", size=22),
            pn.FlexBox(*self.selects.values(), self.component),
            self.headline,
            pn.FlexBox(self.grid_plots, self.cell_plots),
            sizing_mode="stretch_width",
        )
        self._is_updating = False
        self._update()
        for name, select in (self.selects | {"component": self.component}).items():
            select.param.watch(self._move_to_best if name in ("problem", "prior") else self._update, "value")

    def _move_to_best(self, _: object) -> None:
        """Another problem or prior has another map: start from a telling cell of it."""
        labels = {name: select.value for name, select in self.selects.items() if name not in ("theta", self.step_axis)}
        focus = focus_on(self.results.summary, **labels)
        theta = focus.choices[0].theta
        theta = self.selects["theta"].value if theta is None else theta
        self._update(theta=theta, **{self.step_axis: focus.setting[self.step_axis]})

    def _update(self, *_: object, **changes: Any) -> None:
        # Setting a widget from here calls back here.
        if self._is_updating:
            return
        self._is_updating = True
        try:
            for name, value in changes.items():
                self.selects[name].value = value
            with pn.io.hold():
                self._draw()
        finally:
            self._is_updating = False

    def _draw(self) -> None:
        labels = {name: select.value for name, select in self.selects.items()}
        prior = labels.pop("prior")
        beside = [p for p in self.results.summary.prior.values.tolist() if p in (BASELINE, prior)]
        focus = focus_on(self.results.summary, prior=beside, **labels)
        solves = paths.load_solves(self.results, focus, recompute=True)

        self.selects["theta"].visible = prior in focus.with_theta
        names = [str(name) for name in solves.first.component.values] if solves.found else []
        shown = self.component.value if self.component.value in names else next(iter(names), None)
        self.component.param.update(options=names, value=shown, visible=len(names) > 1)
        self.headline.object = html.escape(self.headlines[focus.problem])
        self.grid_plots.objects = _panes(
            self._clickable(over_theta.advantage_map(focus, prior), focus),
            to_holoviews(over_theta.error_against_theta(focus)),
        )
        self.cell_plots.objects = _panes(
            to_holoviews(paths.posterior(solves, shown)),
            to_holoviews(paths.error_over_time(solves, shown)),
            *([to_holoviews(paths.step_size(solves))] if self.step_axis == "rtol" else []),
        )

    def _clickable(self, chart: Chart | Blank, focus: Focus) -> hv.Overlay:
        if isinstance(chart, Blank):
            return to_holoviews(chart)
        cells = over_theta.map_cells(focus)
        thetas, steps = cells.theta.values.tolist(), cells[self.step_axis].values.tolist()
        layers = chart.layers
        if focus.theta in thetas and focus.setting[self.step_axis] in steps:
            column, row = thetas.index(focus.theta), steps.index(focus.setting[self.step_axis])
            frame = np.array([[-1, 1, 1, -1, -1], [-1, -1, 1, 1, -1]]) / 2
            layers = [
                *layers,
                Line(column + frame[0], row + frame[1], INK, "shown cell (click another)", width=2.5),
            ]
        plot = to_holoviews(dataclasses.replace(chart, layers=layers))

        def choose(x: float, y: float) -> None:
            if 0 <= round(x) < len(thetas) and 0 <= round(y) < len(steps):
                self._update(theta=thetas[round(x)], **{self.step_axis: steps[round(y)]})

        hv.streams.Tap(source=plot.get(0)).add_subscriber(choose)
        return plot


def _panes(*plots: hv.Overlay) -> list[pn.pane.HoloViews]:
    return [pn.pane.HoloViews(plot, backend="bokeh", linked_axes=False, margin=(5, 20, 20, 5)) for plot in plots]


def _text(text: str, size: int) -> pn.pane.HTML:
    return pn.pane.HTML(html.escape(text), disable_math=True, styles={"font-size": f"{size}px"}, max_width=1000)


def _select(name: str, labels: list[Any], value: Any = None) -> pn.widgets.Select:
    texts = [notation.prior_name(label) if name == "prior" else notation.label(label) for label in labels]
    if len(set(texts)) < len(texts):
        texts = [str(label) for label in labels]
    chosen = {} if value is None else {"value": value}
    width = min(400, max(100, 50 + 8 * max(map(len, texts), default=0)))
    return pn.widgets.Select(label=name, options=dict(zip(texts, labels, strict=True)), width=width, **chosen)
