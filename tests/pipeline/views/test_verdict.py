import io
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from rich.console import Console
from synthetic import DIVERGED, MARKUP, Results, mark, odd_summaries, set_error, summary

import pipeline
from pipeline._views.paper import paper_outcomes
from pipeline._views.verdict import print_verdict

EXPERIMENTS = json.loads((Path(__file__).parents[2] / "expected" / "paper.json").read_text())


def verdict(results, width=200) -> str:
    console = Console(file=io.StringIO(), width=width)
    print_verdict(results, console)
    return re.sub(" +", " ", console.file.getvalue())


def test_tuned_and_blind_winners_stand_side_by_side():
    text = verdict(Results(summary()))
    assert "With θ tuned on the true error, the IOUP is the most accurate prior in 15 of 15 settings" in text
    assert "a IOUP 15/15 4× IWP 15/15 about right 0/90" in text
    # 0.25 · 0.0125⁴ beside the IWP's 0.0125⁴, at the same q and h.
    assert "a IOUP −2* 3 0.0125 6.1e−9 2.44e−8" in text


def test_an_untuned_theta_is_not_called_tuned_and_an_edge_is_flagged():
    assert "tuned" not in verdict(Results(summary(theta=[-2.0])))
    assert "−2*†" in verdict(Results(summary(theta=[-4.0, -2.0])))


def test_ties_are_told_apart_from_losses():
    assert "IOUP 10/15 4× (5 tied)" in verdict(Results(set_error(summary(), 0.0, q=1)))


def test_diverged_solves_are_counted_with_the_iwp_counted_once():
    assert " 18/90" in verdict(Results(mark(summary(), DIVERGED, h=0.2)))


def test_settings_where_the_iwp_diverges_are_counted_apart_from_the_gain():
    text = verdict(Results(mark(summary(), DIVERGED, prior="iwp", q=[2, 3])))
    assert "works in 10 where the IWP diverges; elsewhere its RMSE is typically 4× lower" in text


@pytest.mark.parametrize(("chi2", "words"), [(1e4, "100× too narrow"), (0.01, "10× too wide")])
def test_error_bars_are_judged(chi2, words):
    cells = summary()
    cells.chi2[...] = chi2
    assert words in verdict(Results(cells))


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("extra axes", "60 of 60 settings"),
        ("one cell", "only the IOUP"),
        ("no theta", "The IWP is the most accurate prior in 15 of 15"),
        ("no IWP", "the IOUP and the Matérn tie"),
        ("no reference", "the IOUP is the likeliest prior"),
        ("half finished", "36 of 90 solves are pending"),
        ("all pending", "no verdict: the run is unfinished"),
        ("all diverged", "no verdict: every solve diverged"),
        ("all astray", "no verdict: no solve comes near the solution"),
        ("all failed", "no verdict: solves failed"),
        ("nothing applies", "no verdict: no setting applies"),
    ],
)
def test_any_file_gets_a_true_verdict(kind, words):
    assert words in verdict(Results(odd_summaries()[kind]))


def test_text_from_the_file_stays_text():
    text = verdict(Results(summary(problem=[MARKUP]), title="[/bold]\x1b[2J:smile:", notes=["[red]note"]))
    assert text.count(MARKUP) == 3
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
