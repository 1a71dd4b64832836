import io
import re
import tomllib

import numpy as np
import pytest
import xarray as xr
from rich.console import Console
from synthetic import DIVERGED, MARKUP, PENDING, Results, families, mark, summary, without_reference

import pipeline
from pipeline import plots
from pipeline._explorer.families_tab import FamiliesTab
from pipeline._explorer.priors_tab import PriorsTab
from pipeline._views.advice import advise
from pipeline._views.charts import over_time
from pipeline._views.charts.chart import Band, Line, Points
from pipeline._views.charts.gains import gains
from pipeline._views.charts.trajectories import load_solves
from pipeline._views.focus import focus_on
from pipeline._views.report import write_report
from pipeline._views.verdict import print_verdict


def verdict(results) -> str:
    console = Console(file=io.StringIO(), width=999)
    print_verdict(results, console)
    return re.sub(" +", " ", console.file.getvalue())


@pytest.fixture(scope="module")
def rates(tmp_path_factory):
    """The problem as written is the easiest member by far."""
    table = {"equations": "x' = cos(k*t) - x", "initial": {"x": 1}, "params": {"k": 0.1}, "t_span": [0, 5]}
    grid = {"prior": ["iwp", "ioup"], "theta": -1, "q": 4, "rtol": [1e-3, 1e-4, 1e-5, 1e-6, 1e-7], "method": "ek1"}
    study = pipeline.Study(problem={"a": table}, vary={"k": [5, 9]}, members=4, **grid)
    return pipeline.run(study, tmp_path_factory.mktemp("family") / "a.nc")


def test_a_family_gets_one_line_and_its_absent_members_are_named():
    cells = without_reference(mark(families(["a", "b"], gain=1.5), DIVERGED, problem="b[9]"), ["a[3]", "a[4]"])
    notes = [f"{name}: it blows up at t = {t}." for name, t in (("a[3]", 1.5), ("a[4]", 2), ("b", 3))]
    text = verdict(Results(cells, notes=notes))
    assert "a IOUP θ=−2 q=3 h=0.025 14/14 21 1.50× (1.50–1.50) about right" in text
    assert "a: left out, with no reference: 2 of 16 members (a[3], a[4])." in text
    assert "b: the advice misses the accuracy on 1 member (b[9])." in text
    assert "a[3] (and likewise a[4]): it blows up at t = 1.5.\nb: it blows up at t = 3." in text
    assert "unconfirmed" not in text


def test_a_lone_problems_saving_is_unconfirmed_even_beside_a_family():
    lone = families(["my b"], members=1, gain=1.5)
    text = verdict(Results(xr.concat([families(gain=1.5), lone], "problem")))
    assert re.search(r'\(my b\) are unconfirmed.*under \[problems."my b"\]:\nvary = 0.2', text)
    assert "unconfirmed" not in verdict(Results(summary(prior=["iwp"])))


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (families(members=4), "Fewer than 9 members"),
        (families(members=4, gain=1.5, noise=0.2, theta=[-2.0]), "its interval includes 1"),
        (mark(families(), DIVERGED, problem=["a[1]", "a[2]"]), "a not reached 14/16"),
        (families(gain=1.5), "one problem in other units"),
        (without_reference(families(members=3), ["a[1]", "a[2]"]), "Narrow vary"),
        (mark(families(), DIVERGED), "a every solve diverged 0/16"),
        (mark(families(), PENDING, problem=["a[1]", "a[2]"]), "a the run is unfinished"),
        (without_reference(families(members=2), ["a", "a[1]"]), "a there is no reference"),
        (without_reference(families(), "a"), "15/15 32 none"),
        (mark(families(), DIVERGED, prior="iwp"), "IWP: never"),
        (families(prior=["ioup"]), "16/16 32 unmeasured"),
        (families(h=[0.05, 0.1]), "scaled error of 1e−5, by family"),
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_family_gets_a_true_verdict(cells, words):
    assert words in verdict(Results(cells))


@pytest.mark.parametrize(("narrow", "words"), [(1, "about right"), (2, "10× too narrow")])
def test_narrow_error_bars_on_over_a_tenth_of_the_members_are_told(narrow, words):
    cells = families()
    cells.chi2[-narrow:] = 100
    assert f"none {words}" in verdict(Results(cells))


