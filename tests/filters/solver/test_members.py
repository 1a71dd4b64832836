"""Many starts and parameters in one call."""

import pickle
import warnings

import numpy as np
import pytest
from fields import in_python
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special

from filters import IOUP, IWP, Problem, solve
from filters._functions import intake
from filters._internal import from_definition, to_definition

RESULTS = ("t", "mean", "std", "n_steps", "n_rejected", "log_likelihood", "diverged")
DOSED = Problem.from_equations(
    ["g' = where(on < t < on + 1, 3, 0) - k*g", "c' = k*g - c^1.5/(1 + exp(-c))"],
    {"g": "2*k", "c": 0.5}, (0, 6), {"k": 1, "on": 2, "late": "on + 2"},
    events=[{"at": ["late"], "set": {"g": "g + k"}}],
)  # fmt: skip
SMOOTH = Problem.from_equations("x'' = -k*sin(x) + on*cos(t)", {"x": "1/k", "x'": 0}, (0, 3), {"k": 1, "on": 2})
PARAMS = {"k": np.linspace(0.5, 3, 11), "on": np.resize([1, 2.5, 0.3], 11)}


def assert_each_has_its_own_bits(problem, prior_of, initial, **options):
    batch = solve(problem, prior_of(slice(None)), params=PARAMS, initial=initial, **options)
    extras = batch.at([0.7, 2.9]).std, batch.derivatives().std, batch.sample(2).swapaxes(1, 2)
    for i in (0, 5, 10):
        params, start = ({name: values[i] for name, values in table.items()} for table in (PARAMS, initial))
        alone = solve(problem.replace(params=params, initial=start), prior_of(i), **options)
        for name in RESULTS[batch.t.ndim == 1 :]:
            own = getattr(batch, name)[i]
            assert_array_equal(own[: len(alone.t)] if np.ndim(own) else own, getattr(alone, name))
        expected = alone.at([0.7, 2.9]).std, alone.derivatives().std, alone.sample(2).swapaxes(0, 1)
        for found, own in list(zip(extras, expected, strict=True))[: 2 + (i == 0)]:  # the others have their own draws
            assert_allclose(found[i, : len(own)], own, rtol=1e-12, atol=1e-30)


PRIORS = {
    "iwp": lambda cell: IWP(3),
    "ioup": lambda cell: IOUP(3, np.linspace(-3, -0.1, 11)[cell]),
    "jacobian": lambda cell: IOUP(3, rate="jacobian"),
}


@pytest.mark.parametrize(
    ("prior", "options"),
    [
        ("iwp", {}),
        ("iwp", {"method": "ek1", "calibration": "checked", "times": [0, 1, 4.5, 6]}),
        ("ioup", {"method": "ek1_block", "smooth": True}),
        ("ioup", {"method": "ek1_diagonal", "calibration": "checked", "smooth": True, "times": [1, 3]}),
        ("jacobian", {"method": "ek1", "calibration": "componentwise"}),
    ],
    ids=str,
)
def test_with_their_own_switches_and_events(prior, options):
    assert_each_has_its_own_bits(DOSED, PRIORS[prior], {"c": np.linspace(0.1, 2, 11)}, rtol=1e-4, **options)


@pytest.mark.parametrize(
    ("prior", "options"),
    [
        ("iwp", {}),
        ("ioup", {"method": "ek1", "init": "zero", "smooth": True}),
        ("iwp", {"method": "ek1_block", "calibration": "checked", "times": [0.33, 3]}),
        ("jacobian", {"method": "ek1", "calibration": "componentwise"}),
    ],
    ids=str,
)
def test_with_equal_steps(prior, options):
    assert_each_has_its_own_bits(SMOOTH, PRIORS[prior], {"x'": np.linspace(-1, 1, 11)}, h=0.05, **options)


def test_values_and_shapes():
    decay, times = Problem.from_equations("x' = -k*x", {"x": 1}, (0, 2), {"k": 1}), np.array([0.5, 2])
    k, x0 = np.linspace(0.1, 3, 70), np.linspace(-2, 5, 70)
    post = solve(decay, IWP(5), rtol=1e-8, method="ek1", params={"k": k}, initial={"x": x0}, times=times)
    assert_allclose(post.mean, (x0[:, None] * np.exp(-np.outer(k, times)))[..., None], rtol=1e-7)
    for given, shape in (({"k": 2}, (2, 1)), ({"k": [2]}, (1, 2, 1))):
        assert solve(decay, IWP(2), 0.1, params=given, times=times).mean.shape == shape


def test_a_member_that_goes_wrong_harms_no_other():
    problem = Problem.from_equations("x' = x^2 + log(a)", {"x": 0.1}, (0, 2), {"a": 1})
    with pytest.warns(UserWarning, match="no finite value at the start"):
        post = solve(
            problem, IWP(4), rtol=1e-7, initial={"x": [0.1, 5, 0.2, 0.1]}, params={"a": [1, 1, 1, -1]}, times=[2]
        )
    assert post.diverged.tolist() == [False, True, False, True]
    assert_allclose(post.mean[:, 0, 0], [1 / 8, np.nan, 1 / 3, np.nan], rtol=1e-6)


