import numpy as np
import pytest
import textbook
from numpy.testing import assert_allclose, assert_array_equal

from filters import IOUP, IWP, GaussMarkov, Matern, Oscillator, Problem, problems, solve

THETAS = np.array([-0.3, -2, -45])


@pytest.mark.parametrize(
    ("polynomial", "built_in"),
    [
        ("s", IWP(3)),
        ("s - theta", IOUP(3, THETAS)),
        ("(2*theta - 2*s) * s**2 / 4", IOUP(3, THETAS)),
        ("(s - theta)^(q + 1)", Matern(3, THETAS)),
        ("s^2 + θ^2", Oscillator(3, -THETAS)),
    ],
)
@pytest.mark.parametrize("steps", [{"h": 0.02}, {"rtol": 1e-5}])
def test_the_built_in_priors_are_polynomials(polynomial, built_in, steps):
    own = GaussMarkov.from_polynomial(polynomial, 3, None if polynomial == "s" else THETAS)
    found, expected = (solve(problems.get("logistic"), prior, method="ek1", **steps) for prior in (own, built_in))
    assert_allclose(found.mean, expected.mean, rtol=1e-12)
    assert_allclose(found.std, expected.std, rtol=1e-6)


@pytest.mark.parametrize("steps", [{"h": 0.5}, {"rtol": 1e-3}])
@pytest.mark.parametrize("equations", ["x'' = -9*x", "x' = v; v' = -9*x"])
def test_the_oscillator_solves_its_own_equation_to_rounding(equations, steps):
    problem = Problem.from_equations(equations, {"x": 1, "x'" if "''" in equations else "v": 0}, (0, 20))
    post = solve(problem, Oscillator(3, -3), method="ek1", **steps)
    assert_allclose(post.mean[:, 0], np.cos(3 * post.t), rtol=0, atol=1e-12)


def test_the_jacobian_as_the_rate_solves_a_linear_system_to_rounding():
    problem = Problem.from_equations("x' = -x + y; y' = -50*y", {"x": 0, "y": 49}, (0, 2))
    post = solve(problem, IOUP(2, rate="jacobian"), 0.25, method="ek1")
    assert_allclose(post.mean[:, 0], np.exp(-post.t) - np.exp(-50 * post.t), rtol=0, atol=1e-11)


@pytest.mark.parametrize("polynomial", ["s^2 + theta^2", "(s - theta)^q", "(s - theta)^2", "(s^2 + theta^2)^2"])
@pytest.mark.parametrize(("q", "theta_h"), [(3, -1e-6), (3, -7.3), (6, -41.7), (3, -1000), (10, -1000)])
def test_repeated_and_imaginary_poles_stay_accurate(polynomial, q, theta_h):
    """A is judged in the units in which the derivatives are alike, since its entries pass through zero."""
    h, units = 0.125, max(abs(theta_h), 1) ** np.arange(q + 1.0)
    units /= h ** np.arange(q + 1)
    A, Q = map(textbook.floats, textbook.transition(textbook.drift(polynomial, q, theta_h / h), h, halvings=12))
    found_A, found_Q = GaussMarkov.from_polynomial(polynomial, q, theta_h / h).discretize(h)
    error, A = (part * units / units[:, None] for part in (found_A - A, A))
    assert (np.abs(error).max(axis=1) <= 1e-9 * np.abs(A).max(axis=1).clip(min=1)).all()
    scale = np.sqrt(np.outer(np.diag(Q), np.diag(Q)))
    assert_allclose(found_Q / scale, Q / scale, rtol=0, atol=1e-9)


def test_the_last_row_is_minus_the_monic_coefficients():
    prior = GaussMarkov.from_polynomial("2*s^2 - q*theta*s + exp(theta)", q=3, theta=[0, 1])
    assert_array_equal(prior.last_row, [[0, 0, -0.5, 0], [0, 0, -np.e / 2, 1.5]])


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("sin(s)", "no polynomial in s"),
        ("1/s", "no polynomial in s"),
        ("s^theta", "no polynomial in s"),
        ("s^0.5", "no polynomial in s"),
        ("theta + 1", "has no s"),
        ("s + omega", "omega"),
        ("__import__('os')", "polynomial"),
        ("s - s", "is zero"),
        ("s^5 + theta", "degree above q"),
        ("s + 1/(theta + 1)", "not finite at theta = -1"),
        ("(s + 1)^1000000", "degree above"),
        (3, "expected text"),
    ],
)
def test_bad_text_is_named(text, named):
    with pytest.raises(ValueError, match=named):
        GaussMarkov.from_polynomial(text, 3, -1)


def test_a_missing_theta_and_an_unknown_rate_are_named():
    with pytest.raises(ValueError, match=r"^theta:.*needs a value"):
        GaussMarkov.from_polynomial("s - theta", 3)
    with pytest.raises(ValueError, match="'jacobian', received 'hessian'"):
        IOUP(3, rate="hessian")
