"""The explorer's second tab draws the file's numbers, and its code draws the same."""

import html
import itertools
import subprocess
import sys
from types import SimpleNamespace

import holoviews as hv
import numpy as np
import panel as pn
import pytest
from synthetic import MARKUP, set_error, summary

import pipeline
from pipeline._explorer.recipe import Recipe
from pipeline._store.format.layout import STUDY_FACTS
from pipeline._views.colours import hand_out


class Tab:
    def __init__(self, results):
        self.layout = pipeline.explore(results).select(pn.Tabs)[0][1]
        self.widgets = {widget.label: widget for widget in self.layout.select(pn.widgets.Widget)}

    def choose(self, variable, x, by, **labels):
        for name, value in {"variable": variable, "against": x, "grouped by": by, **labels}.items():
            self.widgets[name].value = value
        return self

    @property
    def plots(self):
        return [pane.object for pane in self.layout.select(pn.pane.HoloViews)]

    @property
    def texts(self):
        return [html.unescape(pane.object) for pane in self.layout.select(pn.pane.HTML) if pane.visible]


def drawn(plot) -> dict:
    """What Bokeh is given."""
    figure = hv.render(plot, backend="bokeh")
    glyphs = [(renderer.glyph, renderer.data_source.data) for renderer in figure.renderers]
    return {
        "x": [list(data[glyph.x]) for glyph, data in glyphs],
        "y": [list(data[glyph.y]) for glyph, data in glyphs],
        "colours": [glyph.line_color for glyph, _ in glyphs],
        "legend": [item.label.value for legend in figure.legend for item in legend.items],
        "scales": [type(scale).__name__ for scale in (figure.x_scale, figure.y_scale)],
        "texts": [figure.title.text, figure.xaxis.axis_label, figure.yaxis.axis_label],
        "limits": [figure.y_range.start, figure.y_range.end],
    }


def assert_the_code_gives_the_plot(tab) -> dict:
    """Returns what is drawn, which takes long to find."""
    *opening, line = tab.texts[-1].split("\n")
    names = {}
    exec("\n".join(opening), names)
    shown = drawn(*tab.plots)
    np.testing.assert_equal(drawn(eval(line, names)), shown)
    return shown


def test_a_variable_is_drawn_against_an_axis_in_each_priors_colour(adaptive_results):
    tab = Tab(adaptive_results).choose("n_steps", "rtol", "prior", problem="spring", q=4, θ=-2.0)
    cells = adaptive_results.summary.n_steps.sel(problem="spring", q=4, theta=-2)
    priors, shown = cells.prior.values.tolist(), drawn(*tab.plots)
    assert shown["legend"] == priors
    # Once as lines, and once as points.
    assert shown["y"] == 2 * cells.values.tolist()
    assert shown["colours"] == 2 * list(hand_out(priors).values())
    assert (shown["x"][0], shown["scales"]) == ([1e-6, 1e-4, 1e-2], ["LogScale", "LogScale"])


def test_the_code_gives_the_plot_for_every_pair_of_axes(odd_priors, tmp_path):
    study = pipeline.Study(
        problem=["logistic", "van_der_pol"],
        prior=odd_priors,
        priors=dict(zip(odd_priors, ["(s - theta)^2", "s + 1"], strict=True)),
        theta=[-2, -1e-6],
        q=[3, 4],
        rtol=[1e-2, 1e-6],
        method="ek0",
        smooth=[False, True],
        max_steps=150,
        trajectory_points=0,
    )
    results = pipeline.run(study, tmp_path / "a.nc")
    assert 0 < results.summary.rmse.count() < results.summary.rmse.size
    tab, axes = Tab(results), results.summary.status.dims
    for x, by in itertools.permutations([*axes, "nothing"], 2):
        if x != "nothing":
            tab.choose("rmse", x, by, prior=odd_priors[0])
            assert_the_code_gives_the_plot(tab)
            assert {axis for axis in axes if not tab.widgets[axis.replace("theta", "θ")].visible} == {x, by} & {*axes}


@pytest.mark.parametrize("stored", ["adaptive_results", "format1_results", "bare_results"])
def test_the_code_gives_the_plot_for_every_variable(request, stored):
    results = request.getfixturevalue(stored)
    tab = Tab(results)
    if results.summary.sizes["prior"] > 2:  # Each curve takes time, and the other files are grouped by prior.
        tab.widgets["grouped by"].value = "nothing"
    for variable in results.summary.drop_vars(STUDY_FACTS).data_vars:
        tab.widgets["variable"].value = variable
        tab.widgets["log scale"].value &= bool((results.summary[variable] > 0).any())
        assert assert_the_code_gives_the_plot(tab)["texts"][::2] == ["", variable]


def test_the_code_runs_alone_whatever_the_names(adaptive_results, odd_priors):
    tab = Tab(adaptive_results).choose("n_steps", "q", "nothing", prior=odd_priors[1], rtol=1e-4)
    *opening, line = tab.texts[-1].split("\n")
    script = "\n".join([*opening, f"print(({line}).get(0)['n_steps'].tolist())"])
    steps = adaptive_results.summary.n_steps.sel(problem="spring", prior=odd_priors[1], rtol=1e-4)[0]
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == str(steps.values.tolist())


def test_what_is_not_drawn_is_counted(adaptive_results):
    tab = Tab(adaptive_results).choose("rmse", "problem", "q", prior="iwp")
    assert tab.texts[0].endswith("Not drawn, of 8 points: 4 gave up.")
    tab.choose("rmse", "rtol", "q", problem="stiff")
    (note,) = tab.texts
    assert note.endswith("Not drawn, of 6 points: 6 gave up.")
    assert tab.plots == []


def test_errors_of_zero_and_of_1e99_leave_a_log_axis_readable():
    cells = set_error(set_error(summary(), 0.0, theta=-2), 1e99, theta=-8)
    recipe = Recipe(cells, "rmse", "theta", None, {"problem": "a", "prior": "ioup", "q": 1, "h": 0.1}, log=True)
    shown = drawn(recipe.plot())
    assert np.isnan(shown["y"][0]).tolist() == [False, False, True, False, False]
    assert 1e-4 < shown["limits"][0] < shown["limits"][1] < 1e20
    np.testing.assert_equal(drawn(eval(recipe.code(), {"results": SimpleNamespace(summary=cells)})), shown)


@pytest.mark.parametrize("x", ["h", "problem"])
@pytest.mark.parametrize("names", [[MARKUP], [f"prior {i}" for i in range(30, 0, -1)]], ids=["one", "thirty"])
def test_any_number_of_priors_keep_their_names_and_colours(names, x):
    fixed = {"problem": "a", "theta": -2.0, "q": 1, "h": 0.1}
    del fixed[x]
    shown = drawn(Recipe(summary(prior=names), "rmse", x, "prior", fixed, log=True).plot())
    assert dict(zip(shown["legend"], shown["colours"], strict=False)) == hand_out(names)


def test_every_theta_in_a_legend_has_its_own_colour():
    cells = summary(theta=np.linspace(-15, -1, 15))
    shown = drawn(Recipe(cells, "rmse", "h", "theta", {"problem": "a", "prior": "ioup", "q": 1}, log=True).plot())
    assert len(set(shown["colours"])) == len(shown["legend"]) == 15
