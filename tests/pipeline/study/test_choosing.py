"""A study with no grid."""

import numpy as np
import pytest
from sweeping import NOT_APPLICABLE, odesweep

from filters import Problem
from pipeline import Study, open_results, run

SPRING = {"equations": "x' = y/{unit}; y' = -sin(x)/{unit}", "initial": {"x": 2, "y": 0}}


def spring(unit):
    return SPRING | {"equations": SPRING["equations"].format(unit=unit), "t_span": [0, 30 * unit]}


def test_theta_follows_the_unit_of_time():
    seconds, milliseconds = (Study(problem={"p": spring(unit)}).grid["theta"] for unit in (1, 1000))
    assert min(seconds) <= -1 < -0.1 <= max(seconds)
    np.testing.assert_allclose(milliseconds, np.divide(seconds, 1000))


@pytest.mark.parametrize(
    ("problem", "method"),
    [("hires", ["ek1", "ek1_block"]), ("detest_c4", ["ek0", "ek1_block"]), ("logistic", ["ek0", "ek1"])],
)
def test_the_method_suits_size_and_stiffness(problem, method):
    assert Study(problem=problem).grid["method"] == method


def test_a_stiff_problem_skips_ek0_beside_one_that_takes_it(tmp_path):
    study = Study(problem=["hires", "logistic"], prior="iwp", q=4)
    skipped = (run(study, tmp_path / "a.nc").summary.status == NOT_APPLICABLE).all(["prior", "theta", "q", "rtol"])
    assert skipped.values.tolist() == [[True, False, False], [False, False, True]]


def test_what_was_chosen_is_printed_and_stored_as_if_typed(tmp_path):
    title = 'title = "Cubic"\n'
    table = '[problems.p]\nequations = "x\' = -x^3"\ninitial = { x = 2 }\nt_span = [0, 5]\n'
    (tmp_path / "a.toml").write_text(title + table)
    outcome = odesweep("run", tmp_path / "a.toml", "-o", tmp_path / "a.nc", "--no-report")
    typed = [line for line in (outcome.err + outcome.out).splitlines() if line.startswith("  ") and " = " in line]
    (tmp_path / "b.toml").write_text("\n".join([title, "[grid]", *typed, table]))
    assert len(typed) == 7
    assert '  calibration = "componentwise"' in typed
    assert Study.load(tmp_path / "b.toml") == Study.load(tmp_path / "a.toml") == open_results(tmp_path / "a.nc").study
    assert len((outcome.err + outcome.out).splitlines()) <= 30


def heat(d):
    def f(t, u):
        return np.diff(np.concatenate([[0], u, [0]]), 2) * d**2

    return Problem(f, np.ones(d), (0, 2))


@pytest.mark.parametrize(("d", "orders"), [(30, 4), (101, 3)])
def test_a_large_stiff_problem_keeps_all_priors_with_ek1_block(d, orders):
    grid = Study(problem=heat(d)).grid
    assert (grid["method"], len(grid["prior"]), len(grid["q"])) == ("ek1_block", 4, orders)


def test_giving_rtol_alone_changes_no_other_choice():
    chosen, extended = (Study(problem="hires", **given).grid for given in ({}, {"rtol": [1e-8, 1e-9]}))
    assert extended == chosen | {"rtol": extended["rtol"]}
    assert Study(problem="hires", rtol=1e-3, prior="iwp", q=3).grid["method"] == "ek0"


@pytest.mark.parametrize("rate", [0.02, 0.5, 2])
def test_an_exact_rate_lies_inside_the_thetas(rate):
    own = {"equations": f"x' = 1 - {rate}*x", "initial": {"x": 0}, "t_span": [0, 20]}
    assert -rate in Study(problem={"p": own}).grid["theta"][1:-1]
