"""The tab that plots any variable against any axis, and shows the code that does so."""

from typing import Any

import numpy as np
import panel as pn

from pipeline._api.results import Results
from pipeline._cells.status import Status
from pipeline._explorer.recipe import Recipe
from pipeline._explorer.widgets import plot_pane, select, text_pane, write
from pipeline._messages.wording import count
from pipeline._store.format.layout import STUDY_FACTS
from pipeline.analysis._cube import step_axis

_NOTHING = "nothing"
_IMPORT = "import pipeline.plots  # loads hvplot"
_LINEAR = ("coverage", "log_likelihood", "status")
_CODE_STYLE = {
    "font-family": "monospace",
    "white-space": "pre-wrap",
    "overflow-wrap": "anywhere",
    "user-select": "all",
    "background": "#f4f4f4",
    "padding": "8px",
}


class VariablesTab:
    """`start` has a first label for each axis."""

    def __init__(self, results: Results, start: dict[str, Any]) -> None:
        self.results, summary = results, results.summary
        axes = [str(axis) for axis in summary.status.dims]
        self.variable = select("variable", [str(name) for name in summary.data_vars if name not in STUDY_FACTS])
        self.x = select("against", axes, step_axis(summary))
        self.by = select("grouped by", [*axes, _NOTHING], "prior")
        self.log = pn.widgets.Checkbox(label="log scale", value=True, margin=(32, 10, 5, 10))
        self.selects = {axis: select(axis, summary[axis].values.tolist(), start[axis]) for axis in axes}
        self.plot, self.note, self.code = pn.Column(), text_pane("", size=14), text_pane("", size=13, **_CODE_STYLE)
        self.layout = pn.Column(
            pn.FlexBox(self.variable, self.x, self.by, self.log),
            pn.FlexBox(*self.selects.values()),
            self.note,
            self.plot,
            self.code,
            sizing_mode="stretch_width",
        )
        self._is_updating = False
        self._update()
        for widget in (self.variable, self.x, self.by, self.log, *self.selects.values()):
            widget.param.watch(self._update, "value")

    def _update(self, event: Any = None) -> None:
        # Setting a widget from here calls back here.
        if self._is_updating:
            return
        self._is_updating = True
        try:
            with pn.io.hold():
                if event and event.obj is self.variable:
                    self.log.value = self.variable.value not in _LINEAR
                self._offer_axes()
                self._draw()
        finally:
            self._is_updating = False

    def _offer_axes(self) -> None:
        """Some variables lack some axes, and no axis can play two parts."""
        axes = [str(axis) for axis in self.results.summary[self.variable.value].dims]
        self.x.param.update(options=axes, value=self.x.value if self.x.value in axes else axes[-1])
        others = [*(axis for axis in axes if axis != self.x.value), _NOTHING]
        self.by.param.update(options=others, value=self.by.value if self.by.value in others else _NOTHING)
        for axis, widget in self.selects.items():
            widget.visible = axis in others and axis != self.by.value

    def _draw(self) -> None:
        fixed = {axis: widget.value for axis, widget in self.selects.items() if widget.visible}
        by = None if self.by.value == _NOTHING else self.by.value
        recipe = Recipe(self.results.summary, self.variable.value, self.x.value, by, fixed, self.log.value)
        write(self.note, _note(recipe))
        self.code.visible = bool(recipe.drawable.any())
        self.plot.objects = [plot_pane(recipe.plot())] if self.code.visible else []
        opening = f"{_IMPORT}\nresults = pipeline.open_results({str(self.results.path)!r})"
        write(self.code, f"{opening}\n{recipe.code()}")


def _note(recipe: Recipe) -> str:
    """What the variable is, and what the plot leaves out: hvplot would do so in silence."""
    values, status = recipe.values, recipe.summary.status
    meaning = f"{recipe.variable}: {values.attrs['long_name']}"
    if recipe.variable == "status":
        meaning += f" ({', '.join(f'{state.value} {_words(state)}' for state in Status)})"
    missing = ~recipe.drawable
    reasons = {"zero or negative": values <= 0}
    if recipe.summary[recipe.variable].dims == status.dims:
        states = status.sel(recipe.fixed, drop=True)
        reasons |= {_words(state): states == state for state in Status if state != Status.OK}
    counts = []
    for reason, applies in (reasons | {"without a finite value": np.True_}).items():
        if n := int((missing & applies).sum()):
            counts.append(f"{n:,} {reason}")
        missing = missing & ~applies
    return f"{meaning}. Not drawn, of {count(values.size, 'point')}: {', '.join(counts)}." if counts else f"{meaning}."


def _words(status: Status) -> str:
    return status.name.lower().replace("_", " ")
