"""A noise scale and an atol for each component. That the posterior is the textbook's is in test_every_path.py."""

from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import poisson

from filters import IOUP, IWP, Matern, Problem, problems, solve

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def text(equations, end, **start):
    return Problem.from_equations(equations, start, (0, end))


def each(problem, q=5, **options):
    return solve(problem, IWP(q), **{"rtol": 1e-6, "method": "ek1", "calibration": "componentwise"} | options)


@pytest.mark.parametrize(
    ("name", "most"), [("robertson", 1300), ("oregonator", 2400), ("relaxation", 2400), ("pollution", 900)]
)
def test_stiff_problems_take_few_steps_and_every_component_is_right(name, most):
    problem = problems.get(name)
    post = each(problem)
    assert post.n_steps + post.n_rejected < most
    f, ranges = problem._field.function(), np.ptp(post.mean, axis=0)
    exact = solve_ivp(f, problem.t_span, problem.x0, "LSODA", post.t, rtol=1e-11, atol=1e-14 * ranges).y.T
    assert np.average(((post.mean - exact) / ranges)[1:] ** 2, axis=0, weights=np.diff(post.t)).max() < 1e-5**2


@pytest.mark.parametrize("method", ["ek0", "ek1", "ek1_diagonal"])
@pytest.mark.parametrize("steps", [{"rtol": 1e-5}, {"h": 0.05}])
@pytest.mark.parametrize("kind", ["iwp", "matern", "rate", "jacobian"])
@pytest.mark.parametrize("start", [0.5, 0])
def test_units_change_no_bit(method, steps, kind, start):
    def solved(unit):
        problem = text(f"x' = (t > 2) + cos(t) - x*y/{unit}; y' = {unit}*x - 2*y", 5, x=1, y=start * unit)
        rate = {"rate": [[-0.5, -1 / unit], [unit, -2]], "jacobian": "jacobian"}.get(kind)
        prior = IOUP(3, rate=rate) if rate else IWP(3) if kind == "iwp" else Matern(3, -1)
        with pytest.warns(UserWarning, match="a kink at t = 2") if "h" in steps else nullcontext():
            post = solve(problem, prior, method=method, calibration="componentwise", smooth=True, **steps)
        return post.t, post.mean / [1, unit], post.std / [1, unit]

    for found, expected in zip(solved(2.0**-70), solved(1), strict=True):
        assert_array_equal(found, expected)


def test_the_unit_of_time_changes_no_step():
    hours, seconds = (each(text(f"a' = -a*b/{s}; b' = (a - 9*b)/{s}", 8 * s, a=3, b=0)) for s in (1, 4096))
    assert_array_equal(hours.t * 4096, seconds.t)


def test_components_that_start_at_zero_find_their_own_size():
    rates = np.array([[-1e-2, 1, 0, 0], [1e-2, -1.0001, 0, 0], [1e-24, 0, -1e7, 0], [0, 0, 1e-9, -1e-3]])
    post = each(Problem(lambda t, x: rates @ x, [1e12, 0, 0, 0], (0, 1e4)), max_steps=1500)
    exact = solve_ivp(lambda t, x: rates @ x, (0, 1e4), post.mean[0], "Radau", jac=rates, rtol=1e-10, atol=1e-45)
    assert_allclose(post.mean[-1], exact.y[:, -1], rtol=1e-6)


@pytest.mark.parametrize("prior", [IWP(3), IOUP(3, -1)])
def test_what_cannot_move_stays(prior):
    equations = "x' = y + b*c; y' = -w^2*x; w' = 0; b' = k*x - b*y; c' = sqrt(b^2) - c/(1 + x^2)"
    problem = Problem.from_equations(equations, {"x": 1, "y": 0, "w": 2, "b": 0, "c": 0}, (0, 30), {"k": 0})
    post = solve(problem, prior, rtol=1e-3, method="ek1", calibration="componentwise")
    assert_allclose(post.mean[:, 2:] - [2, 0, 0], 0, atol=1e-15)
    assert np.isfinite(post.log_likelihood)


@pytest.mark.parametrize(
    ("equations", "start", "resting"),
    [
        ("a' = a*b; b' = -b", {"a": 0, "b": 1}, [True, False]),
        ("a' = b; b' = where(t > 5, 1, 0)", {"a": 0, "b": 0}, [False, False]),
        ("a' = exp(b); b' = b^2.5", {"a": 0, "b": 0}, [False, True]),
        ("a' = b^k; b' = 0", {"a": 0, "b": 0}, [False, True]),
        ("a'' = 0; b'' = k*a", {"a": 0, "a'": 1, "b": 3, "b'": 0}, [False, True]),
        ("a'' = b; b'' = 0", {"a": 0, "a'": 0, "b": 0, "b'": 1}, [False, False]),
    ],
)
def test_which_components_rest(equations, start, resting):
    problem = Problem.from_equations(equations, start, (0, 9), {"k": 0})
    assert problem._field.resting(problem._start, problem._events).tolist() == resting