@pytest.mark.parametrize(
    ("prior", "given", "named"),
    [
        (IWP(2), {"params": {"kk": [1, 2]}}, "Did you mean 'k'"),
        (IWP(2), {"params": {"k": [1, 2]}, "initial": {"x": [1, 2, 3]}}, "one length"),
        (IOUP(2, [-1, -2, -3]), {"params": {"k": [1, 2]}}, "theta has 3 values"),
        (IWP(2), {"params": {"k": [1, np.nan]}}, "finite"),
        (IWP(2), {"initial": [1, 2]}, "initial"),
    ],
)
def test_bad_input_is_named(prior, given, named):
    with pytest.raises(ValueError, match=named):
        solve(SMOOTH, prior, 0.1, **given)


def logistic(t, x, r, K, label):
    return r * x * (1 - x / K)


@pytest.mark.parametrize("make", [Problem, in_python])
def test_numbers_in_args_are_parameters(make, monkeypatch):
    if make is Problem:
        problem = Problem(logistic, [1.0], (0, 2), args=(0.5, 10, "text"))
    else:
        with pytest.warns(UserWarning, match="cannot be compiled"):
            problem = Problem(
                lambda t, x, r, K: logistic(t, np.frombuffer(x.tobytes()), r, K, ""), [1.0], (0, 2), args=(0.5, 10)
            )
    assert problem.params == {"K": 10, "r": 0.5}
    monkeypatch.setattr(intake, "trace", None)  # once is enough
    r, options = np.array([0.5, 1, 2]), {"rtol": 1e-7, "method": "ek1", "times": [2]}
    exact = 4 / (1 + 3 * np.exp(-2 * r))
    assert_allclose(solve(problem, IWP(4), params={"r": r, "K": 4}, **options).mean.ravel(), exact, rtol=1e-6)
    changed = pickle.loads(pickle.dumps(problem.replace(params={"r": 2, "K": 4})))
    for each in (changed, from_definition(to_definition(changed))) if make is Problem else (changed,):
        assert solve(each, IWP(4), **options).mean.item() == pytest.approx(exact[2], rel=1e-6)


def test_a_number_that_the_function_needs_plain_is_traced_again():
    def f(t, x, n, shape, k):
        return -k * special.gamma(shape) * sum(x for _ in range(n))

    problem = Problem(f, [1.0], (0, 1), args=(2, 3.0, 0.1))
    assert not problem.estimated
    post = solve(problem, IWP(4), 0.005, params={"n": 3, "shape": 4, "k": [0.1, 0.2]})
    assert_allclose(post.mean[:, -1, 0], np.exp([-1.8, -3.6]), rtol=1e-6)
    with pytest.raises(ValueError, match="needs 'shape' as a plain number"):
        solve(problem, IWP(4), 0.02, params={"shape": [3, 4]})
    with pytest.raises(ValueError, match="does not keep its code"):
        from_definition(to_definition(problem)).replace(params={"n": 3})


def test_a_parameter_times_a_large_sparse_matrix():
    matrix = -sparse.eye_array(3000, format="csr")
    problem = Problem(lambda t, x, *p: p[0] * matrix @ x, np.ones(3000), (0, 1), args=(1.0,))
    assert_allclose(solve(problem, IWP(3), 0.02, params={"p0": 2}).mean[-1], np.exp(-2), rtol=1e-5)


def test_a_trace_is_held_to_the_function_for_other_params_too():
    whole = np.zeros(1)
    view = whole[:]

    def f(t, x, k):
        view[:] = x
        return -k * (whole if k > 2 else x)

    problem = Problem(f, [1.0], (0, 1), args=(1.0,))
    with pytest.raises(ValueError, match="other values than f does, for member 1"):
        solve(problem, IWP(3), 0.02, params={"k": [1, 3]})
    with warnings.catch_warnings(action="ignore"):
        assert solve(problem.replace(params={"k": 3}), IWP(3), 0.01).mean[-1, 0] == pytest.approx(np.exp(-3), rel=1e-5)


@pytest.mark.parametrize("steps", [{"rtol": 1e-3}, {"h": 0.25}])
@pytest.mark.parametrize("times", [None, [0.3, 1]])
def test_members_have_their_own_draws(steps, times):
    problem = Problem.from_equations("x' = -k*x", {"x": 1}, (0, 1), {"k": 1})
    draws = solve(problem, IWP(2), params={"k": np.ones(10)}, times=times, **steps).sample(900)
    for point in (0 if times else 1, -1):
        assert np.abs(np.corrcoef(draws[:, :, point, 0]) - np.eye(10)).max() < 4 / np.sqrt(900)