def test_the_pasted_call_reaches_the_accuracy_on_every_member(rates):
    text = verdict(rates)
    call = text[text.index("from filters") : text.index("a: vary changed k")]
    assert "checked" in call
    for name, k in zip(rates.summary.problem.values, rates.summary.k.values, strict=True):
        exec(call.replace('problem("a")', f'problem("{name}")'), names := {})
        t, mean = names["post"].t, names["post"].mean[:, 0]
        truth = (np.cos(k * t) + k * np.sin(k * t) + k * k * np.exp(-t)) / (1 + k * k)
        assert np.sqrt(np.mean((mean - truth) ** 2)) < 1e-6 * np.ptp(truth)


def test_the_gain_chart_has_each_familys_members_interval_and_advice_in_its_row():
    found = advise(xr.concat([families(), families(["b"], gain=2.0, noise=0.1)], "problem"))
    (chart,), gain = gains(found), found[1].gains["ioup"]
    row = {name: place for place, name in chart.y.ticks}["b"]
    members, means, rings = [layer for layer in chart.layers if isinstance(layer, Points) and not layer.label]
    interval = [layer for layer in chart.layers if isinstance(layer, Line)][1]
    assert members.x[members.y.round() == row].tolist() == gain.members.tolist()
    assert interval.x[interval.y == row][:2].tolist() == [gain.low, gain.high]
    assert (means.x.tolist(), rings.y.tolist()) == (pytest.approx([1, gain.mean]), [row])


def test_names_stay_text_in_the_report_the_plot_and_the_explorer(page, tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline._views.report.page.solve_call", lambda _, advice, measure: advice.problem)
    cells = families([MARKUP, "$$x$$ $\\oops$"], members=4, gain=1.5)
    write_report(Results(cells), tmp_path / "a.html")
    page.goto((tmp_path / "a.html").as_uri())
    page.wait_for_selector("figure.drawn:has-text('gain over the best IWP')")
    assert page.locator(".advice td:first-child").all_inner_texts() == [MARKUP, "$$x$$ $\\oops$"]
    assert page.locator("img").count() == 0
    plots.save(plots.gain(cells), tmp_path / "a.svg")
    assert "oops" in (tmp_path / "a.svg").read_text()
    tab = FamiliesTab(advise(cells), cells)
    tab.family.value = MARKUP
    assert "&lt;img" in tab.verdict[1].object
    assert tab.verdict[1].object.count("<tr>") == 2
    with pytest.raises(ValueError, match="no family 'b'"):
        plots.gain(cells, family="b")


def test_a_member_in_the_explorer_has_its_familys_advice(rates):
    assert "family a: it reaches 4/4 members" in PriorsTab(rates).headlines["a[2]"]


def test_a_band_too_thin_to_see_is_drawn_round_the_error(rates, results):
    cell = {"problem": "a[1]", "prior": "iwp", "rtol": 1e-6}
    stored = rates.trajectory(**cell).isel(component=0)
    _, chart = over_time.visible_posterior(load_solves(rates, focus_on(rates.summary, **cell), recompute=False))
    np.testing.assert_array_equal(chart.layers[1].y, stored.x_mean - stored.x_ref)
    (band,) = [layer for layer in chart.layers if isinstance(layer, Band)]
    np.testing.assert_array_equal(band.high, 1.96 * stored.x_std)
    assert band.high.max() > chart.y.limits[1] / 2

    def label(plot):
        return plot.get(0).vdims[0].label

    assert label(plots.posterior(rates, **cell)) == chart.y.label
    assert label(plots.posterior(rates, minus_reference=False, **cell)) == "x"
    assert label(plots.posterior(results, problem="decay", q=2, h=0.5)) == "x"


def test_the_suggested_line_works_from_a_start_of_zeros_and_each_family_gets_a_call(tmp_path):
    grid = {"prior": ["iwp", "oscillator"], "theta": -3, "q": 4, "rtol": [1e-3, 1e-6, 1e-8], "method": "ek1_block"}
    table = {"equations": "x'' = 1 - 9*x", "initial": {"x": 0, "x'": 0}, "t_span": [0, 9]}
    line = verdict(pipeline.run(pipeline.Study(problem={"a": table}, **grid), tmp_path / "a.nc"))
    vary = tomllib.loads(re.search("^vary.*", line, re.MULTILINE)[0])
    study = pipeline.Study(problem={"a": table, "b": table | {"t_span": [0, 5]}}, members=2, **vary, **grid)
    write_report(pipeline.run(study, tmp_path / "b.nc"), tmp_path / "b.html")
    assert (tmp_path / "b.html").read_text(encoding="utf-8").count("post = solve(problem, ") == 2
