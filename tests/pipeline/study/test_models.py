"""Events and SBML in a study, from the file to the plot."""

import gzip

import numpy as np
import pytest
from sbml_files import DECAY, document, event, parameter, rate
from sweeping import odesweep

import pipeline
from pipeline import plots

GRID = '[grid]\nprior = "iwp"\nq = 4\nrtol = 1e-6\nmethod = "ek1"\n'
SAW = """
[output]
trajectory_points = 12
[problems.saw]
equations = ["x' = speed", "y' = -y", "speed = 2*half"]
params = { half = "k/2", k = 1 }
initial = { x = 0, y = 1 }
t_span = [0, 6]
events = [{ at = { from = 2, to = 6, every = 2 }, set = { x = 0 } }]
"""


def load(folder, text):
    (folder / "study.toml").write_text(text)
    return pipeline.Study.load(folder / "study.toml")


def test_a_stored_solve_jumps_and_is_drawn_upright(tmp_path):
    results = pipeline.run(load(tmp_path, GRID + SAW), tmp_path / "saw.nc", progress=False)
    path = results.trajectory()
    assert path.x_mean.sel(component="x").values == pytest.approx(path.time.values % 2, abs=1e-9)
    assert results.summary.max_error.item() < 1e-5
    assert results.study.problem("saw").replace(params={"k": 4}).params["half"] == 2
    for component, drops in (("x", [2, 4, 6]), ("y", [])):
        curves = [
            curve
            for curve in plots.posterior(results, component=component, minus_reference=False)
            if type(curve).__name__ == "Curve"
        ]
        assert len(curves) == 2
        for curve in curves:
            t, x = curve.array().T
            falls = np.diff(x) < (-1e-6 if drops else -1)
            assert t[:-1][falls].tolist() == t[1:][falls].tolist() == drops


def test_equal_steps_are_refused_with_the_remedy(tmp_path):
    with pytest.raises(ValueError, match=r"'saw'.*Give rtol in place of h"):
        load(tmp_path, GRID.replace("rtol = 1e-6", "h = 0.1") + SAW)


def test_a_table_changes_the_sbml_beside_it_and_adds_to_its_events(tmp_path):
    model = document(parameter("x", 1), parameter("k", 1), rate("x", "k"), event("time >= k", {"x": "0"}))
    (tmp_path / "model.xml").write_text(model)
    table = 'sbml = "model.xml"\nt_span = [0, 9]\nparams = { k = [2, 3] }\ninitial = { x = "2*k" }\n'
    study = load(tmp_path, f"{GRID}[problems.m]\n{table}events = [{{ at = 5, set = {{ x = 1 }} }}]")
    problem = study.problem("m[k=3]")
    assert (problem.x0.tolist(), problem._timetable.times.tolist()) == ([6], [3, 5])


@pytest.mark.parametrize(
    "source",
    [
        'sbml = "model.xml.gz"',
        """equations = ["x' = k", "k' = 0"]\ninitial = { x = 1 }\nevents = [{ at = 1, set = { k = 0 } }]""",
    ],
)
def test_a_parameter_that_an_event_sets_is_swept_and_then_not_varied(tmp_path, source):
    model = document(parameter("x", 1), parameter("k"), rate("x", "k"), event("time >= 1", {"k": "0"}))
    (tmp_path / "model.xml.gz").write_bytes(gzip.compress(model.encode()))
    table = f"{source}\nt_span = [0, 2]\nparams = {{ k = [2, 3] }}\nvary = 0.2\nmembers = 2"
    study = load(tmp_path, f"{GRID}[problems.m]\n{table}")
    x, k = np.transpose([study.problem(name).x0 for name in study.grid["problem"]])
    assert (k.tolist(), (x == 1).tolist()) == ([2, 2, 3, 3], [True, False, True, False])


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("decay.xml --until 4 --dry-run", 0, "decay.nc"),
        ("decay.xml", 2, "--until"),
        ("decay.xml.gz --until 4 --dry-run", 0, "in decay.nc"),
        ("decay.xml.gz", 2, "odesweep run model.xml.gz --until"),
        ("decay.xml --until 0", 2, "--until: expected a positive number"),
        ("study.toml --until 4", 2, "--until is for a model in SBML"),
    ],
)
def test_run_takes_a_model_and_the_end_of_its_span(tmp_path, monkeypatch, arguments, status, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "decay.xml").write_text(DECAY)
    (tmp_path / "decay.xml.gz").write_bytes(gzip.compress(DECAY.encode()))
    outcome = odesweep("run", *arguments.split())
    assert outcome.status == status
    assert words in " ".join((outcome.out + outcome.err).split())
