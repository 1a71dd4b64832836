import io
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from rich.console import Console
from synthetic import DIVERGED, MARKUP, Results, mark, odd_summaries, summary

import pipeline
from pipeline._views.paper import paper_outcomes
from pipeline._views.verdict import print_verdict

EXPERIMENTS = json.loads((Path(__file__).parents[2] / "expected" / "paper.json").read_text())


def verdict(results, width=200, accuracy=None) -> str:
    console = Console(file=io.StringIO(), width=width)
    print_verdict(results, console, accuracy)
    return re.sub(" +", " ", console.file.getvalue())


def test_a_problem_gets_one_line_and_the_call_to_paste():
    # At q = 3 the IOUP needs (0.25 / 1e-6)^¼ = 22.4 steps, and the IWP 31.6.
    text = verdict(Results(summary()))
    assert "a IOUP θ=−2 q=3 h=0.025 22 32 about right" in text
    assert 'post = solve(problem, IOUP(q=3, theta=-2.0), h=0.025, smooth="local")' in text
    assert "rmse / reference_scale stands in" in text
    assert len(text.splitlines()) < 20


def test_many_problems_get_a_line_for_all_of_them():
    cells = mark(mark(summary(problem=list("abcd")), DIVERGED, problem="c", prior="ioup"), DIVERGED, problem="d")
    text = verdict(Results(cells))
    assert "All 4 problems: IOUP for 2, IWP for 1, no advice for 1. The median saving over the IWP is 29%." in text
    assert "solve(" not in text


@pytest.mark.parametrize(
    ("axes", "accuracy", "words"),
    [
        ({"q": [1]}, None, "for a scaled error of 1e−4"),
        ({"q": [1]}, None, "add h below 0.0125, or a higher q"),
        ({}, 1e-12, "not reached"),
        ({}, 1e-12, "the most accurate cell is IOUP θ=−2 q=3 h=0.0125, at 6.1e−9"),
        ({}, 1e-8, "To see what the IWP needs, add h below 0.0125"),
        ({"h": [0.001, 0.002]}, None, "Add h above 0.002"),
        ({"theta": [-8.0, -4.0, -2.0]}, None, "Add theta above −2"),
        ({"theta": [-2.0, -1.0]}, None, "Add theta below −2"),
        ({"h": [0.0125]}, None, "With one h, costs cannot be read off a curve"),
    ],
)
def test_a_narrow_grid_is_told_which_way_to_grow(axes, accuracy, words):
    assert words in verdict(Results(summary(**axes)), accuracy=accuracy)


def test_an_iwp_that_takes_another_method_says_so():
    cells = summary(method=["ek0", "ek1"])
    cells.rmse.loc[{"method": "ek0"}] *= [[[[[1e3]]], [[[1]]]]]
    assert "h=0.025 ek0 22 32 by ek1" in verdict(Results(cells))


@pytest.mark.parametrize("source", ["1e-12*sin(5*t) - x", "1 + exp(-((x - 3.7)/0.003)^2)"])
def test_an_error_that_no_tolerance_lowers_is_not_blamed_on_the_grid(tmp_path, source):
    own = {"equations": f"x' = {source}", "initial": {"x": 0}, "t_span": [0, 10]}
    study = pipeline.Study(problem={"own": own}, prior="iwp", q=4, rtol=[1e-4, 1e-6], method="ek1")
    text = verdict(pipeline.run(study, tmp_path / "a.nc"))
    assert "atol_ratio" in text
    assert "add rtol" not in text


def own_verdict(folder, equations, initial, end, table=(), **grid):
    own = {"equations": equations, "initial": initial, "t_span": [0, end], **dict(table)}
    grid = {"prior": "iwp", "q": 5, "rtol": [1e-2, 1e-5, 1e-8], "method": "ek1"} | grid
    path = pipeline.run(pipeline.Study(problem={"own": own}, **grid), folder / "a.nc", overwrite=True).path
    return verdict(pipeline.open_results(path), width=999)


def test_an_atol_that_dwarfs_the_solution_is_named_with_its_remedy(tmp_path):
    problem = tmp_path, "a' = 1e-9*heaviside(t - 3) - a; b' = a - 0.3*b", {"a": 0, "b": 0}, 20
    (ratio,) = re.findall(r"too large for a, b, .* atol_ratio = (\S+)", own_verdict(*problem))
    mended = own_verdict(*problem, {"atol_ratio": float(ratio)})
    assert "atol" not in mended.partition("from filters")[0]
    assert "for a scaled error of 1e−6" in mended


