"""Events in the reference and the baselines, against closed forms."""

import numpy as np
import pytest

from filters import Problem
from filters._reference.baselines import BASELINES, measure_baseline
from filters._reference.reference import compute_reference


def dosed(t0=0.0, rate=1.0, **more):
    """One unit at the start, at every tenth, and at the end."""
    events = [{"at": {"from": t0, "to": t0 + 2, "every": 0.1}, "set": {"x": "x + 1"}}]
    return Problem.from_equations("x' = -k*x", {"x": 0}, (t0, t0 + 2), {"k": rate}, events=events, **more)


def doses(problem, t):
    since = t[:, None] - np.r_[problem.t_span[0], problem._timetable.times]
    return (np.exp(-problem.params["k"] * np.abs(since)) * (since >= 0)).sum(axis=1)


@pytest.mark.parametrize(("t0", "rate"), [(0, 1), (1000, 1), (0, 1e5)])
def test_the_reference_jumps_and_has_the_value_after_each_event(t0, rate):
    problem = dosed(t0, rate)
    reference, jumps = compute_reference(problem), problem._timetable.times
    times = np.r_[np.linspace(t0, t0 + 2, 77), jumps, np.nextafter(jumps, 0)]
    assert len(jumps) == 20
    assert np.abs(reference.at(times)[:, 0] - doses(problem, times)).max() < 1e-10
    assert reference.error < 1e-9


def test_a_kick_to_a_velocity_beside_a_switch():
    events = [{"at": 1, "set": {"x'": "x' + 2"}}]
    reference = compute_reference(Problem.from_equations("x'' = t > 1", {"x": 0, "x'": 0}, (0, 3), events=events))
    assert reference.at([1, 2, 3])[:, 0] == pytest.approx([0, 2.5, 6], abs=1e-12)


def test_a_closed_form_is_checked_with_the_events_and_taken_after_them():
    events = [{"at": [0, 1, 2], "set": {"x": "x + 1"}}]
    right = Problem.from_equations("x' = 0", {"x": 0}, (0, 2), events=events, solution="1 + (t > 1) + (t > 2)")
    reference = compute_reference(right)
    assert (reference.method, reference.at([0, 0.9, 1, 2])[:, 0].tolist()) == ("closed form", [1, 1, 2, 3])
    assert "does not solve" in compute_reference(right.replace(solution="1")).failure
    assert right.replace(events=events * 2)._solution is None


def test_an_event_with_no_finite_value_is_named():
    problem = Problem.from_equations("x' = -1", {"x": 1}, (0, 3), events=[{"at": 2, "set": {"x": "log(x)"}}])
    assert compute_reference(problem).failure == "An event at t = 2 sets x to a value that is not finite."


@pytest.mark.parametrize("solver", BASELINES)
def test_baselines_jump_too(solver):
    problem = dosed()
    errors, calls = measure_baseline(problem, solver, 1e-7, np.array([1e-9]), 10_000, compute_reference(problem))
    assert calls > 20
    assert errors.max_error < 1e-4


def test_a_baseline_ends_where_an_event_leaves_the_domain_of_f():
    problem = Problem.from_equations("x' = sqrt(x)", {"x": 1}, (0, 2), events=[{"at": 1, "set": {"x": -1}}])
    assert np.isnan(measure_baseline(problem, "RK45", 1e-3, np.array([1e-6]), 100, compute_reference(dosed()))[1])


@pytest.mark.parametrize("stiffness", [1, 1e5])
def test_a_flag_stays_exact_and_an_amount_may_vanish_under_a_root(stiffness):
    equations = f"x' = where(on == 1, 1, 0); y' = {stiffness}*(on - y); c' = -40*c; z' = c^1.5; on' = 0"
    events = [{"at": 1, "set": {"on": 1}}, {"at": 4, "set": {"on": 0}}]
    problem = Problem.from_equations(equations, {"x": 0, "y": 0, "c": 1, "z": 0, "on": 0}, (0, 9), events=events)
    reference = compute_reference(problem)
    assert reference.failure is None
    assert reference.at([0.5, 2, 9])[:, 4].tolist() == [0, 1, 0]
    np.testing.assert_allclose(reference.at([9])[0, [0, 3]], [3, 1 / 60], rtol=1e-10)
    for solver in ("LSODA", "Radau", "BDF"):
        errors, _ = measure_baseline(problem, solver, 1e-7, np.full(5, 1e-10), 2000, reference)
        assert errors.max_error < 1e-4
