"""A component that f never moves stays exactly as it was set."""

import numpy as np
import pytest
from fields import in_python
from numpy.testing import assert_allclose, assert_array_equal

from filters import IOUP, IWP, Matern, Problem, solve

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
VALVE = [{"at": 2, "set": {"open": 1}}, {"at": 3, "set": {"b": "b + open/2"}}, {"at": 5.5, "set": {"open": 0}}]
TANK = Problem.from_equations(
    "a' = where(open == 1, 2, 0); b' = open*cos(t) - a*b; open' = 0", {"a": 0, "b": 1, "open": 0}, (0, 8), events=VALVE
)


def is_open(t):
    return 1.0 * ((t >= 2) & (t < 5.5))


@pytest.mark.parametrize("method", ["ek0", "ek1", "ek1_diagonal", "ek1_block"])
@pytest.mark.parametrize("calibration", ["dynamic", "checked"])
@pytest.mark.parametrize(("prior", "smooth"), [(IWP(4), False), (Matern(4, -0.5), False), (Matern(4, -0.5), True)])
def test_a_flag_is_exact_on_the_steps_and_between_them(method, calibration, prior, smooth):
    post = solve(TANK, prior, rtol=1e-7, method=method, calibration=calibration, smooth=smooth)
    for found in (post, post.at(np.linspace(0, 8, 50))):
        assert_array_equal(found.mean[:, 2], is_open(found.t))
    assert_allclose(post.mean[-1, 0], 7, rtol=1e-6)


@pytest.mark.parametrize("rate", ["jacobian", [[0, 0, 1], [-1, -1, 1], [0.5, 0.5, 0]]])
def test_a_rate_matrix_does_not_move_a_flag(rate):
    post = solve(TANK, IOUP(3, rate=rate), rtol=1e-5, method="ek1")
    assert_array_equal(post.mean[:, 2], is_open(post.t))


def test_a_flag_of_a_function_that_runs_in_python():
    def f(t, x):
        return [2.0 * (x[2] == 1), x[2] * np.cos(t) - x[0] * x[1], 0]

    problem = in_python(f, [0, 1, 0], (0, 8), components=["a", "b", "open"], events=VALVE)
    post = solve(problem, IWP(4), rtol=1e-7, method="ek1", calibration="componentwise")
    assert_array_equal(post.mean[:, 2], is_open(post.t))
    assert_allclose(post.mean[-1, 0], 7, rtol=1e-6)


@pytest.mark.parametrize("method", ["ek1", "ek1_block"])
@pytest.mark.parametrize("calibration", ["mle", "dynamic", "componentwise"])
def test_with_equal_steps_a_constant_and_a_species_that_nothing_makes_stay(method, calibration):
    equations = "x' = y + b; y' = -w^2*x; w' = 0; b' = k*x - b*y"
    problem = Problem.from_equations(equations, {"x": 1, "y": 0, "w": 3, "b": 0}, (0, 4), {"k": 0})
    options = {"h": 0.02, "method": method, "calibration": calibration}
    family = solve(problem, IWP(3), params={"k": [0, 0.1]}, **options)
    assert (family.mean[0, :, 2:] == [3, 0]).all()
    assert_allclose(family.mean[0, :, 0], np.cos(3 * family.t), atol=1e-4)
    for member, k in enumerate([0, 0.1]):
        assert_array_equal(family.mean[member], solve(problem, IWP(3), params={"k": k}, **options).mean)


def test_a_value_that_an_event_takes_from_the_solution_is_held_with_its_error():
    events = [{"at": 1, "set": {"level": "x"}}]
    problem = Problem.from_equations("x' = level - 2*x; level' = 0", {"x": 1, "level": 0}, (0, 4), events=events)
    post = solve(problem, IWP(3), rtol=1e-4, method="ek1", calibration="componentwise")
    later = post.t >= 1
    assert (post.mean[later, 1] == post.mean[later, 0][0]).all()
    assert (post.std[later, 1] >= 0.999 * post.std[later, 0][0]).all()


@pytest.mark.parametrize("method", ["ek1", "ek1_block"])
def test_the_logarithm_of_the_time_since_a_dose(method):
    events = [{"at": [0, 10, 20], "set": {"last": "t"}}]
    equations = "x' = exp(2*log(t - last) - 4*(t - last)); last' = 0"
    problem = Problem.from_equations(equations, {"x": 0, "last": 0}, (0, 30), events=events)
    with pytest.warns(UserWarning, match="x'' has no finite value at the start"):
        post = solve(problem, IWP(4), rtol=1e-7, method=method, calibration="checked")
    assert_allclose(post.mean[-1, 0], 3 * 2 / 4**3, rtol=1e-6)
