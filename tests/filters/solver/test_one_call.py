"""`solve` with no prior."""

import numpy as np
import pytest
from fields import in_python
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from filters import IWP, Posterior, Problem, problems, solve
from filters._equations.calculus import elimination

TIMES = np.linspace(0, 10, 41)[1:]
LOGISTIC = Problem.from_equations("x' = r*x*(1 - x)", {"x": 0.01}, (0, 10), params={"r": 1.0})
LORENZ = "x' = 10*(y - x); y' = x*(28 - z) - y; z' = x*y - 8/3*z"


def logistic(r):
    return (1 / (1 + 99 * np.exp(-np.multiply.outer(r, TIMES))))[..., None]


def dosed():
    return sum(np.exp(at - TIMES) * (at < TIMES) for at in (0, 2.1, 4.2))[:, None]


KINDS = {
    "text": (lambda: LOGISTIC, {}, logistic(1)),
    "function": (lambda: Problem(lambda t, x: x * (1 - x), [0.01], (0, 10)), {}, logistic(1)),
    "uncompiled": (lambda: in_python(lambda t, x: x * (1 - x), x0=[0.01], t_span=(0, 10)), {}, logistic(1)),
    "batch": (lambda: LOGISTIC, {"params": {"r": np.linspace(0.5, 3, 11)}}, logistic(np.linspace(0.5, 3, 11))),
    "second order": (
        lambda: Problem.from_equations("x'' = -4*x", {"x": 1, "x'": 0}, (0, 10)),
        {},
        np.cos(2 * TIMES)[:, None],
    ),
    "events": (
        lambda: Problem.from_equations(
            "x' = -x", {"x": 1}, (0, 10), events=[{"at": [2.1, 4.2], "set": {"x": "x + 1"}}]
        ),
        {},
        dosed(),
    ),
    "stiff": (
        lambda: Problem.from_equations("x' = -1e5*(x - sin(t)) + cos(t)", {"x": 0}, (0, 10)),
        {},
        np.sin(TIMES)[:, None],
    ),
}


def call_of(post):
    return repr(post).splitlines()[1]


def by_scipy(problem, times):
    f = problem._field.function()
    return solve_ivp(f, problem.t_span, problem.x0, "DOP853", times, rtol=1e-13, atol=1e-15).y.T


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_right_and_so_are_its_bars(kind):
    make, arguments, exact = KINDS[kind]
    post = solve(make(), times=TIMES, **arguments)
    assert_allclose(post.mean, exact, rtol=0, atol=1e-5)
    chi = np.sqrt(np.mean(((post.mean - exact) / post.std) ** 2, axis=-2))
    assert ((chi > 1 / 3) & (chi < 3)).all()


