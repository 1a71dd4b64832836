import itertools

import numpy as np
import pytest
import textbook
from numpy.testing import assert_allclose, assert_array_equal

from filters import IOUP, IWP, GaussMarkov, Matern, Problem, problems, solve
from filters._solver.passes import common as passes
from filters._solver.passes import fixed_step as equal_passes

METHODS, CALIBRATIONS = ("ek0", "ek1", "ek1_diagonal"), ("none", "mle", "dynamic")
OPTIONS = list(itertools.product(METHODS, CALIBRATIONS, (False, True)))
FIELDS = ("mean", "std", "sigma2", "log_likelihood", "diverged")


def scalar(right_side, x0, end):
    return Problem.from_equations(f"x' = {right_side}", {"x": x0}, (0, end))


@pytest.mark.parametrize("case", [*textbook.expected("posteriors"), *textbook.expected("priors")])
def test_published_posteriors(case):
    prior, known = textbook.make_prior(case["prior"], case["q"], case["theta"]), case["expected"]
    post = solve(Problem.from_equations(**case["problem"]), prior, case["h"], **case["options"])
    assert len(post.t) == known["n_steps"] + 1
    assert_allclose(post.t[known["index"]], known["t"], rtol=1e-14)
    assert_allclose(post.mean[known["index"]], known["mean"], rtol=1e-9, atol=1e-11)
    assert_allclose(post.std[known["index"]], known["std"], rtol=1e-6)
    for name in {"sigma2", "log_likelihood"} & known.keys():
        assert getattr(post, name) == pytest.approx(known[name], rel=1e-6)
    assert post.diverged is False


