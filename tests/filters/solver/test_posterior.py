import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from filters import IOUP, IWP, Matern, Problem, problems, solve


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


@pytest.mark.parametrize("method", ["ek1", "ek1_diagonal", "ek1_block"])
def test_a_method_that_shrinks_the_doubt_about_the_start_says_what_to_do(method):
    problem = Problem.from_equations("x' = -x", {"x": 5}, (0, 1), x0_std=0.5)
    with pytest.warns(UserWarning, match="shrinks x0_std.*many starts"):
        solve(problem, IWP(3), rtol=1e-5, method=method, calibration="componentwise")