def test_a_table_may_leave_some_atol_to_the_default():
    problem = text("x' = -x; y' = -30*y", 5, x=1, y=1)
    assert each(problem, atol={"y": 1e-70}).mean[-1, 1] == pytest.approx(np.exp(-150), rel=1e-4, abs=0)
    assert_array_equal(each(problem, atol={"y": 1e-9}).t, each(problem).t)


VIRUS = "I' = where(5 < t < 60, 0, 0.4)*V - I; V' = 50*I - 5*V"
CYCLE = "a' = a*(1 - a - 0.7*b - 1.5*c); b' = b*(1 - b - 0.7*c - 1.5*a); c' = c*(1 - c - 0.7*a - 1.5*b)"


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (text("V' = where(t < 30, -0.9, 0.9)*V", 60, V=1e6), "ek0"),
        (text("V' = 3*(t - 9)*V", 18, V=1), "ek1"),
        (text("V' = where(t < 100, -2, 2)*V", 200, V=1), "ek1"),
        (text(VIRUS, 85, I=1, V=10), "ek1"),
        (text(VIRUS, 85, I=1, V=10), "ek0"),
        (text(CYCLE, 300, a=0.5, b=0.3, c=0.1), "ek1"),
    ],
)
@pytest.mark.parametrize("calibration", ["dynamic", "componentwise"])
def test_regrowth_from_below_atol_is_named_with_a_remedy_that_works(problem, method, calibration):
    with pytest.warns(UserWarning, match="grows by itself from below its atol.*1e-100"):
        each(problem, method=method, calibration=calibration)
    f = problem._field.function()
    logs = solve_ivp(
        lambda t, u: f(t, np.exp(u)) / np.exp(u), problem.t_span, np.log(problem.x0), "DOP853", rtol=1e-12, atol=1e-12
    )
    assert_allclose(each(problem, method=method, atol=1e-100).mean[-1], np.exp(logs.y[:, -1]), rtol=1e-3)


def test_an_oscillation_that_dies_and_comes_back_is_named_too():
    problem = text("x' = y; y' = -25*x + (t - 18)*y/2", 36, x=1, y=0)
    with pytest.warns(UserWarning, match="grows by itself from below its atol"):
        each(problem, q=4, method="ek0")
    true = solve_ivp(problem._field.function(), (0, 36), [1, 0], "DOP853", rtol=1e-11, atol=1e-100).y[:, -1]
    assert_allclose(each(problem, q=4, method="ek0", atol=1e-100).mean[-1], true, rtol=1e-3)


@pytest.mark.parametrize("method", ["ek0", "ek1", "ek1_block"])
@pytest.mark.parametrize("steps", [{}, {"atol": 1e-300}, {"rtol": None, "h": 0.02}])
def test_a_pulse_whose_tail_is_too_small_to_square_is_followed(method, steps):
    post = each(text("x' = exp(-(t - 22)^2); y' = -y/9", 40, x=0, y=1), q=4, method=method, **steps)
    assert_allclose(post.mean[-1], [np.sqrt(np.pi), np.exp(-40 / 9)], rtol=1e-5)


@pytest.mark.parametrize("method", ["ek0", "ek1", "ek1_block"])
@pytest.mark.parametrize("start", [0, 1e-14])
def test_a_threshold_wakes_a_component_at_zero(method, start):
    post = each(
        text("x' = where(y > 2, 1, 0); y' = y", 2, x=start, y=1), q=4, rtol=1e-8, method=method, calibration="checked"
    )
    assert_allclose(post.mean[-1], [2 - np.log(2), np.exp(2)], rtol=1e-7)


@pytest.mark.parametrize("method", ["ek1", "ek1_block"])
@pytest.mark.parametrize("above", [2, 4])
@pytest.mark.parametrize(
    ("equations", "start", "driver"),
    [
        ("a' = 1e-9 - a; b' = 1e15*max(a - 9e-10, 0) - b; c' = 1e3*b - c", {"a": 0, "b": 0, "c": 0}, (1e-9, 0)),
        ("a' = 1e-9 - a; b' = where(t > 1, 1e15*a, 0) - b", {"a": 0, "b": 0}, (1e-9, 0)),
        ("a' = 301 - a; b' = max(a - 300.9, 0) - b; c' = b - c", {"a": 300, "b": 1e-14, "c": 0}, (301, 300)),
        ("a'' = -a'; b'' = max(a - 0.5, 0) - 4*b", {"a": 0, "a'": 1, "b": 0, "b'": 0}, (1, 0)),
    ],
)
def test_a_component_that_wakes_does_not_move_the_one_that_drives_it(equations, start, driver, method, above):
    problem, (end, first) = text(equations, 8, **start), driver
    post = each(problem, q=above + problem.order, method=method)
    assert_allclose(post.mean[:, 0], end + (first - end) * np.exp(-post.t), rtol=0, atol=3e-5 * (end - first))