@pytest.mark.parametrize(
    ("kind", "given"),
    [
        (kind, given)
        for kind in KINDS
        for given in ({}, {"atol": 1e-10, "calibration": "componentwise"}, {"h": 0.05})
        if kind != "events" or "h" not in given
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*(equal steps|too long)")
def test_the_call_that_it_prints_gives_the_same_numbers(kind, given):
    make, arguments, _ = KINDS[kind]
    problem = make()
    post = solve(problem, times=TIMES, **arguments, **given)
    again = eval(call_of(post), {"solve": solve, "IWP": IWP, "problem": problem, "times": TIMES, **arguments})
    assert_array_equal((again.mean, again.std), (post.mean, post.std))


def test_what_is_given_wins():
    assert call_of(solve(LOGISTIC)) == (
        'solve(problem, IWP(q=5), rtol=1e-06, method="ek1_block", calibration="checked", smooth="local")'
    )
    assert call_of(solve(LOGISTIC, rtol=1e-8, method="ek0", calibration="dynamic", smooth=False)) == (
        'solve(problem, IWP(q=3), rtol=1e-08, method="ek0", calibration="dynamic", smooth=False)'
    )


def test_with_a_prior_nothing_is_chosen():
    post, spelled = solve(LOGISTIC, IWP(3), 0.1), solve(LOGISTIC, IWP(3), 0.1, method="ek0", smooth=False)
    assert_array_equal((post.mean, post.std), (spelled.mean, spelled.std))
    assert "\n" not in repr(post)
    with pytest.raises(ValueError, match="rtol"):
        solve(LOGISTIC, IWP(3))


def test_a_tolerance_that_is_missed_by_far_is_made_good():
    problem = problems.get("arenstorf")
    times = np.linspace(*problem.t_span, 40)
    exact = solve(problem, IWP(8), rtol=1e-13, method="ek0", times=times, smooth=True).mean
    first = solve(problem, IWP(problem.order + 4), rtol=1e-6, method="ek1_block", smooth="local", times=times)
    assert np.abs(first.mean - exact).max() > 1e-3
    assert_allclose(solve(problem, times=times).mean, exact, rtol=0, atol=1e-4)


def test_all_members_take_what_one_of_them_needs():
    problem = Problem.from_equations("x' = y; y' = -w^2*x", {"x": 1, "y": 0}, (0, 10), params={"w": 1})
    w = np.array([0.1, 1, 200])
    post = solve(problem, times=TIMES, params={"w": w})
    assert call_of(post) != call_of(solve(problem, times=TIMES, params={"w": w[:2]}))
    assert_allclose(post.mean[..., 0], np.cos(np.outer(w, TIMES)), rtol=0, atol=1e-4)


def test_what_sinks_below_atol_and_grows_again_is_followed():
    problem = Problem.from_equations("x' = 4*(t - 5)*x", {"x": 1}, (0, 10))
    assert_allclose(solve(problem, times=TIMES).mean[:, 0], np.exp(2 * TIMES * (TIMES - 10)), rtol=1e-4)


def test_a_jacobian_that_is_too_dense_gets_another_method(monkeypatch):
    monkeypatch.setattr(elimination, "MAX_FACTOR_ENTRIES", 100)
    problem = Problem(lambda t, x: np.sin(x.mean()) - x, np.linspace(0, 1, 17), (0, 10))
    post = solve(problem, times=TIMES)
    assert "ek1_diagonal" in call_of(post)
    assert_allclose(post.mean, by_scipy(problem, TIMES), rtol=0, atol=1e-5)


def test_chaos_is_warned_of():
    with pytest.warns(UserWarning, match="second solve"):
        solve(Problem.from_equations(LORENZ, {"x": 1, "y": 1, "z": 1}, (0, 60)), times=[60])


def test_a_solution_that_blows_up_is_warned_of():
    with pytest.warns(UserWarning, match="gave up|diverged"):
        post = solve(Problem.from_equations("x' = x^2", {"x": 1}, (0, 2)), times=[0.5, 1.5])
    assert_allclose(post.mean[:, 0], [2, np.nan], rtol=1e-5)


def test_one_time_is_enough_for_honest_bars():
    r = np.linspace(0.5, 3, 64)
    post = solve(LOGISTIC, times=TIMES[7:8], params={"r": r})
    assert (np.abs(post.mean - logistic(r)[:, 7:8]) < 3 * post.std).all()


@pytest.mark.parametrize("method", ["ek0", "ek1", "ek1_block"])
def test_no_solve_leaves_a_trace_in_the_next(method):
    """Work arrays, and the times of switches, are kept from one call to the next."""

    def make():
        return Problem.from_equations("x' = (t > a) + k*x^2", {"x": 1}, (0, 10), params={"a": 3, "k": -1})

    options = {"rtol": 1e-5, "method": method, "times": TIMES}
    used = make()
    first = solve(used, **options)
    kept = first.mean.copy(), first.std.copy()
    with pytest.warns(UserWarning, match="gave up|diverged"):
        solve(used, params={"k": 1}, **options)
    for params in ({"a": 5}, {"k": -2}, {"a": 5, "k": -2}):
        post, fresh = solve(used, params=params, **options), solve(make().replace(params=params), **options)
        assert_array_equal((post.mean, post.std), (fresh.mean, fresh.std))
    last = solve(used, **options)
    assert_array_equal([(last.mean, last.std), (first.mean, first.std)], [kept, kept])


def test_an_unknown_kind_of_smoothing_is_refused():
    with pytest.raises(ValueError, match="smooth: expected True, False or 'local'"):
        solve(LOGISTIC, smooth="global")


def test_fast_modes_at_many_rates_get_ek1_soon(monkeypatch):
    vectors, rates = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0], -np.geomspace(0.1, 1e5, 10)
    matrix, tried, solved = vectors * rates @ vectors.T, [], Posterior._solved
    monkeypatch.setattr(Posterior, "_solved", lambda *given: tried.append(solved(*given)) or tried[-1])
    post = solve(Problem(lambda t, x: matrix @ x, np.ones(10), (0, 10)), times=TIMES)
    assert_allclose(post.mean, np.exp(np.outer(TIMES, rates)) * vectors.sum(axis=0) @ vectors.T, rtol=0, atol=1e-6)
    assert 'method="ek1"' in call_of(post)
    assert sum(each.n_steps for each in tried) < 10_000


def test_the_whole_span_is_checked_wherever_the_times_are():
    problem = Problem.from_equations(LORENZ, {"x": 1, "y": 1, "z": 1}, (0, 20))
    post = solve(problem, times=np.linspace(0, 1, 50))
    assert_allclose(post.at([20]).mean, by_scipy(problem, [20]), rtol=0, atol=1e-3)


def test_a_member_that_stops_is_warned_of():
    with pytest.warns(UserWarning, match=r"Member 1 \(1 of 2 in all\) diverged or gave up"):
        post = solve(Problem.from_equations("x' = x^2", {"x": 1}, (0, 2)), times=[1.5], initial={"x": [0.25, 1]})
    assert_allclose(post.mean.ravel(), [0.4, np.nan], rtol=1e-5)


@pytest.mark.parametrize("smooth", [False, "local", True])
def test_a_time_just_after_the_start(smooth):
    post = solve(LOGISTIC, times=[1e-300, 1e-70, 1e-40], smooth=smooth)
    assert_array_equal(post.mean, 0.01)
    assert (post.std < 1e-17).all()
