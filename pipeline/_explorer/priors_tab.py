"""The tab that compares priors: pick a setting, click a cell of the map, and see its posterior beside the IWP's."""

import dataclasses
from typing import Any

import holoviews as hv
import numpy as np
import panel as pn

from pipeline._api.results import Results
from pipeline._cells.metrics import ERRORS
from pipeline._cells.priors import BASELINE
from pipeline._explorer.widgets import plot_grid, select, text_pane, write
from pipeline._views import sentences
from pipeline._views.advice import Advice, advise
from pipeline._views.charts import over_step, over_theta, over_time
from pipeline._views.charts.chart import INK, Blank, Chart, Line
from pipeline._views.charts.trajectories import load_solves
from pipeline._views.focus import Focus, focus_on
from pipeline.analysis._cube import setting_axes, step_axis, theta_priors
from pipeline.analysis._families import members_of
from pipeline.plots._holoviews import to_holoviews


class PriorsTab:
    """The widgets hold all the state. A click on the map sets theta and the step, like any other change."""

    def __init__(self, results: Results, found: list[Advice] | None = None) -> None:
        self.results = results
        summary, self.step_axis = results.summary, step_axis(results.summary)
        families = members_of(summary)
        pairs = zip(found or advise(summary), families.values(), strict=True)
        self.headlines = {name: sentences.headline(advice) for advice, names in pairs for name in names}
        priors = summary.prior.values.tolist()
        rivals = sorted((p for p in priors if p != BASELINE), key=lambda p: p not in theta_priors(summary)) or priors
        start = focus_on(summary, prior=rivals[0])

        self.selects = {
            "problem": select("problem", summary.problem.values.tolist()),
            "prior": select("prior", rivals),
            "metric": select("metric", list(ERRORS)),
            **{
                axis: select(axis, summary[axis].values.tolist(), start.setting[axis]) for axis in setting_axes(summary)
            },
            "theta": select("theta", summary.theta.values.tolist(), start.choices[0].theta),
        }
        if 1 < len(families) < summary.sizes["problem"]:
            self.selects["problem"] = pn.widgets.Select(
                label="problem", groups=families, width=self.selects["problem"].width
            )
        self.component = select("component", [])
        self.headline = text_pane("", size=14)
        self.plots = pn.FlexBox()
        self.layout = pn.Column(
            pn.FlexBox(*self.selects.values(), self.component),
            self.headline,
            self.plots,
            sizing_mode="stretch_width",
        )
        self._is_updating = False
        self._update()
        for name, widget in (self.selects | {"component": self.component}).items():
            widget.param.watch(self._move_to_best if name in ("problem", "prior") else self._update, "value")

    @property
    def labels(self) -> dict[str, Any]:
        return {name: widget.value for name, widget in self.selects.items()}

    def _move_to_best(self, _: object) -> None:
        """Another problem or prior has another map: start from a telling cell of it."""
        labels = {name: label for name, label in self.labels.items() if name not in ("theta", self.step_axis)}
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
        labels = self.labels
        prior = labels.pop("prior")
        beside = [p for p in self.results.summary.prior.values.tolist() if p in (BASELINE, prior)]
        focus = focus_on(self.results.summary, prior=beside, **labels)
        solves = load_solves(self.results, focus, recompute=True)

        self.selects["theta"].visible = prior in focus.with_theta
        names = [str(name) for name in solves.first.component.values] if solves.found else []
        shown = self.component.value if self.component.value in names else next(iter(names), None)
        self.component.param.update(options=names, value=shown, visible=len(names) > 1)
        write(self.headline, self.headlines[focus.problem])
        charts = [*over_time.visible_posterior(solves, shown), over_theta.error_against_theta(focus)]
        charts.append(over_time.error_over_time(solves, shown))
        if focus.cells.sizes[self.step_axis] > 1:
            every_prior = dataclasses.replace(focus, priors=focus.cells.prior.values.tolist(), theta=None)
            charts.append(over_step.work_precision(every_prior, baselines=self.results.baselines))
        if self.step_axis == "rtol":
            charts.append(over_time.step_size(solves))
        plots = [self._clickable(over_theta.advantage_map(focus, prior), focus), *map(to_holoviews, charts)]
        self.plots.objects = plot_grid(plots)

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
