"""What long steps would pass over or damp, and what short ones would stall on."""

import math

import numpy as np
import pytest
from fields import in_python
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm

from filters import IWP, Problem, problems, solve

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
METHODS = ["ek0", "ek1", "ek1_block"]


def text(equations, end, events=None, t0=0, **start):
    return Problem.from_equations(equations, start, (t0, t0 + end), events=events)


def each(problem, q=5, **options):
    return solve(problem, IWP(q), **{"rtol": 1e-7, "method": "ek1", "calibration": "componentwise"} | options)


SUMMER = 2 * (math.sqrt(1 - 0.98**2) - 0.98 * math.acos(0.98))  # the integral of max(0, sin t − 0.98) over a period


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "equations",
    [
        "x' = max(0, 9*x*(sin(t) - 0.98)); c' = 0",
        "x' = -min(0, 9*(0.98*x - x*cos(t - 2))); c' = 0",
        "x' = where(x*sin(t) > 0.98*x, 9*x*(sin(t) - 0.98), 0); c' = 0",
        "x' = 9*max(0, 0.6*x*sin(t) - 0.8*x*cos(t) - 0.98*x); c' = 0",
        "x' = 9*max(0, x*(sin(c) - 0.98)); c' = 1",
        "x' = 9*x*max(0, sin(t) - c); c' = 0",
    ],
)
def test_a_season_behind_a_switch_in_t_and_x(equations, method):
    post = each(text(equations, 40 * math.pi, x=1, c=0.98), method=method)
    assert_allclose(post.mean[-1, 0], math.exp(20 * 9 * SUMMER), rtol=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("equations", "events"),
    [
        ("x' = where(y*(t - 40) > 0 and y*(t - 41) < 0, 1, 0); y' = -y/99; due' = 0", None),
        ("x' = where(due < t < due + 0.1, 10, 0); y' = -y/99; due' = 0", [{"at": 10, "set": {"due": "t + y"}}]),
    ],
)
def test_a_window_between_two_comparisons_in_t_and_x(equations, events, method):
    post = each(text(equations, 100, events, x=0, y=30, due=-9), q=4, method=method)
    assert_allclose(post.mean[-1, 0], 1, rtol=1e-5)


def test_a_season_whose_threshold_is_the_solution():
    problem = text("x' = max(0, sin(t) - x)", 60 * math.pi, x=0.97)
    true = solve_ivp(lambda t, x: np.maximum(0, np.sin(t) - x), problem.t_span, [0.97], max_step=0.01, rtol=1e-9)
    assert_allclose(each(problem).mean[-1], true.y[:, -1], rtol=1e-5)


HOPF = "u' = m*(u - 1) - 6*(v - 2) - (u - 1)^3; v' = 6*(u - 1) + m*(v - 2); m = (t - 30)/15"
RING = "a' = -a - g*c; b' = a - b; c' = b - c; g = where(t < 150, 1, 20)"


@pytest.mark.parametrize("method", ["ek1", "ek1_block"])
@pytest.mark.parametrize(
    "problem",
    [
        text("x' = y; y' = -36*x + 0.4*(t - 20)*y", 44, x=1, y=0),
        Problem.from_equations("x'' = -100*x + 0.4*(t - 20)*x'", {"x": 1, "x'": 0}, (0, 44)),
        text("x' = y; y' = -400*x + k*y; k' = 0", 40, [{"at": 20, "set": {"k": 3}}], x=1, y=0, k=-3),
        text(RING, 600, a=1, b=0, c=0),
        text("x' = y; y' = -2500*x + where(51 < t < 54, 34, -2)*y", 100, x=1, y=0),
    ],
)
def test_an_oscillation_that_should_come_back_is_warned_of(problem, method):
    with pytest.warns(UserWarning, match="atol=1e-100"):
        each(problem, method=method, rtol=1e-6)


@pytest.mark.parametrize(("method", "warning"), [("ek1", "deviation of [uv] would grow"), ("ek1_block", "differs")])
def test_and_so_is_one_about_a_state_of_rest_that_is_not_zero(method, warning):
    with pytest.warns(UserWarning, match=warning):
        each(text(HOPF, 70, u=1.5, v=2), method=method, rtol=1e-6, calibration="checked")


def test_in_a_batch_the_warning_names_the_member():
    problem = Problem.from_equations("x' = y; y' = -36*x + 0.4*(t - T)*y", {"x": 1, "y": 0}, (0, 44), {"T": 20})
    with pytest.warns(UserWarning, match="in member 9 is unstable"):
        each(problem, params={"T": [50] * 9 + [20]}, rtol=1e-6, times=[44])


@pytest.mark.parametrize("name", ["oregonator", "relaxation", "robertson", "hires"])
@pytest.mark.parametrize("method", ["ek1", "ek1_block"])
def test_a_stiff_problem_at_a_loose_tolerance_is_no_cause_for_a_warning(name, method):
    assert not each(problems.get(name), method=method, rtol=1e-3).diverged


