"""After a switch. That the posterior there is the textbook's is in test_every_path.py."""

import numpy as np
import pytest
import sympy
import textbook
from numpy.testing import assert_allclose

from filters import IOUP, IWP, Problem, solve

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def text(equations, end, **start):
    return Problem.from_equations(equations, start, (0, end))


@pytest.mark.parametrize("calibration", ["none", "mle", "dynamic", "componentwise"])
def test_a_step_input_leaves_no_bias_and_costs_few_steps(calibration):
    post = solve(text("x' = 2*(t < 1.5) - x/5", 12, x=0), IWP(5), rtol=1e-6, method="ek1", calibration=calibration)
    assert abs(post.mean[-1, 0] + 10 * np.expm1(-0.3) * np.exp(-2.1)) < 3 * post.std[-1, 0]
    assert post.n_steps + post.n_rejected < 60


@pytest.mark.parametrize("method", ["ek0", "ek1", "ek1_diagonal"])
def test_the_std_carries_over(method):
    def solved(end):
        return solve(text("x' = sin(5*t)*(t < 4) - x/100", end, x=1), IWP(3), rtol=1e-4, method=method)

    post = solved(8)
    after = post.std[post.t > 4 - 1e-9, 0]
    assert_allclose(after, post.std[-len(after) - 1, 0], rtol=0.15)


@pytest.mark.parametrize("rtol", [1e-4, 1e-7])
def test_a_jump_in_a_force_meets_the_tolerance(rtol):
    problem = Problem.from_equations("x'' = -4*x + 4*(t > 3)", {"x": 1, "x'": 0}, (0, 12))
    post = solve(problem, IWP(5), rtol=rtol, method="ek1")
    exact = np.cos(2 * post.t) + (post.t > 3) * (1 - np.cos(2 * post.t - 6))
    assert_allclose(post.mean[:, 0], exact, rtol=0, atol=30 * rtol)


@pytest.mark.parametrize(
    "side",
    [
        "x*y - t^2/(1 + x^2) + 3*x",
        "exp(-x*t) + sqrt(y) - log(2 + x) + y^x + x^2.5",
        "sin(x*y) - tanh(y - t) + atan2(x, y) + erf(x)",
        "abs(x - 9) + min(x, y) - max(x*t, -y) + mod(3*x, 50)",
    ],
)
def test_the_new_derivatives_are_exact(side):
    post = solve(text(f"x' = where(t > 1, {side}, 0); y' = (t > 1)*x", 1.1, x=0.5, y=2), IWP(5), rtol=1e-4)
    t, x, y = sympy.symbols("t x y")
    plain = "9 - x + x - x*t + 3*x" if "abs" in side else side
    exact = textbook.symbolic_derivatives([sympy.sympify(plain), x], [x, y], t, [0.5, 2], 1, 5)
    assert_allclose(post.derivatives().mean[np.abs(post.t - 1).argmin()].ravel(), np.array(exact, float), rtol=1e-11)


@pytest.mark.parametrize("q", [3, 6])
@pytest.mark.parametrize("calibration", ["dynamic", "componentwise"])
@pytest.mark.parametrize(
    ("equations", "start", "end"),
    [
        ("x' = sqrt(max(t - 5, 0))", {"x": 1}, 1 + 16 / 3),
        ("x' = max(t - 5, 0)^1.5", {"x": 1}, 1 + 64 / 5),
        ("x' = max(y, 0)^0.5; y' = t > 5", {"x": 1, "y": 0}, 1 + 16 / 3),
        ("x' = y > 0; y' = t > 5", {"x": 1, "y": 0}, 5),
        ("x' = -1e12*(x - (t > 5)) + 1e12", {"x": 1}, 2),
    ],
)
def test_a_switch_after_which_derivatives_are_lacking_or_huge(equations, start, end, calibration, q):
    post = solve(text(equations, 9, **start), IWP(q), rtol=1e-6, method="ek1", calibration=calibration)
    assert post.mean[-1, 0] == pytest.approx(end, rel=1e-5)


def test_a_long_train_of_pulses():
    post = solve(text("x' = mod(t, 1) < 0.25", 2000, x=1), IOUP(3, -0.1), rtol=1e-3, times=[2000])
    assert post.mean.item() == pytest.approx(501, rel=1e-9)


@pytest.mark.parametrize("steps", [{"rtol": 1e-8}, {"h": 0.25 / 2999}])
def test_times_near_a_large_start_get_their_own_values(steps):
    t0, w = 1.7e9, 300
    times = t0 + np.random.default_rng(0).uniform(0, 0.25, 3000)
    problem = Problem(lambda t, x: [w * x[1], -w * x[0]], [1, 0], (t0, t0 + 0.25))
    post = solve(problem, IWP(5), method="ek1", smooth=True, **steps)
    times = np.setdiff1d([*times, *np.nextafter(post.t[1:], 0), *np.nextafter(post.t[:-1], np.inf)], post.t)
    assert_allclose(post.at(times).mean[:, 0], np.cos(w * (times - t0)), rtol=0, atol=1e-6)
