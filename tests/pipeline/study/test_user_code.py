"""`python = "models.py:problem"`."""

import math
import sys

import pytest

from filters import IWP, solve
from pipeline import Study

MODEL = """
import rates
from filters import Problem

problem = Problem(lambda t, x: -x, [rates.START], (0, 1))
"""


def write_study(folder, address="models.py:problem", model=MODEL, start=1):
    folder.mkdir(exist_ok=True)
    (folder / "models.py").write_text(model)
    (folder / "rates.py").write_text(f"START = {start}")
    (folder / "study.toml").write_text(f'[grid]\nprior = "iwp"\nq = 1\nh = 0.1\n[problems.mine]\npython = "{address}"')
    return folder / "study.toml"


def test_code_is_found_beside_the_study_and_never_stale(tmp_path):
    path_before = list(sys.path)
    for folder, start in (("a", 2), ("b", 3), ("b", 4)):
        study = Study.load(write_study(tmp_path / folder, start=start))
        assert study.problem("mine").x0.tolist() == [start]
    assert sys.path == path_before
    assert "rates" not in sys.modules


@pytest.mark.parametrize(
    ("address", "model", "message"),
    [
        ("models.py", MODEL, "FILE.py:NAME"),
        ("model.py:problem", MODEL, "no file .*model.py"),
        ("models.py:problm", MODEL, "Did you mean 'problem'"),
        ("models.py:f", "def f(t, x): return x", "is a function, not a filters.Problem"),
        ("models.py:problem", "\n\n1 / 0", "models.py, line 3, raised ZeroDivisionError"),
        ("models.py:problem", "def f(:", "SyntaxError.*line 1"),
        ("models.py:problem", "raise SystemExit(0)", "SystemExit"),
    ],
)
def test_mistakes_are_named(tmp_path, address, model, message):
    with pytest.raises(ValueError, match=f"problem 'mine'.*{message}"):
        Study.load(write_study(tmp_path, address, model))


LATE_IMPORT = """
from filters import Problem

def f(t, x):
    if t < 0.5:
        return -x
    import rates
    return -rates.START * x * float(str(t / t))

problem = Problem(f, [1.0], (0, 1))
"""


@pytest.mark.filterwarnings("ignore:The vector field cannot be compiled")
def test_a_function_keeps_what_it_imports_as_it_runs(tmp_path):
    problem = Study.load(write_study(tmp_path / "work-packages", model=LATE_IMPORT, start=3)).problem("mine")
    assert problem.estimated
    assert solve(problem, IWP(1), 1e-3).mean[-1, 0] == pytest.approx(math.exp(-2), rel=1e-2)
