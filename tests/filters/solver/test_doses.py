"""Events in the filter. That the posterior across one is the textbook's is in test_every_path.py."""

import numpy as np
import pytest
from fields import in_python
from numpy.testing import assert_allclose

from filters import IWP, Problem, solve

EVENTS = [{"at": {"from": 0, "to": 6, "every": 2}, "set": {"g": "g + 10"}}, {"at": 3, "set": {"c": "c + g", "g": 0}}]


def exact(times):
    def flow(x, dt):
        return np.array([x[0] * np.exp(-2 * dt), (x[1] + 2 * x[0]) * np.exp(-dt) - 2 * x[0] * np.exp(-2 * dt)])

    def at(t):
        x, now = np.zeros(2), 0
        for event in [event for event in (0, 2, 3, 4, 6) if event <= t]:
            x, now = flow(x, event - now), event
            x = np.array([0, x.sum()]) if event == 3 else x + np.array([10, 0])
        return flow(x, t - now)

    return np.array([at(t) for t in times])


@pytest.mark.parametrize("make", [Problem, in_python])
@pytest.mark.parametrize("method", ["ek0", "ek1", "ek1_block"])
@pytest.mark.parametrize("smooth", [False, True])
def test_doses_and_a_transfer(make, method, smooth):
    problem = make(lambda t, x: [-2 * x[0], 2 * x[0] - x[1]], [0, 0], (0, 6), components=["g", "c"], events=EVENTS)
    post = solve(problem, IWP(4), rtol=1e-6, method=method, smooth=smooth, calibration="checked")
    assert {0, 2, 3, 4, 6} <= set(post.t)
    assert_allclose(post.mean, exact(post.t), rtol=0, atol=1e-5)
    times = np.array([0, 1.999, 2, 2.001, 3, 5.5, 6])
    assert_allclose(post.at(times).mean, exact(times), rtol=0, atol=3e-5)
    assert_allclose(post.sample(3) - post.mean, 0, atol=1e-4)


@pytest.mark.parametrize("method", ["ek0", "ek1"])
def test_an_error_goes_where_the_event_takes_it(method):
    events = [{"at": 1, "set": {"b": "3*a", "a": 0}}]
    problem = Problem.from_equations("a' = 0; b' = 0", {"a": 1, "b": 0}, (0, 2), x0_std={"a": 0.1}, events=events)
    post = solve(problem, IWP(2), rtol=1e-3, method=method, times=[0.5, 1, 2])
    assert_allclose(post.std, [[0.1, 0], [0, 0.3], [0, 0.3]], atol=1e-12)


def test_an_event_that_has_no_value_ends_the_solve():
    problem = Problem.from_equations("x' = -x", {"x": 1}, (0, 2), events=[{"at": 1, "set": {"x": "log(-x)"}}])
    with pytest.warns(UserWarning, match="diverged at t = 1 "):
        assert np.isnan(solve(problem, IWP(2), rtol=1e-3, times=[0.5, 2]).mean[:, 0]).tolist() == [False, True]
    with pytest.raises(ValueError, match="Give rtol"):
        solve(problem, IWP(2), 0.1)


@pytest.mark.parametrize(
    ("equations", "start", "sets", "total"),
    [
        ("x' = where(8 < t - c < 8.1, 1, 0); c' = 0; r' = 0", -99, {"c": "t"}, 0.3),
        ("x' = where(8 < c < 8.1, 1, 0); c' = 1; r' = 0", 50, {"c": 0}, 0.3),
        ("x' = exp(-(c - 28)^2); c' = r; r' = 0", 50, {"c": 0, "r": "2*r"}, np.sqrt(np.pi) * 7 / 8),
    ],
)
def test_a_brief_dose_may_be_timed_by_what_events_set(equations, start, sets, total):
    events = [{"at": [100, 400, 700], "set": sets}]
    problem = Problem.from_equations(equations, {"x": 0, "c": start, "r": 1}, (0, 1000), events=events)
    post = solve(problem, IWP(4), rtol=1e-8, calibration="componentwise")
    assert_allclose(post.mean[-1, 0], total, rtol=1e-6)


def test_an_event_that_misses_the_end_by_rounding_acts_there():
    events = [{"at": "3*tau", "set": {"x": "x + 100"}}]
    problem = Problem.from_equations("x' = 1", {"x": 0}, (0, 0.3), {"tau": 0.1}, events=events)
    assert_allclose(solve(problem, IWP(2), rtol=1e-3).mean[-1], 100.3)


def test_each_dose_of_a_table_has_its_own_amount_in_every_member():
    times, amounts = np.arange(1, 600) / 10, np.random.default_rng(0).uniform(0, 2, 599)
    texts = [f"x + {amount}" if i % 3 else f"x + k*{amount}" for i, amount in enumerate(amounts)]
    events = [{"at": f"{t} + lag", "set": {"x": text}} for t, text in zip(times, texts, strict=True)]
    problem = Problem.from_equations("x' = -x/50", {"x": 0}, (0, 61), {"k": 1, "lag": 0}, events=events)
    k, lag = np.array([[1, 3], [0, 0.35]])
    post = solve(problem, IWP(4), rtol=1e-8, method="ek1", params={"k": k, "lag": lag}, times=[61])
    given = amounts * np.where(np.arange(599) % 3, 1, k[:, None])
    assert_allclose(post.mean[:, 0, 0], (given * np.exp((times + lag[:, None] - 61) / 50)).sum(axis=1), rtol=1e-8)


@pytest.mark.parametrize("calibration", ["dynamic", "componentwise", "checked"])
def test_no_bar_after_a_dose_is_below_the_rounding_of_its_value(calibration):
    events = [{"at": 1, "set": {"g": 100.1}}]
    problem = Problem.from_equations("g' = -g; c' = g - c/9", {"g": 0, "c": 0}, (0, 5), events=events)
    post = solve(problem, IWP(4), rtol=1e-6, method="ek1", calibration=calibration)
    between, derivatives = post.at([1, 1 + 1e-9]), post.derivatives()
    for mean, std in [(post.mean, post.std), (between.mean, between.std), (post.mean, derivatives.std[:, 0])]:
        assert (std >= np.spacing(np.abs(mean)) * (mean != 0)).all()
    assert_allclose(post.covariance()[:, 0, 0], post.std[:, 0] ** 2, rtol=1e-12)


def test_a_smoothed_value_just_before_an_event_that_is_next_to_zero():
    problem = Problem.from_equations("x' = -x/9", {"x": 1}, (-5, 5), events=[{"at": 1e-24, "set": {"x": "x + 1"}}])
    assert_allclose(solve(problem, IWP(4), rtol=1e-7, smooth=True, times=[0]).mean, np.exp(-5 / 9), rtol=1e-6)
