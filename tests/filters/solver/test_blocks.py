"""`ek1_block`. That it is the dense filter, cut to its blocks, is in test_every_path.py."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from filters import IOUP, IWP, Problem, problems, solve
from filters._equations.calculus import elimination


def plain_filter(J, x0, q, h, steps):
    """For x′ = J x, with covariances and no calibration."""
    d, (A, Q) = len(J), IWP(q).discretize(h)
    A, Q, own = np.kron(A, np.eye(d)), np.kron(Q, np.eye(d)), np.tile(np.eye(d), (q + 1, q + 1))
    H = np.c_[-J, np.eye(d), np.zeros((d, (q - 1) * d))]
    m, P = np.concatenate([np.linalg.matrix_power(J, k) @ x0 for k in range(q + 1)]), 0 * Q
    for _ in range(steps):
        m, P = A @ m, A @ P @ A.T + Q
        K = np.linalg.solve(H @ P @ H.T, H @ P).T
        m, P = m - K @ H @ m, (P - K @ H @ P) * own
    return m[:d], np.sqrt(np.diag(P)[:d])


@pytest.mark.parametrize("density", [0.04, 0.15, 1])
def test_any_pattern_of_the_jacobian(density):
    random = np.random.default_rng(1)
    J = random.normal(size=(30, 30)) * (random.random((30, 30)) < density) - np.diag(random.random(30))
    x0 = random.random(30)
    post = solve(Problem(lambda t, x: J @ x, x0, (0, 1)), IWP(2), 0.125, method="ek1_block", calibration="none")
    assert_allclose((post.mean[-1], post.std[-1]), plain_filter(J, x0, 2, 0.125, 8), rtol=1e-8)


def test_a_fast_equilibrium_keeps_its_slow_drift():
    """Normal equations would lose it, at h·λ near 10¹²."""
    problem = Problem.from_equations("a' = 1e12*(b - a) - a; b' = 1e12*(a - b)", {"a": 1, "b": 1}, (0, 4))
    assert_allclose(
        solve(problem, IWP(3), rtol=1e-4, method="ek1_block", max_steps=2000).mean[-1], np.exp(-2), rtol=1e-3
    )


@pytest.mark.parametrize(("name", "most"), [("robertson", 1300), ("hires", 600), ("pollution", 900)])
def test_stiff_kinetics(name, most):
    problem = problems.get(name)
    post = solve(problem, IWP(5), rtol=1e-6, method="ek1_block")
    assert post.n_steps + post.n_rejected < most
    assert_array_equal(post.t, solve(problem, IWP(5), rtol=1e-6, method="ek1_block", calibration="componentwise").t)
    ranges = np.ptp(post.mean, axis=0)
    exact = solve_ivp(problem._field.function(), problem.t_span, problem.x0, "LSODA", rtol=1e-11, atol=1e-14 * ranges)
    assert_allclose(post.mean[-1] / ranges, exact.y[:, -1] / ranges, rtol=0, atol=1e-5)


def test_the_step_leaps_the_gap_in_which_it_is_unstable():
    rates = np.full((6, 6), 100.0) - 600 * np.eye(6) - np.diag([0.06, 0, 0, 0, 0, 0])
    post = solve(Problem(lambda t, x: rates @ x, np.arange(6.0), (0, 100)), IWP(5), rtol=1e-6, method="ek1_block")
    assert post.n_steps + post.n_rejected < 1500  # at the near edge of the gap it would take 50,000
    values, vectors = np.linalg.eigh(rates)
    assert_allclose(post.mean[-1], vectors @ (np.exp(100 * values) * (vectors.T @ np.arange(6.0))), rtol=1e-4)


def test_a_thousand_components():
    d, mode = 1000, np.sin(np.pi * np.arange(1, 1001) / 1001)
    heat = Problem(lambda t, u: np.diff(np.concatenate([[0], u, [0]]), 2) * (d + 1) ** 2, mode, (0, 0.1))
    post = solve(heat, IWP(3), rtol=1e-5, method="ek1_block", times=[0.1], max_steps=2000)
    assert_allclose(post.mean[0], mode * np.exp(-0.1 * (2 * 1001 * np.sin(np.pi / 2002)) ** 2), rtol=1e-3)


def test_what_it_cannot_take_is_refused(monkeypatch):
    monkeypatch.setattr(elimination, "MAX_FACTOR_ENTRIES", 100)
    with pytest.raises(ValueError, match="more than the limit of 100 pairs"):
        solve(Problem(lambda t, x: x.sum() - 20 * x, np.ones(17), (0, 1)), IWP(2), 0.1, method="ek1_block")
    with pytest.raises(ValueError, match="rate matrix"):
        solve(problems.get("decay"), IOUP(2, rate="jacobian"), 0.1, method="ek1_block")


def test_equal_steps_in_the_unstable_gap_are_warned_of():
    problem = Problem.from_equations("a' = 1000*(b - a) - a; b' = 1000*(a - b)", {"a": 1, "b": 1}, (0, 1))
    with pytest.warns(UserWarning, match="steps were too long for a"):
        solve(problem, IWP(4), 0.01, method="ek1_block")
    with warnings.catch_warnings(action="error"):
        assert_allclose(solve(problem, IWP(4), 0.0005, method="ek1_block").mean[-1], np.exp(-0.5), rtol=1e-3)
