import itertools

import numpy as np
import pytest
import sympy
import textbook
from numpy.testing import assert_allclose, assert_array_equal

from filters import IOUP, IWP, Matern, Problem, problems, solve

t, x, y, dx, dy = sympy.symbols("t x y dx dy")
SYSTEMS = {
    1: (["x' = x*(1 - y) + sin(t)", "y' = x*y - y^2"], [x * (1 - y) + sympy.sin(t), x * y - y**2], [x, y]),
    2: (["x'' = -x*y - y'/2", "y'' = t - x' - y*y'"], [-x * y - dy / 2, t - dx - y * dy], [x, y, dx, dy]),
}
PRIORS = {"iwp": 0, "ioup": -1.5, "matern": -2, "rate": [[-1, 0.5], [2, -3]]}


def combinations():
    """Every prior, method, calibration and smoothing together, with the other choices drawn at random."""
    random = np.random.default_rng(5)
    choices = itertools.product(PRIORS, ("ek0", "ek1", "ek1_diagonal"), ("none", "mle", "dynamic"), (False, True))
    for name, method, calibration, smooth in choices:
        order = int(random.integers(1, 3))
        options = {"method": method, "calibration": calibration, "smooth": smooth}
        options |= {
            "init": str(random.choice(["taylor", "zero"])),
            "noise": float(random.choice([0, 0, 1e-3])),
        }
        x0_std = [0, 0.05, [0.1, 0, 0.02, 0.3][: 2 * order]][random.integers(3)]
        yield pytest.param(name, order, x0_std, options, id="-".join(map(str, [name, order, *options.values()])))


@pytest.mark.parametrize(("name", "order", "x0_std", "options"), list(combinations()))
def test_against_the_textbook_formulas(name, order, x0_std, options):
    equations, right_sides, state = SYSTEMS[order]
    start, q = (
        [1, 0.5, 0.25, -1][: 2 * order],
        4 if name == "rate" and order == 1 else 2,
    )  # 4 fills two bundles of rows
    initial = dict(zip(["x", "y", "x'", "y'"], start, strict=False))
    prior_name, theta = name.replace("rate", "ioup"), PRIORS[name]
    F = textbook.drift(prior_name, q, theta, d=2)
    exact = textbook.solve(right_sides, state, t, start, 1, 4, F, share=0.375, x0_std=x0_std, **options)
    exact_std = np.sqrt(np.abs(np.diagonal(exact.covariance, axis1=1, axis2=2)))

    problem = Problem.from_equations(equations, initial, (0, 1), x0_std=x0_std)
    post = solve(problem, textbook.make_prior(prior_name, q, theta), 0.25, **options)
    between, derivatives = post.at(post.t[:-1] + 0.375 * 0.25), post.derivatives()
    for found, part in ((post, np.s_[::2, :2]), (between, np.s_[1::2, :2]), (derivatives, np.s_[::2])):
        assert_allclose(found.mean.reshape(len(found.t), -1), exact.mean[part], rtol=1e-9, atol=1e-11)
        assert_allclose(found.std.reshape(len(found.t), -1), exact_std[part], rtol=1e-9, atol=1e-13)
    # An entry that is exactly zero carries the rounding error of the largest.
    largest = np.abs(exact.covariance[::2]).max(axis=(1, 2), keepdims=True).clip(min=1e-30)
    assert_allclose(post.covariance() / largest, exact.covariance[::2] / largest, rtol=1e-8, atol=1e-14)
    assert (post.sigma2, post.log_likelihood) == pytest.approx((exact.sigma2, exact.log_likelihood), rel=1e-9)


@pytest.mark.parametrize(("q", "calibration"), [(2, "mle"), (8, "mle"), (2, "dynamic"), (4, "dynamic")])
def test_the_smoothed_posterior_is_continuous_at_grid_points(q, calibration):
    post = solve(problems.get("lotka_volterra"), IOUP(q, -1), 0.05, method="ek1", calibration=calibration, smooth=True)
    for nudge in (-1e-10, 1e-10):
        near = post.at(post.t[1:-1] + nudge)
        assert_allclose(near.std, post.std[1:-1], rtol=1e-6)
        assert_allclose(near.mean, post.mean[1:-1], atol=1e-8)


@pytest.mark.parametrize("method", ["ek0", "ek1", "ek1_diagonal"])
@pytest.mark.parametrize("smooth", [False, True])
def test_std_is_the_root_of_the_covariance_diagonal(method, smooth):
    post = solve(problems.get("lorenz"), Matern(3, [-1, -2]), 0.005, method=method, smooth=smooth)
    std = post.derivatives().std
    assert std.shape == (2, 2001, 4, 3)
    assert_allclose(std.reshape(2, 2001, 12) ** 2, np.diagonal(post.covariance(), axis1=2, axis2=3), rtol=1e-12)
    assert_allclose(std[:, :, 0], post.std, rtol=1e-12)


def test_times_on_the_grid_give_the_filtered_values_even_when_rounded():
    post = solve(problems.get("decay"), IWP(2), 0.1)
    assert post.t[3] > 0.3
    assert_array_equal(post.at([10, 0.3, 0]).std, post.std[[100, 3, 0]])
    assert post.at(0.35).mean.shape == (1,)
    assert post.at([]).mean.shape == (0, 1)
    with pytest.raises(ValueError, match=r"10\.01 is outside the span"):
        post.at([1, 10.01])


@pytest.mark.parametrize("method", ["ek0", "ek1", "ek1_diagonal"])
def test_samples_have_the_smoothed_mean_and_covariance(method):
    problem = problems.get("lotka_volterra").replace(t_span=(0, 1))
    post = solve(problem, IOUP(2, -1), 0.1, method=method, smooth=True)
    paths = post.sample(40_000, seed=3)
    assert_array_equal(paths[:, 0], 1)
    standardised = (paths[:, 1:] - post.mean[1:]) / post.std[1:]
    assert_allclose(standardised.mean(axis=0), 0, atol=0.02)
    correlation = post.covariance()[1:, :2, :2] / post.std[1:, :, None] / post.std[1:, None, :]
    assert_allclose(np.einsum("nti,ntj->tij", standardised, standardised) / len(paths), correlation, atol=0.03)


def test_samples_are_joint_in_time():
    """Given its slopes, the IWP(1) has independent increments of variance h³/12."""
    post = solve(problems.get("decay"), IWP(1), 2, calibration="none")
    steps = np.arange(6)
    assert_allclose(np.cov(post.sample(100_000)[..., 0].T), np.minimum.outer(steps, steps) * 8 / 12, rtol=0.03)


def test_samples_depend_on_the_seed_alone():
    problem = problems.get("decay")
    batch, alone = (
        solve(problem, IOUP(2, np.linspace(-2, -1, 9)), 0.5),
        solve(problem, IOUP(2, -1), 0.5, smooth=True),
    )
    assert_allclose(batch.sample(3, seed=7)[-1], alone.sample(3, seed=7), rtol=1e-12)
    assert not np.array_equal(alone.sample(3, seed=7), alone.sample(3, seed=8))


def test_an_uncertain_start_is_conditioned_on_not_propagated():
    problem = problems.get("decay").replace(x0_std=0.5)
    explicit, implicit = (solve(problem, IWP(2), 0.1, method=m, calibration="none") for m in ("ek0", "ek1"))
    assert explicit.std[-1, 0] >= explicit.std[0, 0] == 0.5
    assert implicit.std[1, 0] < 0.1
