import itertools
import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from filters import Problem
from filters._reference import baselines, solvers
from filters._reference.baselines import BASELINES, measure_baseline
from filters._reference.reference import compute_reference
from filters._reference.scipy_steps import scipy_steps


def scalar(right_side, x0, end):
    return Problem.from_equations(f"x' = {right_side}", {"x": x0}, (0, end))


def measured(problem, solver, rtol=1e-6, max_steps=200_000):
    errors, calls = measure_baseline(problem, solver, rtol, np.array([1e-9]), max_steps, compute_reference(problem))
    return errors.final_error.item(), calls


@pytest.mark.parametrize(
    ("problem", "solver"),
    [
        (scalar("500*cos(500*t)*exp(-t^2)", 1, 1e5), "RK45"),
        (scalar("-2000*(x - cos(t))", 1, 3), "RK23"),
        (scalar("-3000*(x - cos(t))", 1, 3), "DOP853"),
        (scalar("-x", 1, 3), "BDF"),
    ],
)
def test_a_baseline_gets_exactly_its_max_steps(problem, solver, monkeypatch):
    theirs = solve_ivp(problem._field.function(), problem.t_span, problem.x0, solver, rtol=1e-6, atol=1e-9)
    monkeypatch.setattr(type(problem._field), "landmarks", lambda *_: [])  # one stretch, as SciPy has it
    assert np.isfinite(measured(problem, solver, max_steps=len(theirs.t) - 1)).all()
    assert np.isnan(measured(problem, solver, max_steps=len(theirs.t) - 2)).all()


def test_scipy_is_spared_what_the_compiled_method_cannot_finish(monkeypatch):
    calls, f = itertools.count(), baselines._Baseline.f
    monkeypatch.setattr(baselines._Baseline, "f", lambda *arguments: (next(calls), f(*arguments))[1])
    assert np.isnan(measured(scalar("-1e7*(x - cos(t))", 1, 10), "RK45")).all()
    assert 0 < next(calls) < 10_000


@pytest.mark.parametrize("solver", BASELINES)
@pytest.mark.parametrize(
    "dose",
    ["100*(60 < t < 60.01)", "100*exp(-((t - 61.7)/0.01)^2)", "max(6e6*(t - 60)*(60.01 - t), 0)"],
)
def test_a_baseline_passes_over_no_dose_that_the_filter_is_told_of(solver, dose):
    assert measured(scalar(dose, 1, 100), solver)[0] < 1e-3


@pytest.mark.parametrize("solver", ["RK45", "DOP853"])
def test_a_switch_costs_what_a_restart_does(solver):
    before = solve_ivp(lambda t, x: 1 - x, (0, 1), [0.5], solver, rtol=1e-6, atol=1e-9)
    after = solve_ivp(lambda t, x: -x, (1, 5), before.y[:, -1], solver, rtol=1e-6, atol=1e-9)
    assert measured(scalar("(t <= 1) - x", 0.5, 5), solver)[1] == before.nfev + after.nfev


def test_the_warning_filters_stay_as_they_are_and_nothing_warns(monkeypatch):
    monkeypatch.setattr(solvers, "_cyrk", lambda: None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        filters = list(warnings.filters)
        for solver in ("DOP853", "LSODA"):
            assert measured(scalar("-x", 1, 1), solver, rtol=1e-15)[0] < 1e-7
        assert (warnings.filters, caught) == (filters, [])


def test_lsoda_fails_in_silence():
    arguments = {"rtol": 1e-6, "atol": 0}  # which leaves a state of 0 no tolerance
    with pytest.warns(UserWarning, match="lsoda"):
        solve_ivp(lambda t, x: 1 - x, (0, 1), [0.0], "LSODA", **arguments)
    with warnings.catch_warnings(action="error"):
        assert not list(scipy_steps("LSODA", lambda t, x: 1 - x, 0, np.zeros(1), 1, **arguments))