def test_a_population_that_has_not_arrived_is_no_cause_for_a_warning():
    post = each(text("n' = 5*n*(1 - n); y' = n - y", 200, [{"at": 190, "set": {"n": 0.01}}], n=0, y=0))
    assert_allclose(post.mean[-1, 0], 1, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("calibration", ["dynamic", "checked"])
@pytest.mark.parametrize("power", [0.7, 1.5, 3.3])
def test_a_fractional_power_of_an_amount_that_vanishes(method, calibration, power):
    problem = text(f"a' = 1 + c^{power}; c' = -60*c", 20, [{"at": 9, "set": {"c": "c + 1"}}], a=0, c=1)
    post = each(problem, q=4, method=method, calibration=calibration, rtol=1e-8)
    assert_allclose(post.mean[-1, 0], 20 + 2 / (60 * power), rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_tank_runs_dry(method):
    post = each(text("h' = -sqrt(h); out' = sqrt(h)", 5, h=1, out=0), q=4, method=method)
    assert_allclose(post.mean[:, 0], np.maximum(1 - post.t / 2, 0) ** 2, atol=1e-6)


def test_a_function_in_python_may_take_such_a_power_too():
    problem = in_python(lambda t, x: [math.pow(x[1], 1.5), -60 * x[1]], [1, 1], (0, 20))
    assert_allclose(each(problem, q=4).mean[-1, 0], 1 + 1 / 90, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("slope", [1, 1e-3])
def test_an_amount_that_really_turns_negative_is_reported(method, slope):
    with pytest.warns(UserWarning, match=r"gave up at t = (1|0\.9999\d*|1\.0000\d*) .* c reaches 0"):
        assert each(text(f"a' = c^1.5; c' = -{slope}", 2, a=1, c=slope), method=method).gave_up


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("length", [2, 5, 8])
@pytest.mark.parametrize("centre", [18, 24])
def test_a_dose_after_the_far_tail_of_a_pulse(method, length, centre):
    rates = np.eye(length, k=-1) - np.diag(np.linspace(2, 0.2, length))
    equations = [f"x0' = exp(-(t - {centre})^2) - 2*x0"]
    equations += [f"x{i}' = x{i - 1} + {rates[i, i]}*x{i}" for i in range(1, length)]
    problem = text(equations, 30, [{"at": 6, "set": {"x0": "x0 + 0.5"}}], **{f"x{i}": 0 for i in range(length)})
    pulse = quad(lambda s: expm(rates * (30 - s))[-1, 0] * math.exp(-((s - centre) ** 2)), 10, 30, epsabs=1e-13)[0]
    post = each(problem, method=method, calibration="checked", smooth=True, times=[30])
    assert_allclose(post.mean[0, -1], pulse + 0.5 * expm(rates * 24)[-1, 0], rtol=1e-5)


@pytest.mark.parametrize("method", ["ek1", "ek1_block"])
@pytest.mark.parametrize("rtol", [1e-6, 1e-9])
def test_terms_that_cancel_at_the_start_do_not_stall_it(method, rtol):
    equations = "c' = 1; s' = -300*(s - 50); x' = 700*(1 - (7*exp(-c/7) - 0.3*exp(-c/0.3))/6.7)*s/(s + 3); y' = x"
    post = each(text(equations, 3, c=0, s=90, x=0, y=0), method=method, rtol=rtol, max_steps=10_000)

    def rate(t):
        s = 50 + 40 * math.exp(-300 * t)
        return 700 * (1 - (7 * math.exp(-t / 7) - 0.3 * math.exp(-t / 0.3)) / 6.7) * s / (s + 3)

    assert_allclose(post.mean[-1, 2], quad(rate, 0, 3, points=[0.01, 0.1], epsrel=1e-12)[0], rtol=30 * rtol)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("calibration", ["dynamic", "checked"])
@pytest.mark.parametrize(
    ("equations", "events", "total"),
    [
        ("x' = where(y < 0.5, 1, 0); y' = -y", None, 10 - math.log(2)),
        ("x' = where(y < 0.5, t - 1.7e9, 0); y' = -y", None, (100 - math.log(2) ** 2) / 2),
        ("x' = where(8 < y < 9, 3, 0); y' = 1", None, 3),
        ("x' = where(2 < t - y < 3, 3, 0); y' = 0", [{"at": 1.7e9 + 4, "set": {"y": "t"}}], 3),
    ],
)
def test_a_jump_in_x_when_time_is_in_unix_seconds(equations, events, total, method, calibration):
    post = each(text(equations, 10, events, t0=1.7e9, x=0, y=1), q=4, method=method, calibration=calibration)
    assert_allclose(post.mean[-1, 0], total, rtol=1e-5)


@pytest.mark.parametrize("method", ["ek1", "ek1_block"])
@pytest.mark.parametrize("t0", [0, 1.7e9])
def test_but_a_pole_in_x_is_not_passed(t0, method):
    with pytest.warns(UserWarning, match="gave up"):
        assert each(text("x' = 1/(2 - x)^2", 3, t0=t0, x=1), method=method, rtol=1e-6).gave_up


@pytest.mark.parametrize("method", ["ek1", "ek1_block"])
def test_terms_may_cancel_while_all_components_are_next_to_zero(method):
    post = each(text("a' = 1 - cos(t); b' = exp(a) - 1 - a", 3, a=0, b=0), method=method, rtol=1e-8, max_steps=20_000)
    true = quad(lambda t: math.expm1(t - math.sin(t)) - t + math.sin(t), 0, 3, epsrel=1e-12)[0]
    assert_allclose(post.mean[-1, 1], true, rtol=1e-7)