def test_a_tiny_dose_beside_a_huge_component_is_right_or_named():
    problem = text("a' = -a/5; b' = -b/2", 9, a=1e23, b=0).replace(events=[{"at": 7, "set": {"b": 1e-9}}])
    with pytest.warns(UserWarning, match="b stays below"):
        each(problem)
    assert_allclose(each(problem, atol={"b": 1e-18}).mean[-1, 1], 1e-9 / np.e, rtol=1e-5)


@pytest.mark.parametrize(
    "problem",
    [
        text("x' = -x", 300, x=1).replace(events=[{"at": [100, 200], "set": {"x": "x + 1"}}]),
        text("x' = y; y' = -9*x - y/2 + where(t > 150, sin(3*t), 0)", 200, x=1, y=0),
        text("g' = where(mod(t, 300) < 1, 50, 0) - g; c' = g - 0.3*c", 1000, g=0, c=0),
        text("g' = exp(-((t - 200)/3)^2) - g; c' = 40*g - 9*c", 300, g=1, c=1),
        text("x' = y; y' = -9*x - y", 300, x=1, y=0),
        Problem.from_equations("x'' = -9*x - x'/2", {"x": 1, "x'": 0}, (0, 300)),
    ],
)
@pytest.mark.parametrize("method", ["ek0", "ek1"])
def test_what_dies_out_or_is_fed_again_is_no_cause_for_a_warning(problem, method):
    assert not each(problem, q=4, method=method).diverged


@pytest.mark.parametrize("d", [2, 30])
def test_mixed_units_are_named_under_one_scale_and_cured_under_many(d):
    rates = -np.eye(d)
    rates[-1, -1], rates[-1, 0] = -7, 1e-12
    problem = Problem(lambda t, x: rates @ x, np.r_[np.ones(d - 1), 0], (0, 3))
    with pytest.warns(UserWarning, match=f"x{d - 1} stays below.*calibration='componentwise'"):
        solve(problem, IWP(4), rtol=1e-6)
    assert_allclose(each(problem, q=4, method="ek0").mean[-1], expm(3 * rates) @ problem.x0, rtol=1e-5)


def test_a_tiny_component_that_shows_no_size_at_the_start_is_named():
    problem = text("a' = -a; b' = 1e-25*(t > 1)*cos(9*t)", 3, a=1, b=0)
    with pytest.warns(UserWarning, match="b stays below.*Give atol for it"):
        each(problem)
    assert each(problem, atol={"b": 1e-35}).mean[-1, 1] == pytest.approx(1e-25 * (np.sin(27) - np.sin(9)) / 9, 1e-5, 0)


@pytest.mark.parametrize("method", ["ek1", "ek1_block"])
@pytest.mark.parametrize(("d", "q", "backwards"), [(6, 3, False), (12, 3, True), (30, 4, False)])
def test_equal_steps_follow_a_chain_whose_end_has_not_begun_to_move(method, d, q, backwards):
    turn = slice(None, None, -1 if backwards else 1)
    equations = ["x0' = -x0", *(f"x{i}' = x{i - 1} - x{i}" for i in range(1, d))]
    problem = Problem.from_equations(equations[turn], {f"x{i}": int(i == 0) for i in range(d)}, (0, 40))
    post = solve(problem, IWP(q), h=0.05, method=method, calibration="componentwise")
    assert np.abs(post.mean[:, turn] - poisson.pmf(np.arange(d), post.t[:, None])).max() < 10 * 0.05 ** (q + 1)


@pytest.mark.parametrize("method", ["ek0", "ek1", "ek1_block"])
@pytest.mark.parametrize("rest", [0, 0.3])
def test_with_equal_steps_a_component_that_wakes_harms_no_other(method, rest):
    equations = ["x' = -x", f"y' = max(t - 1, 0)^2 + {rest} - y", "z' = y - z"]
    problem = Problem.from_equations(equations, {"x": 1, "y": rest, "z": rest}, (0, 5))
    with pytest.warns(UserWarning, match="a kink at t = 1"):
        post = solve(problem, IWP(4), h=0.02, method=method, calibration="componentwise")
    s = np.maximum(post.t - 1, 0)
    y, z = s**2 - 2 * s + 2 - 2 * np.exp(-s), s**2 - 4 * s + 6 - (6 + 2 * s) * np.exp(-s)
    assert np.abs(post.mean[:, 0] - np.exp(-post.t)).max() < 1e-8
    assert np.abs(post.mean[:, 1:] - rest - np.c_[y, z]).max() < 1e-4


def test_a_dose_within_one_equal_step_is_warned_of():
    problem = Problem.from_equations("x' = 100*(1.01 < t < 1.04) - x", {"x": 1}, (0, 2))
    with pytest.warns(UserWarning, match="jump or a kink at t = 1.01.* Give rtol"):
        solve(problem, IWP(4), h=0.1, method="ek1", calibration="checked")
