"""Error bars that are fitted to a second solve."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ellipj

from filters import IOUP, IWP, Matern, Problem, problems, solve

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RIGID_BODY = problems.get("detest_b5")


def rigid_body(t):
    return np.transpose(ellipj(t, 0.51)[:3])


@pytest.mark.parametrize("method", ["ek0", "ek1", "ek1_diagonal", "ek1_block"])
@pytest.mark.parametrize("steps", [{"rtol": 1e-5}, {"h": 0.05}])
@pytest.mark.parametrize(("prior", "smooth"), [(IWP(3), False), (IOUP(4, -0.3), True), (Matern(3, -0.2), False)])
def test_the_bars_match_the_true_error_and_the_mean_is_the_componentwise_one(method, steps, prior, smooth):
    options = steps | {"method": method, "smooth": smooth}
    post, plain = (solve(RIGID_BODY, prior, calibration=name, **options) for name in ("checked", "componentwise"))
    assert_array_equal(post.mean, plain.mean)
    ratios = (post.mean - rigid_body(post.t))[1:] / post.std[1:]
    assert_allclose(np.sqrt(np.average(ratios**2, axis=0, weights=np.diff(post.t))), 1, rtol=0.4)


@pytest.mark.parametrize("steps", [{"rtol": 1e-4}, {"h": 0.2}])
@pytest.mark.parametrize("method", ["ek1", "ek1_block"])
def test_all_of_the_posterior_has_one_scale(steps, method):
    options = steps | {"method": method, "smooth": True, "calibration": "checked"}
    post = solve(RIGID_BODY, IWP(3), **options)
    assert_allclose(post.derivatives().std[:, 0], post.std, rtol=1e-12)
    assert_allclose(np.diagonal(post.covariance(), axis1=1, axis2=2)[:, :3], post.std**2, rtol=1e-12)
    assert_allclose(post.sample(4000)[:, 1:].std(axis=0), post.std[1:], rtol=0.06)
    times = [post.t[3], 7.77, 20]
    thinned = solve(RIGID_BODY, IWP(3), times=times, **options)
    assert_array_equal(thinned.std, post.at(times).std)
    assert_array_equal(thinned.std[[0, 2]], post.std[[3, -1]])


def test_what_is_solved_exactly_gets_bars_of_rounding():
    problem = Problem.from_equations("x' = -x; c' = 0; s' = 2*t; z' = 0", {"x": 1, "c": 3, "s": 0, "z": 0}, (0, 4))
    post = solve(problem, IWP(3), rtol=1e-5, calibration="checked")
    assert (post.std[:, 1:] < 1e-13).all()
    assert np.abs(post.mean[-1, 2] - 16) < 3 * post.std[-1, 2]


def test_the_tightest_tolerance_can_be_checked():
    post = solve(RIGID_BODY, IWP(6), rtol=1e-14, method="ek1", calibration="checked", times=[20])
    assert (np.abs(post.mean - rigid_body(20)) < 30 * post.std).all()
    assert post.std.max() < 1e-11


def test_an_uncertain_start_keeps_its_std():
    problem = Problem.from_equations("x' = cos(t)", {"x": 0}, (0, 5), x0_std=0.1)
    assert_allclose(solve(problem, IWP(3), rtol=1e-6, calibration="checked").std, 0.1, rtol=1e-6)


@pytest.mark.parametrize("steps", [{"rtol": 1e-4}, {"h": 0.01}])
def test_solves_that_part_are_warned_of(steps):
    equations = "a' = -a; x' = 10*(y - x); y' = x*(28 - z) - y; z' = x*y - 8*z/3"
    chaos = Problem.from_equations(equations, {"a": 1, "x": 1, "y": 1, "z": 20}, (0, 40))
    with pytest.warns(UserWarning, match="differs by more than 1% of the range of [xyz]"):
        solve(chaos, IWP(3), method="ek1", calibration="checked", **steps)


def test_a_second_solve_that_fails_is_warned_of():
    hole = Problem.from_equations("a' = -a; x' = sqrt(abs(t - 0.55) - 0.01)", {"a": 1, "x": 1}, (0, 1))
    with pytest.warns(UserWarning, match="second solve, with halved steps, failed.* in x"):
        post = solve(hole, IWP(2), 0.1, calibration="checked")
    with pytest.warns(UserWarning, match="a kink at t = 0.55"):
        assert_array_equal(post.std, solve(hole, IWP(2), 0.1, calibration="componentwise").std)


@pytest.mark.parametrize("times", [None, [1, 2]])
def test_each_cell_of_a_batch_is_checked_as_it_is_alone(times):
    problem = Problem.from_equations("x' = where(y > 2, 1, 0); y' = y", {"x": 0, "y": 1}, (0, 2))
    thetas, options = np.linspace(-2, 0, 10), {"rtol": 1e-6, "calibration": "checked", "times": times}
    batch = solve(problem, IOUP(4, thetas), **options)
    for cell in (0, 9):
        alone = solve(problem, IOUP(4, thetas[cell]), **options)
        assert_array_equal(batch.std[cell, : len(alone.t)], alone.std)


@pytest.mark.parametrize(("h", "parts"), [(0.2, True), (0.1, False)])
def test_the_warning_begins_at_a_hundredth_of_a_range(h, parts):
    with warnings.catch_warnings(record=True, action="always") as said:
        post = solve(RIGID_BODY, IWP(2), h, calibration="checked")
    share = (np.abs(post.mean - rigid_body(post.t)) / np.ptp(post.mean, axis=0)).max()
    assert 0.012 < share < 0.1 if parts else 0.001 < share < 0.01
    assert len(said) == parts