def test_a_small_start_that_grows_needs_its_own_atol(tmp_path):
    text = own_verdict(tmp_path, "S' = -0.3*S*I/8e7; I' = 0.3*S*I/8e7 - 0.1*I", {"S": 8e7, "I": 1}, 365)
    assert "too large for I, so the advice is in doubt. Set atol_ratio = 1e-03" in text


def test_only_a_component_without_a_movement_to_measure_is_left_out_and_named(tmp_path):
    equations = "N' = 0.3*N*(1 - N/1e10); c' = 1e-3*cos(7*t) - c; k' = 0; noise' = sin(t)^2 + cos(t)^2 - 1"
    text = own_verdict(tmp_path, equations, {"N": 1e9, "c": 0, "k": 1, "noise": 0}, 20)
    assert "leaves out k, noise: " in text


@pytest.mark.parametrize(
    ("source", "end", "table", "grid", "said", "unsaid"),
    [
        ("-2*x", 5, {}, {"prior": "ioup", "theta": -2}, "unmeasurable", "narrow"),
        ("-x^2", 5, {"skip": {"prior": "iwp"}}, {"prior": ["iwp", "ioup"], "theta": -2}, " – ", "never"),
        ("3*x", 90, {}, {}, "use larger units", "max_steps"),
        ("cos(9*t)", 30, {}, {"max_steps": 300, "q": 2}, "raise max_steps", "add rtol"),
        ("-x^2", 50, {}, {"rtol": [1e-2, 1e-9], "q": 3}, "over twice that cost", "never"),
        ("where(t > 3, -x^2, 1/3)", 9, {}, {}, "IWP q=5", "zero width"),
        ("-0.1*x", 1, {}, {}, "tighter --accuracy", "never"),
    ],
)
def test_remedies_fit_their_causes(tmp_path, source, end, table, grid, said, unsaid):
    text = own_verdict(tmp_path, f"x' = {source}", {"x": 1}, end, table, **grid)
    assert said in text
    assert unsaid not in text


def test_the_error_bars_are_those_of_the_recommended_cell():
    cells = summary()
    cells.chi2.loc[{"prior": "ioup", "theta": -2, "q": 3, "h": 0.025}] = 625
    assert "25× too narrow" in verdict(Results(cells))


@pytest.mark.parametrize(("chi2", "coverage", "said"), [(625, 0.99, True), (625, 0.5, False), (1, 0.99, False)])
def test_error_bars_that_fail_at_few_points_are_told_from_those_that_fail_throughout(chi2, coverage, said):
    cells = summary()
    cells.chi2[...], cells.coverage[...] = chi2, coverage
    assert ("hold 95% of the time" in verdict(Results(cells))) == said


def pasted(results, accuracy=None):
    names, text = {}, verdict(results, accuracy=accuracy)
    exec(text[text.index("from filters") :], names)
    return text[text.index("post =") :], names["post"]


@pytest.mark.parametrize(
    "given",
    [
        {"prior": "oscillator", "theta": [-1, -2], "rtol": [1e-4, 1e-7], "method": ["ek1", "ek0"]},
        {"prior": "ioup_linear", "h": [0.02, 0.01]},
        {"prior": "it's <b>", "priors": {"it's <b>": {"polynomial": "s - theta"}}, "theta": -1, "rtol": [1e-7, 1e-8]},
    ],
)
def test_the_pasted_call_gives_the_recommended_cell(tmp_path, given):
    own = {"base": "logistic"} | ({"atol_ratio": 0.5} if "rtol" in given else {})
    study = pipeline.Study(
        problem={'a "b"': own}, q=4, trajectory_points="all", calibration="checked", smooth=True, **given
    )
    results = pipeline.run(study, tmp_path / "it's.nc")
    _, post = pasted(results)
    cell = pipeline.analysis.recommend(results.summary).squeeze()
    stored = results.trajectory(
        **{axis: cell[axis].item() for axis in results.summary.status.dims if axis != "theta" or "theta" in given}
    )
    np.testing.assert_array_equal((post.mean, post.std), (stored.x_mean, stored.x_std))


