import os
import re
import subprocess
import sys

import holoviews as hv
import panel as pn
import pytest
from synthetic import MARKUP

import pipeline

SERVE = """
import sys, pipeline
from pipeline._explorer.app import serve
serve(pipeline.open_results(sys.argv[1]), show=False)
"""
PLOTS = """[...Bokeh.index.all_views()].filter((view) => view.model.type === "Figure")"""
FIND_PLOT = f"""(title) => {PLOTS}.find((view) => view.model.title.text.startsWith(title))"""
POSTERIOR = f"""() => {{
  const plot = ({FIND_PLOT})("Posterior")?.model;
  const lines = plot?.renderers.filter((renderer) => renderer.glyph.type === "Line");
  return plot && {{
    title: plot.title.text,
    legend: plot.below.find((part) => part.type === "Legend").items.map((item) => item.label.value),
    means: lines.map((line) => [...line.data_source.data[line.glyph.y.field]]),
  }};
}}"""
TILE_ON_SCREEN = f"""([column, row]) => {{
  const view = ({FIND_PLOT})("Advantage");
  const {{ left, top }} = view.el.getBoundingClientRect();
  return [left + view.frame.x_scale.compute(column), top + view.frame.y_scale.compute(row)];
}}"""


@pytest.fixture
def address(results):
    command = [sys.executable, "-c", SERVE, str(results.path)]
    environment = os.environ | {"PYTHONUNBUFFERED": "1"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as server:
        try:
            yield re.search(r"http://\S+", server.stdout.readline())[0]
        finally:
            server.kill()


def posterior_once(page, words: str) -> dict:
    page.wait_for_function(f"(words) => window.Bokeh && JSON.stringify(({POSTERIOR})())?.includes(words)", arg=words)
    return page.evaluate(POSTERIOR)


def test_in_a_browser_a_click_on_the_map_changes_the_posterior(results, page, address):
    assert address.startswith("http://127.0.0.1:")
    page.goto(address)
    posterior_once(page, "IOUP, θ = −2")

    for column, row, theta, h in [(1, 2, -0.5, 0.5), (3, 1, -30, 0.1)]:
        page.mouse.click(*page.evaluate(TILE_ON_SCREEN, [column, row]))
        shown = posterior_once(page, f"IOUP, θ = −{-theta}")
        assert f"h = {h}" in shown["title"]
        setting = {"q": int(page.get_by_label("q", exact=True).input_value()), "h": h}
        setting["method"] = page.get_by_label("method").input_value()
        for drawn, prior in zip(shown["means"], ["iwp", "ioup"], strict=False):
            stored = results.trajectory(problem="decay", prior=prior, theta=theta, **setting)
            assert drawn[:3] == stored.x_mean.values[:3, 0].tolist()

    page.get_by_label("problem").select_option(index=1)
    posterior_once(page, "<img")
    assert page.get_by_text(results.title).is_visible()
    assert page.locator("img").count() == 0


def selects(app) -> dict:
    return {select.label: select for select in app.select(pn.widgets.Select)}


def posterior_curves(app) -> dict:
    plots = [pane.object for pane in app.select(pn.pane.HoloViews)]
    (plot,) = [plot for plot in plots if plot.opts.get().kwargs["title"].startswith("Posterior")]
    return {curve.label: curve for curve in plot.traverse(specs=[hv.Curve]) if curve.label}


def test_a_trajectory_that_was_not_stored_is_recomputed(bare_results):
    drawn = posterior_curves(pipeline.explore(bare_results.path))
    # With theta = −1 the IOUP solves x′ = −x exactly.
    assert drawn["IOUP, θ = −1"].dimension_values(1) == pytest.approx(drawn["reference"].dimension_values(1))
    assert len(drawn["IWP"]) == 21


def test_the_widgets_choose_what_is_shown(results):
    app = pipeline.explore(results)
    widgets = selects(app)
    widgets["problem"].value = MARKUP
    widgets["prior"].value = "matern"
    widgets["component"].value = "y"
    drawn = posterior_curves(app)
    assert [label.split(",")[0] for label in drawn] == ["IWP", "Matérn", "reference"]
    assert drawn["reference"].dimension_values(1)[0] == 1

    widgets["problem"].value = "blow_up"
    assert "reference" not in posterior_curves(app)
    assert not widgets["component"].visible
