import math

import numpy as np
import pytest
import textbook
from numpy.testing import assert_allclose, assert_array_equal

from filters import IOUP, IWP, GaussMarkov, Matern


def assert_transition(found, A, Q):
    # Below 1e-300 a double has lost digits of its own.
    assert_allclose(found[0], A, rtol=1e-10, atol=1e-300)
    scale = np.sqrt(np.outer(np.diag(Q), np.diag(Q)))
    assert_allclose(found[1] / scale, Q / scale, rtol=0, atol=1e-10)


@pytest.mark.parametrize("case", textbook.expected("transitions"), ids=lambda c: f"{c['prior']}{c['q']}{c['theta']}")
def test_published_transitions(case):
    prior = textbook.make_prior(case["prior"], case["q"], case["theta"])
    assert_transition(prior.discretize(case["h"]), np.array(case["A"]), np.array(case["Q"]))


@pytest.mark.parametrize("name", ["ioup", "matern"])
@pytest.mark.parametrize(
    ("q", "theta_h"), [(q, z) for q in (1, 5, 10) for z in (0, -1e-7, -0.9, -13.3, -41.7, -301, -1000)][::2]
)
def test_transitions_hold_for_every_order_and_stiffness(name, q, theta_h):
    h = 0.125
    exact = textbook.transition(textbook.drift(name, q, theta_h / h), h, halvings=10)
    assert_transition(textbook.make_prior(name, q, theta_h / h).discretize(h), *map(textbook.floats, exact))


def test_a_rate_matrix_couples_components():
    rate = [[-0.5, 20], [3, -200]]
    exact = textbook.transition(textbook.drift("ioup", 2, rate, d=2), 0.5, d=2, halvings=6)
    assert_transition(IOUP(2, rate=rate).discretize(0.5), *map(textbook.floats, exact))


def test_a_general_prior_is_the_oscillator_that_it_describes():
    A, Q = GaussMarkov(last_row=[-9, 0], sigma=2).discretize(1.7)
    sin, cos = math.sin(5.1), math.cos(5.1)
    assert_allclose(A, [[cos, sin / 3], [-3 * sin, cos]], rtol=1e-13)
    assert Q[1, 1] == pytest.approx(4 * (0.85 + math.sin(10.2) / 12), rel=1e-13)


def test_ioup_without_reversion_is_the_iwp():
    assert_array_equal(IOUP(4, theta=0).discretize(0.3), IWP(4).discretize(0.3))


@pytest.mark.parametrize("kind", [IOUP, Matern])
def test_a_batch_has_the_bits_of_its_cells(kind):
    thetas = -np.geomspace(1e-3, 1e4, 19)
    for theta, A, Q in zip(thetas, *kind(3, thetas).discretize(0.1), strict=True):
        assert_array_equal((A, Q), kind(3, theta).discretize(0.1))


@pytest.mark.parametrize(("a", "T"), [(1.5, 10), (0.3, 2), (40, 0.5)])
def test_theorem_on_the_variance_of_the_integrated_ou_process(a, T):
    variance = IOUP(1, -a, sigma=3).discretize(T)[1][0, 0]
    decayed = math.expm1(-a * T)
    assert variance == pytest.approx(9 * (2 * a * T + 2 * decayed - decayed**2) / (2 * a**3), rel=1e-12)
    assert variance < IWP(1, sigma=3).discretize(T)[1][0, 0] == pytest.approx(9 * T**3 / 3)


@pytest.mark.parametrize("q", [1, 2, 3, 4])
def test_theorem_on_the_error_of_the_first_prediction(q):
    errors = [(IOUP(q, -1.5).discretize(h)[0] @ np.ones(q + 1))[0] - math.exp(h) for h in (0.04, 0.02)]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(q + 1, abs=0.02)


def test_sample_paths_have_the_law_of_the_process():
    times = [0, 0.5, 0.7, 2]
    slopes = IOUP(1, -1.5).sample(times, 100_000, seed=1, start=[0, 2], derivative=1)
    assert_allclose(slopes.mean(axis=0), 2 * np.exp(-1.5 * np.array(times)), atol=0.01)
    assert_allclose(slopes.var(axis=0), -np.expm1(-3 * np.array(times)) / 3, rtol=0.02, atol=1e-20)
    paths = IWP(1).sample(times, 100_000)
    assert np.mean(paths[:, 1] * paths[:, 3]) == pytest.approx(0.5**2 * (2 / 2 - 0.5 / 6), rel=0.03)


def test_sample_paths_follow_the_batch_and_the_seed():
    times = np.linspace(0, 1, 5)
    assert_array_equal(Matern(2, [-1, -2]).sample(times, 3, seed=4)[1], Matern(2, -2).sample(times, 3, seed=4))
    assert IOUP(1, rate=-np.eye(2)).sample(times, 3).shape == (3, 5, 2)
    assert not np.array_equal(IWP(1).sample(times, seed=0), IWP(1).sample(times, seed=1))


@pytest.mark.parametrize(
    ("make", "named"),
    [
        *[(lambda q=q: IWP(q), "^q:") for q in (0, 2.5, 13, "2", True, None)],
        *[(lambda t=t: IOUP(2, t), "^theta:") for t in (np.nan, np.inf, "fast", [], [[1.0]], 1j, [1, None])],
        (lambda: IOUP(2), "either theta or a rate"),
        (lambda: IOUP(2, -1, rate=[[1]]), "not both"),
        (lambda: IOUP(2, rate=[1, 2]), "^rate:"),
        (lambda: Matern(2, [-1, 0.5]), "theta ≤ 0, received 0.5"),
        (lambda: GaussMarkov([1]), "^last_row:"),
        (lambda: IWP(2, sigma=0), "^sigma:"),
        (lambda: IWP(2).discretize(-1), "^h:"),
        (lambda: IWP(2).sample([1, 0]), "^times:"),
        (lambda: IWP(2).sample([0, 1], start=[1]), "^start:"),
    ],
)
def test_bad_input_is_named(make, named):
    with pytest.raises(ValueError, match=named):
        make()
