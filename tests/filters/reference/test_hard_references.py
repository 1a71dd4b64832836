"""Pulses that a solver may pass over, components of very different sizes, and the limits on steps and memory."""

import numpy as np
import pytest
from fields import in_python
from scipy.special import erfc

from filters import Problem
from filters._reference import integration, reasons
from filters._reference.integration import integrate
from filters._reference.path import Path, nodes
from filters._reference.reference import compute_reference
from filters._reference.scipy_steps import TIGHTEST_RTOL
from filters._reference.solvers import Request
from filters._reference.system import System

SPAN = (0, 20)
FORMS = {  # in each, x is its start plus the integral of the bump
    "plain": ("x' = {bump}", {"x": 1}),
    "from zero": ("x' = {bump}", {"x": 0}),
    "stiff": ("x' = {bump}; y' = -1e6*(y - x)", {"x": 1, "y": 1}),
    "timed by a state": ("x' = {bump}; y' = y", {"x": 1, "y": 1}),
    "beside a large one": ("x' = {bump}; y' = 1e15*cos(t)", {"x": 0, "y": 1e15}),
}


def assert_has_the_bump(problem, centre, width, height):
    reference = compute_reference(problem)
    times, area = np.r_[np.linspace(*SPAN, 41), centre + width * np.arange(-4, 5)], height * width * np.sqrt(np.pi)
    error = np.abs(reference.at(times)[:, 0] - problem.x0[0] - area / 2 * erfc((centre - times) / width)).max()
    tolerated = 10 * TIGHTEST_RTOL * problem.x0[0]  # in the ten steps or so of the bump's flanks
    assert error < 1e-8 * area + tolerated, (centre, width, height, reference.failure)
    assert error < 3 * reference.error


@pytest.mark.parametrize("form", FORMS)
def test_a_bump_is_found_wherever_it_lies(form):
    (equations, start), random = FORMS[form], np.random.default_rng(0)
    bump = "a*exp(-((log(y) - c)/w)^2)" if form == "timed by a state" else "a*exp(-((t - c)/w)^2)"
    for _ in range(8):
        centre, width, height = random.uniform(1, 19), 10 ** random.uniform(-4, -2), 10 ** random.uniform(-3, 3)
        params = {"c": centre, "w": width, "a": height}
        problem = Problem.from_equations(equations.format(bump=bump), start, SPAN, params)
        assert_has_the_bump(problem, centre, width, height)


def test_a_bump_that_only_the_nudged_solve_passes_over_is_no_sensitivity():
    problem = in_python(lambda t, x: [0.0016 * np.exp(-(((t - 13.58) / 0.00056) ** 2))], [1.0], SPAN)
    assert_has_the_bump(problem, 13.58, 0.00056, 0.0016)


def test_a_tiny_component_is_resolved_in_its_own_units():
    reference = compute_reference(Problem.from_equations("a' = -a/10; b' = 1e-28*cos(90*t)", {"a": 1, "b": 0}, SPAN))
    times = np.linspace(*SPAN, 777)
    assert np.abs(reference.at(times)[:, 1] * 90e28 - np.sin(90 * times)).max() < 1e-9
    assert reference.units[1] == pytest.approx(2e-28 / 90, rel=1e-3, abs=0)


def test_a_component_made_of_rounding_errors_spoils_nothing():
    problem = Problem.from_equations("x' = cos(t); y' = sin(t)^2 + cos(t)^2 - 1", {"x": 0, "y": 0}, (0, 3))
    reference, times = compute_reference(problem), np.linspace(0, 3, 50)
    assert np.abs(reference.at(times)[:, 0] - np.sin(times)).max() < 1e-13
    assert np.isinf(reference.units).tolist() == [False, True]


FREQUENCIES = np.linspace(1, 2, 60)


def springs(end):
    start = np.repeat([1.0, 0.0], 60)
    return Problem(lambda t, x: np.r_[FREQUENCIES * x[60:], -FREQUENCIES * x[:60]], start, (0, end))


@pytest.fixture
def little_memory(monkeypatch):
    """Room for 500 steps of the springs' path."""
    for module in (integration, reasons):
        monkeypatch.setattr(module, "MOST_VALUES", 480_000)


@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize(("end", "accuracy"), [(25, 1e-10), (100, 1e-4)])
def test_a_path_that_would_not_fit_takes_longer_steps_and_owns_up_to_them(end, accuracy):
    reference, times = compute_reference(springs(end)), np.linspace(0, end, 1001)
    error = np.abs(reference.at(times)[:, :60] - np.cos(np.outer(times, FREQUENCIES))).max()
    assert error < reference.error < accuracy
    assert reference.evaluate.coefficients.size <= 480_000


@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize("end", [900, 5000])
def test_a_system_that_is_too_large_is_told_so(end):
    assert "may hold 480,000 numbers, too few for these 120 states" in compute_reference(springs(end)).failure


def test_the_state_can_jump_between_stretches():
    system = System(Problem.from_equations("x' = where(t <= 1, -x, -2*x)", {"x": 1}, (0, 2)))
    request = Request("DOP853", 1e-12, np.array([1e-14]), dense=True)
    stretches = system.stretches(landmarks=True)
    run = integrate(system, stretches, request, between=lambda t, y: y + 1)
    path, after = Path(run.mesh, run.coefficients, nodes("DOP853")), np.exp(-1) + 1
    times = np.array([1 - 1e-12, stretches[0, 0], 2])
    assert path(times)[:, 0] == pytest.approx([after - 1, after, after * np.exp(-2)], rel=1e-10)
    assert run.states[run.mesh == times[1]].item() == pytest.approx(after, rel=1e-10)