@pytest.mark.parametrize("calibration", ["dynamic", "componentwise"])
def test_the_pasted_call_holds_between_its_steps_and_has_error_bars_that_hold(tmp_path, calibration):
    own = {"equations": "x' = -x; y' = x - 30*y", "initial": {"x": 1, "y": 0}, "t_span": [0, 5]}
    rtol = [10.0**-k for k in range(2, 10)]
    study = pipeline.Study(problem={"p": own}, prior="iwp", q=5, rtol=rtol, method="ek1", calibration=calibration)
    call, post = pasted(pipeline.run(study, tmp_path / "a.nc"), 1e-6)
    assert 'calibration="checked"' in call
    t = np.linspace(0, 5, 2001)[1:]
    exact, found = np.c_[np.exp(-t), (np.exp(-t) - np.exp(-30 * t)) / 29], post.at(t)
    assert np.sqrt(np.mean(((found.mean - exact) / np.ptp(exact, axis=0)) ** 2)) < 1e-6
    assert np.mean(np.abs(found.mean - exact) < 1.96 * found.std) > 0.9


@pytest.mark.parametrize(("chi2", "words"), [(1e4, "100× too narrow"), (0.01, "10× too wide")])
def test_error_bars_are_judged(chi2, words):
    cells = summary()
    cells.chi2[...] = chi2
    assert words in verdict(Results(cells))


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("extra axes", "IOUP θ=−2 q=3 h=0.025 ek0"),
        ("one cell", "IOUP θ=−2 q=2 h=0.1 10 – about right"),
        ("no theta", "a IWP q=3 h=0.025 32 32"),
        ("no IWP", "q=3 h=0.025 22 – about right"),
        ("no reference", "errors are unknown. At the finest h, IOUP θ=−1 q=3 h=0.0125 is the likeliest"),
        ("half finished", "36 of 90 solves are pending"),
        ("all pending", "a the run is unfinished"),
        ("all diverged", "a every solve diverged"),
        ("all astray", "a not reached"),
        ("all failed", "a solves failed"),
        ("nothing applies", "a no setting applies"),
    ],
)
def test_any_file_gets_a_true_verdict(kind, words):
    assert words in verdict(Results(odd_summaries()[kind]))


def test_text_from_the_file_stays_text():
    text = verdict(Results(summary(problem=[MARKUP]), title="[/bold]\x1b[2J:smile:", notes=["[red]note"]))
    assert text.count(MARKUP) == 1
    assert "[/bold]\\x1b[2J:smile:" in text
    assert "[red]note" in text


def test_a_narrow_terminal_cuts_nothing_short():
    assert "…" not in verdict(Results(summary(problem=["a" * 60])), width=50)


def test_the_paper_study_shows_the_papers_five_verdicts(tmp_path):
    results = pipeline.run(pipeline.Study.load("paper"), tmp_path / "paper.nc")
    rows = verdict(results, width=80).split("The paper's experiments")[1].splitlines()
    for expected, outcome in zip(EXPERIMENTS, paper_outcomes(results.summary), strict=True):
        assert outcome.observed == outcome.reported == expected["lower_rmse"]
        assert outcome.iwp_rmse == pytest.approx(expected["iwp"]["rmse"], rel=1e-5)
        assert outcome.ioup_rmse == pytest.approx(expected["ioup"]["rmse"], rel=1e-5)
        (row,) = [row.split() for row in rows if row.startswith(f"{expected['problem']} ")]
        assert row[-1] == expected["lower_rmse"].upper()


@pytest.mark.parametrize(
    ("change", "found"),
    [
        ({}, 1),
        ({"init": ["taylor", "zero"]}, 1),
        ({"init": "taylor"}, 0),
        ({"problems": {"decay": {"base": "decay", "t_span": [0, 5]}}}, 0),
    ],
)
def test_only_the_papers_own_experiment_is_called_the_papers(tmp_path, change, found):
    grid = {"problem": "decay", "prior": ["iwp", "ioup"], "theta": -1.5, "q": 2, "h": 0.5}
    study = pipeline.Study(**grid | {"init": "zero", "calibration": "none"} | change)
    assert len(paper_outcomes(pipeline.run(study, tmp_path / "decay.nc").summary)) == found


def test_verdict_and_report_load_no_plotting_library():
    script = (
        "import sys, pipeline._views.verdict, pipeline._views.report;"
        "print(*{'bokeh', 'holoviews', 'matplotlib', 'panel'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""