@pytest.mark.parametrize("name", ["iwp", "ioup", "matern"])
@pytest.mark.parametrize("q", [1, 2, 3, 4])
def test_the_order_is_q_plus_one(name, q):
    errors = []
    for h in (0.01, 0.005):
        post = solve(problems.get("logistic"), textbook.make_prior(name, q, -1.5), h)
        errors.append(np.sqrt(np.mean((post.mean[:, 0] - 1 / (1 + 9 * np.exp(-3 * post.t))) ** 2)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(q + 1, abs=0.2)


@pytest.mark.parametrize("kind", [IOUP, Matern])
@pytest.mark.parametrize(("method", "calibration", "smooth"), OPTIONS)
def test_a_batch_has_the_bits_of_its_cells(kind, method, calibration, smooth):
    thetas, problem = -np.geomspace(0.01, 3000, 11), problems.get("detest_b4")
    options = {"method": method, "calibration": calibration, "smooth": smooth}
    batch = solve(problem, kind(3, thetas), 0.05, **options)
    assert not batch.diverged[:3].any()
    assert batch.mean.shape == batch.std.shape == (11, 401, 3)
    for i, theta in enumerate(thetas):
        alone = solve(problem, kind(3, theta), 0.05, **options)
        for name in FIELDS:
            assert_array_equal(getattr(batch, name)[i], getattr(alone, name))


@pytest.mark.parametrize("q", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("method", METHODS)
def test_shortcuts_change_no_bit(q, method):
    """The IWP skips the zeros of A, small states have their own copy of the step, except when smoothing."""
    problem = problems.get("lotka_volterra")
    options = {"h": 0.01, "method": method, "calibration": "dynamic"}  # which keeps the gain from settling
    iwp = solve(problem, IWP(q), **options)
    assert not iwp.diverged
    for same in (IOUP(q, 0), Matern(q, 0), GaussMarkov(np.zeros(q + 1))):
        assert_array_equal(solve(problem, same, **options).mean, iwp.mean)
    smoothed = solve(problem, IWP(q), smooth=True, **options)
    assert smoothed.log_likelihood == iwp.log_likelihood
    assert_array_equal((smoothed.mean[-1], smoothed.std[-1]), (iwp.mean[-1], iwp.std[-1]))


@pytest.mark.parametrize("q", [1, 2, 3, 4, 6])
@pytest.mark.parametrize("options", [{}, {"init": "zero"}, {"noise": 1e-6}])
def test_a_settled_gain_gives_the_plain_result(q, options):
    problem, thetas = problems.get("lotka_volterra"), [0.5, 0, -1, -30, -300]
    fast = solve(problem, IOUP(q, thetas), 0.004, **options)
    # A general prior never settles, and the smoother's forward pass never coasts.
    plain = solve(problem, GaussMarkov([[0] * q + [theta] for theta in thetas]), 0.004, **options)
    stepped = solve(problem, IOUP(q, thetas), 0.004, smooth=True, **options)
    assert not fast.diverged.any()
    assert_allclose(fast.mean, plain.mean, rtol=1e-11)
    assert_allclose(fast.std / fast.std[:, -1:], plain.std / plain.std[:, -1:], rtol=1e-11)
    for found, exact in ((fast.mean[:, -1], stepped.mean[:, -1]), (fast.std[:, -1], stepped.std[:, -1])):
        assert_array_equal(found, exact)


@pytest.mark.parametrize("smooth", [False, True])
def test_segments_and_checkpoints_change_no_bit(monkeypatch, smooth):
    def everything():
        post = solve(problems.get("van_der_pol"), IOUP(3, np.linspace(-3, 0, 10)), 0.1, method="ek1", smooth=smooth)
        between = post.at(np.linspace(0, 10, 77))
        extras = [between.mean, between.std, post.sample(2), post.derivatives().std, post.covariance()]
        return [getattr(post, name) for name in FIELDS] + extras

    whole = everything()
    for module, name in ((equal_passes, "CACHE_BYTES"), (passes, "HISTORY_BYTES"), (passes, "SEGMENT_BYTES")):
        monkeypatch.setattr(module, name, 60_000)
    monkeypatch.setattr(passes, "OPERATIONS_PER_CALL", 1000)
    monkeypatch.setattr(passes, "CHECKPOINT_BYTES", 10_000)
    for piecewise, expected in zip(everything(), whole, strict=True):
        assert_array_equal(piecewise, expected)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_diverging_cell_leaves_its_neighbours_alone(smooth):
    problem = problems.get("decay")
    batch = solve(problem, IOUP(2, [-1.5, 400, 1e300, -0.5]), 0.1, smooth=smooth)
    assert batch.diverged.tolist() == [False, True, True, False]
    assert np.isnan([batch.mean[1, -1, 0], batch.std[1, -1, 0], batch.sigma2[1], batch.log_likelihood[1]]).all()
    assert_array_equal(batch.mean[[0, 3]], solve(problem, IOUP(2, [-1.5, -0.5]), 0.1, smooth=smooth).mean)
    for extra in (
        batch.at([9.95]).mean,
        batch.sample(1),
        batch.derivatives().mean[:, -1],
        batch.covariance()[:, -1],
    ):
        assert np.isnan(extra).reshape(4, -1).all(axis=1).tolist() == batch.diverged.tolist()


def test_a_solve_diverges_when_its_state_passes_1e100():
    assert not solve(scalar("x", 1, 230), IOUP(1, 1), 1).diverged  # e^230 = 8e99
    post = solve(scalar("x", 1, 240), IOUP(1, 1), 1, calibration="none")
    assert post.diverged
    assert np.isfinite(post.mean[:, 0]).tolist() == np.isfinite(post.std[:, 0]).tolist() == (post.t <= 230).tolist()


@pytest.mark.parametrize(("end", "steps"), [(1, 10), (1 + 1e-13, 10), (1.05, 11)])
def test_the_end_of_the_span_is_as_accurate_as_the_rest(end, steps):
    post = solve(scalar("-x", 1, end), IWP(4), 0.1)
    assert (len(post.t) - 1, post.t[-1]) == (steps, end)
    assert abs(post.mean[-1, 0] - np.exp(-end)) < 2e-6


@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.parametrize("init", ["taylor", "zero"])
@pytest.mark.parametrize(("method", "calibration", "smooth"), OPTIONS)
def test_a_zero_residual_is_ordinary(slope, init, method, calibration, smooth):
    post = solve(scalar(slope, 2, 2), IWP(3), 0.125, method=method, calibration=calibration, smooth=smooth, init=init)
    assert_array_equal(post.mean[:, 0], 2 + slope * post.t)
    between = post.at([0.3])
    assert between.mean[0, 0] == pytest.approx(2 + slope * 0.3, rel=1e-15)
    for values in (post.std, between.std, post.sample(2), post.covariance()):
        assert np.isfinite(values).all()
    assert not np.isnan(post.log_likelihood)
    if calibration == "mle":
        assert (post.sigma2, post.log_likelihood) == (0, np.inf)


# Dynamic calibration stops at q = 7: at q = 8 it is unstable here in 80-digit arithmetic too.
@pytest.mark.parametrize(
    ("q", "h", "calibration"),
    [(3, 1e-5, c) for c in CALIBRATIONS] + [(8, 0.01, "none"), (8, 0.01, "mle"), (7, 0.01, "dynamic")],
)
def test_the_smoother_is_never_less_certain_than_the_filter(q, h, calibration):
    filtered, smoothed = (
        solve(problems.get("logistic"), IWP(q), h, method="ek1", calibration=calibration, smooth=smooth)
        for smooth in (False, True)
    )
    assert_allclose(smoothed.mean[:, 0], 1 / (1 + 9 * np.exp(-3 * smoothed.t)), atol=1e-10)
    assert np.isfinite(filtered.std).all()
    assert (smoothed.std <= filtered.std * (1 + 1e-12)).all()


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("q", [1, 2, 3])
def test_the_ioup_is_exact_for_its_own_rate(q, smooth):
    post, times = solve(scalar("-5*x", 1, 2), IOUP(q, -5), 0.5, smooth=smooth), np.linspace(0, 2, 31)
    assert_allclose(post.mean[:, 0], np.exp(-5 * post.t), atol=1e-11)
    assert_allclose(post.at(times).mean[:, 0], np.exp(-5 * times), atol=1e-11)


def test_a_rate_matrix_solves_a_stiff_linear_system_exactly():
    matrix = np.array([[-1.0, 999], [0, -1000]])
    problem = Problem(lambda t, x: matrix @ x, [1, 1], (0, 10))
    post = solve(problem, IOUP(2, rate=matrix), 0.1, method="ek1")
    fast = np.exp(-1000 * post.t)
    assert_allclose(post.mean, np.c_[2 * np.exp(-post.t) - fast, fast], atol=1e-12)
    assert solve(problem, IWP(2), 0.1).diverged


@pytest.mark.parametrize("method", ["ek0", "ek1_diagonal"])
def test_a_thousand_components(method):
    from scipy.integrate import solve_ivp

    def field(t, u):
        padded = np.r_[u[0], u, u[-1]]
        return 25 * np.diff(padded, 2) + u * (1 - u)

    problem = problems.get("reaction_diffusion", size=1000)
    truth = solve_ivp(field, (0, 2), problem.x0, rtol=1e-11, atol=1e-12).y[:, -1]
    assert_allclose(solve(problem, IWP(2), 0.002, method=method).mean[-1], truth, atol=1e-6)


@pytest.mark.parametrize("calibration", CALIBRATIONS)
@pytest.mark.parametrize(("q", "unit"), [(5, 1e-9), (5, 1e9), (7, 2.0**-50), (12, 2.0**-60), (12, 2.0**60)])
def test_the_unit_of_time_changes_nothing(q, unit, calibration):
    options = {"method": "ek1", "smooth": True, "calibration": calibration}
    plain = solve(scalar("-x", 1, 4), Matern(q, -2), 0.25, **options)
    again = solve(scalar(f"-x/{unit}", 1, 4 * unit), Matern(q, -2 / unit), 0.25 * unit, **options)
    assert not again.diverged
    assert_allclose(again.mean, plain.mean, atol=1e-13)
    assert_allclose(again.std, plain.std * (unit ** (q + 0.5) if calibration == "none" else 1), rtol=1e-5)


def test_only_the_derivatives_that_do_not_exist_start_uncertain():
    problem = Problem.from_equations("x' = 1 - sqrt(x); y' = x - y", {"x": 0, "y": 1}, (0, 1))
    with pytest.warns(UserWarning, match="x'' has no finite value"):
        start = solve(problem, IWP(3), 0.1, calibration="none").derivatives()
    assert start.mean[0].T.tolist() == [[0, 1, 0, 0], [1, -1, 2, 0]]
    assert start.std[0].T.tolist() == [[0, 0, 1, 1], [0, 0, 0, 1]]


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        *[({"h": h}, "^h:") for h in (0, -0.1, np.nan, np.inf, "0.1", [0.1], None)],
        ({"h": 1e-15}, "1e\\+16 steps.*limit"),
        ({"method": "ek2"}, "^method:.*'ek2'"),
        ({"init": "tailor"}, "Did you mean 'taylor'"),
        ({"calibration": "best"}, "^calibration:"),
        ({"noise": -1}, "^noise:"),
        ({"smooth": "no"}, "^smooth:"),
        ({"prior": IWP(1)}, "^q:.*order 2"),
        ({"prior": IOUP(2, rate=np.eye(3))}, "^rate:.*1 × 1"),
        ({"prior": "iwp"}, "^prior:"),
        ({"problem": "decay"}, "problems.get"),
        ({"problem": scalar("1/x", 0, 1)}, "x' has no finite value"),
        ({"problem": problems.get("reaction_diffusion", size=600), "method": "ek1"}, "ek1 couples.*limit"),
    ],
)
def test_bad_input_is_named(arguments, named):
    with pytest.raises(ValueError, match=named):
        solve(**{"problem": problems.get("van_der_pol"), "prior": IWP(2), "h": 0.1, **arguments})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "term", ["1/(1 + exp(-20*(t - 50)))", "x/cosh(8*(t - 50))^2", "1/(1 + exp(1e5*(x + 0.0069 - 1)))"]
)
def test_a_term_that_overflows_at_the_start_has_derivatives_of_zero(term):
    post = solve(Problem.from_equations(f"x' = {term} - 2*x", {"x": 1}, (0, 1e-3)), IWP(6), 1e-3)
    assert_allclose(post.derivatives().mean[0, :, 0], (-2.0) ** np.arange(7), rtol=1e-13)


def test_a_pole_at_the_start_is_no_overflow():
    with pytest.warns(UserWarning, match="no finite value"):
        solve(Problem.from_equations("x' = 1/(1 + 1/t)", {"x": 1}, (0, 1)), IWP(3), 0.1)
