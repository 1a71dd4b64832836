"""Adaptive steps. That the posterior on them is the textbook's is in test_every_path.py."""

import math

import numpy as np
import pytest
import sympy
import textbook
from fields import in_python
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import i0e

from filters import IOUP, IWP, Matern, Problem, problems, solve
from filters._solver.passes import common as passes

# Steps tried by a plain adaptive filter, with q = 5, ek1 and rtol = 1e-6.
PLAIN = {
    "brusselator": 534, "pleiades": 537, "arenstorf": 603, "hires": 526, "pollution": 10_662, "oregonator": 12_155,
    "relaxation": 11_404, "robertson": 8_662,
}  # fmt: skip


def text(equations, end, **start):
    return Problem.from_equations(equations, start, (0, end))


@pytest.mark.parametrize("case", textbook.expected("hard"), ids=lambda case: case["name"])
def test_hard_problems_reach_their_published_values(case):
    name, published = case["name"], case["first_component_at_end"]
    problem = problems.get(name)
    loose, tight = (solve(problem, IWP(5), rtol=r, method="ek1", times=problem.t_span) for r in (1e-6, 1e-8))
    assert loose.n_steps + loose.n_rejected <= 1.3 * PLAIN[name]
    assert_allclose(tight.mean[-1, 0], published, rtol=1e-5, atol=1e-9 + 1e-6 * (name in ("pleiades", "arenstorf")))


@pytest.mark.parametrize("method", ["ek0", "ek1", "ek1_diagonal"])
@pytest.mark.parametrize("order", [1, 2])
def test_steps_are_as_long_as_the_stated_error_estimate_allows(method, order):
    t, state, primes = sympy.Symbol("t"), sympy.symbols(f"y:{2 * order}"), "'" * order
    sides, start = [state[1] * (1 - state[0]), sympy.sin(3 * t) - state[0] * state[1]], [2, -3, 0.5, 1][: 2 * order]
    initial = dict(zip(["y0", "y1", "y0'", "y1'"], start, strict=False))
    problem = text([f"y{i}{primes} = {side}" for i, side in enumerate(sides)], 0.8, **initial)
    rtol = 1e-4**order
    atol = rtol * np.array([0.01, 10])
    post = solve(problem, IWP(3), rtol=rtol, atol=atol, method=method)
    F = textbook.drift("iwp", 3, 0, 2)
    exact = textbook.solve(sides, state, t, start, post.t, F, share=0.5, method=method, calibration="dynamic")
    allowed = atol + rtol * np.maximum(np.abs(exact.mean[:-1:2, :2]), np.abs(exact.predictions))
    in_tolerances = np.sqrt(np.mean((exact.errors / allowed) ** 2, axis=1))
    assert 0.75 < in_tolerances.max() <= 1


@pytest.mark.parametrize("end", [0.97, 1, 1.013, 3.3, 7])
def test_the_last_step_lands_and_is_no_sliver(end):
    post = solve(text("x' = cos(t)", end, x=2), IWP(3), rtol=1e-6)
    steps = np.diff(post.t)
    assert post.t[-1] == end
    assert post.n_steps == len(steps)
    assert steps[-1] > 0.4 * steps[-2]


def dosed(t, start, width, rate):
    """c' = -0.05 c + rate, from `start` for `width`, with c(0) = 0."""
    given = np.clip(t - start, 0, width)
    return rate / 0.05 * -np.expm1(-0.05 * given) * np.exp(-0.05 * np.clip(t - start - width, 0, None))


@pytest.mark.parametrize("method", ["ek0", "ek1"])
@pytest.mark.parametrize("q", [2, 3, 5])
@pytest.mark.parametrize(
    ("source", "doses"),
    [
        ("1e6*(heaviside(t - 67.3) - heaviside(t - 67.300001))", [(67.3, 67.300001 - 67.3, 1e6)]),
        ("(t > 115.4)", [(115.4, 100, 1)]),
        ("where(mod(t, 24) < 0.01, 100, 0)", [(24 * day, 0.01, 100) for day in range(7)]),
        ("(t > 0.3) + (t > 0.1 + 0.2)", [(0.3, 200, 2)]),
    ],
)
def test_no_dose_is_skipped(source, doses, q, method):
    post = solve(text(f"c' = -0.05*c + {source}", 168, c=0), IWP(q), rtol=1e-6, method=method)
    exact = sum(dosed(post.t, *dose) for dose in doses)
    assert_allclose(post.mean[:, 0], exact, rtol=0, atol=1e-4 * exact.max(), equal_nan=False)


@pytest.mark.parametrize("q", [3, 5])
@pytest.mark.parametrize("rate", [1e9, 1e12, 1e30])
def test_a_large_dose_is_taken_from_rest(rate, q):
    post = solve(text(f"c' = where(24 <= t < 25, {rate}, 0) - 0.05*c", 48, c=0), IWP(q), rtol=1e-6, method="ek1")
    assert_allclose(post.mean[:, 0], dosed(post.t, 24, 1, rate), rtol=0, atol=1e-5 * rate, equal_nan=False)


@pytest.mark.filterwarnings("error")
def test_a_start_that_the_default_atol_neglects_is_named():
    epidemic = text("S' = -0.3*S*I/8e7; I' = 0.3*S*I/8e7 - 0.1*I", 365, S=8e7, I=1)
    with pytest.warns(UserWarning, match="I starts at 1"):
        solve(epidemic, IWP(4), rtol=1e-5)
    solve(epidemic, IWP(4), rtol=1e-5, atol=1e-5)
    solve(text("a' = -a; b' = a", 5, a=1, b=1e-12), IWP(4), rtol=1e-5)  # b soon outgrows its start


@pytest.mark.parametrize("source", ["t > 3.3", "t >= 3.3", "(t > 3.3) + (t >= 10)"])
def test_a_step_ends_on_a_switch_and_sees_f_from_before_it(source):
    post = solve(text(f"x' = {source}", 10, x=1), IWP(3), rtol=1e-6)
    (on,) = np.flatnonzero(np.abs(post.t - 3.3) <= np.spacing(3.3))[:1]
    assert (post.mean[on, 0], post.std[on, 0]) == (1, 0)
    assert post.derivatives().mean[-1, 1, 0] == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("q", [2, 4, 6])
@pytest.mark.parametrize(
    ("source", "end", "total"),
    [
        ("where(50 < t < 52, sin(pi*(t - 50)/2), 0)", 100, 4 / np.pi),
        ("where(50 < t < 52, sin(pi*t)^2, 0)", 100, 1),
        ("max(0, -cos(2*pi*t/24))", 24 * 16, 16 * 24 / np.pi),
        ("max(0, 1 - (t - 37)^2)", 100, 4 / 3),
    ],
)
def test_a_dose_that_is_zero_at_both_of_its_switches_is_seen(source, end, total, q):
    post = solve(text(f"x' = {source}", end, x=1), IWP(q), rtol=1e-6, method="ek1")
    assert post.mean[-1, 0] == pytest.approx(1 + total, rel=1e-4)


@pytest.mark.parametrize("q", [2, 4, 6])
@pytest.mark.parametrize("clock", ["t", "s", "(u - 3)/2"])
@pytest.mark.parametrize(
    ("source", "total"),
    [
        ("100*exp(-((T - 61.7)/0.01)^2)", np.sqrt(np.pi)),
        ("1e3*exp(-((T - 6e-3)/1e-3)^2)", np.sqrt(np.pi)),
        ("cos(pi*T) + 100*exp(-((T - 61.7)/0.01)^2)", np.sqrt(np.pi)),
        ("10*exp(-((mod(T, 24) - 8)/0.1)^2)", 4 * np.sqrt(np.pi)),
        ("tanh(300*(T - 45)) - tanh(300*(T - 45.5))", 1),
        ("8/cosh(8*(T - 40))^2", 2),
        ("sin(pi*T/20)^1000", 100 * math.comb(1000, 500) / 2**1000),
        ("where(T > 37.3, 30*exp(-30*(T - 37.3)), 0)", 1),
        ("900*max(T - 37.3, 0)*exp(-30*max(T - 37.3, 0))", 1),
        ("1e4*mod(T, 24)*exp(-100*mod(T, 24))", 5),
        ("5/0.3*(T/0.3)^4*exp(-(T/0.3)^5)", 1),
        ("(T/0.003)^6*exp(-T/0.003)/0.003/720", 1),
        ("x/cosh(8*(T - 40))^2", np.expm1(0.25)),
        ("x/(1 + exp(10*(40 - T)))/(1 + exp(10*(T - 40.5)))", np.expm1(0.5 / -np.expm1(-5))),
        ("100*exp(-x - ((T - 61.7)/0.01)^2)", np.log(np.e + np.sqrt(np.pi)) - 1),
        ("where(40.1 < T < 40.11, 100, 0)", 1),
        ("where(mod(T, 24) < 0.1, 10, 0) + (t > 96)", 5 + 4),
    ],
)
def test_a_smooth_pulse_is_seen_and_so_is_a_dose_by_a_clock(source, total, clock, q):
    problem = text(f"x' = {source.replace('T', f'({clock})')}; s' = 1; u' = w; w' = 0", 100, x=1, s=0, u=3, w=2)
    post = solve(problem, IWP(q), rtol=1e-7, method="ek0" if "u" in clock else "ek1")  # ek1 may move w
    assert post.mean[-1, 0] == pytest.approx(1 + total, rel=1e-4)


def test_a_clock_of_second_order_is_seen():
    start = {"x": 1, "x'": 0, "s": 0, "s'": 1}
    problem = text("x'' = 50*exp(-((s - 37.3)/0.02)^2); s'' = 0", 100, **start)
    post = solve(problem, IWP(4), rtol=1e-7, method="ek1")
    assert post.mean[-1, 0] == pytest.approx(1 + np.sqrt(np.pi) * 62.7, rel=1e-4)


def test_pulses_of_any_width_and_spacing_are_seen():
    random = np.random.default_rng(0)
    train = "x' = exp(-(sin(pi*(t - centre)/period)*period/pi/width)^2)/width"
    for _ in range(40):
        width = 10 ** random.uniform(-3, 0.5)
        period = 100 / np.ceil(100 / max(1, width * 10 ** random.uniform(0.5, 3)))
        params = {"width": width, "period": period, "centre": random.uniform(0, period)}
        post = solve(Problem.from_equations(train, {"x": 1}, (0, 100), params), IWP(4), rtol=1e-6, method="ek1")
        assert post.mean[-1, 0] == pytest.approx(1 + 100 / width * i0e((period / np.pi / width) ** 2 / 2), rel=1e-4)


@pytest.mark.parametrize("start", [0, 1.7e9])
@pytest.mark.parametrize(
    "source", ["sin(3*T)*exp(-T/5)", "exp(sin(70*T))", "sqrt(T)", "(T > 3)*exp(-T/9)", "exp(-mod(T, 12)/9)"]
)
def test_other_forcing_leaves_the_steps_free(source, start):
    problem = Problem.from_equations("x' = " + source.replace("T", f"(t - {start})"), {"x": 1}, (start, start + 100))
    assert problem._field.landmarks(problem.x0, problem.t_span, problem._events).size == 0


@pytest.mark.parametrize(
    ("source", "start", "words"),
    [("1e-9*sin(5*t) - x", 0, "Give atol"), ("-x", 1e-170, "larger units"), ("-x", 1e170, "diverged at t = 0")],
)
def test_units_that_defeat_the_tolerance_are_named(source, start, words):
    with pytest.warns(UserWarning, match=words):
        solve(text(f"x' = {source}", 10, x=start), IWP(4), rtol=1e-6, method="ek1")


@pytest.mark.filterwarnings("error")
def test_the_size_of_x_is_judged_at_all_steps_whatever_times_are_asked_for():
    post = solve(text("x' = (t < 1) - x", 18, x=0), IWP(4), rtol=1e-6, method="ek1", times=[18])
    assert post.mean.item() == pytest.approx(np.expm1(1) * np.exp(-18), abs=1e-9)


def test_a_start_at_zero_takes_its_size_from_its_slope():
    post = solve(Problem.from_equations("x'' = -x", {"x": 0, "x'": 1e-12}, (0, 20)), IWP(4), rtol=1e-7, method="ek1")
    assert_allclose(post.mean[:, 0] * 1e12, np.sin(post.t), rtol=0, atol=1e-5)


@pytest.mark.parametrize("make", [Problem, in_python])
def test_steps_get_across_a_jump_that_depends_on_the_state(make):
    problem = make(lambda t, x: [-1.0] if x[0] > 0.5 else -0.1 * x, [1.0], (0, 5))
    post = solve(problem, IWP(3), rtol=1e-6, method="ek1")
    assert_allclose(post.mean[:, 0], np.where(post.t < 0.5, 1 - post.t, 0.5 * np.exp(0.05 - 0.1 * post.t)), atol=1e-5)


@pytest.mark.parametrize(("source", "end"), [("1", 10), ("0", 0), ("-x", 0), ("2*t", 100)])
@pytest.mark.parametrize("calibration", ["dynamic", "mle", "none"])
def test_zero_residuals_are_ordinary(source, end, calibration):
    post = solve(text(f"x' = {source}", 10, x=0), IWP(3), rtol=1e-6, calibration=calibration, smooth=True)
    assert post.mean[-1, 0] == pytest.approx(end, rel=1e-12)
    assert np.isfinite(post.std).all()
    assert np.diff(post.t).max() < 1


def test_a_trial_outside_the_domain_is_only_a_rejection():
    def f(t, x):
        return -50 * np.sqrt(x) ** 2

    post = solve(in_python(f, [1.0], (0, 1)), IWP(2), rtol=0.1, atol=1e-30)
    assert post.n_rejected > 0
    assert post.t[-1] == 1
    assert 0 <= post.mean[-1, 0] < 1e-15


@pytest.mark.parametrize(
    ("source", "until"),
    [
        ("x^2", 1),
        ("sqrt(1 - t)", 1),
        ("-1/x", 0.5),
        ("tan(t)", np.pi / 2),
        ("where(t > 1, 1/(t - 1)^2, 0)", 1),
        ("where(t > 1, 1/(t - 1), 0)", 1),
    ],
)
def test_a_solution_that_ends_gives_up_there(source, until):
    with pytest.warns(UserWarning, match=r"gave up at t = [01]\.?\d* of \[0, 3\]"):
        post = solve(text(f"x' = {source}", 3, x=1), IWP(4), rtol=1e-6, method="ek1", times=[0.4, 2, 3])
    assert (post.gave_up, post.diverged) == (True, True)
    assert np.isnan(post.mean[:, 0]).tolist() == [False, True, True]
    assert post._outcome.reached[0] == pytest.approx(until, abs=1e-4)


def test_ek0_on_a_stiff_problem_gives_up_and_names_ek1():
    with pytest.warns(UserWarning, match="max_steps = 5,000.*method='ek1'"):
        post = solve(problems.get("robertson"), IWP(3), rtol=1e-4, max_steps=5000)
    assert post.n_steps + post.n_rejected == 5000
    assert np.isnan(post.mean[-1]).all()


def test_one_scale_for_all_steps_warns_at_a_jump():
    with pytest.warns(UserWarning, match="calibration='dynamic'"):
        solve(text("x' = -x - (x < 0.1)", 10, x=1), IWP(5), rtol=1e-6, calibration="mle", method="ek1")


def test_an_update_far_beyond_the_tolerance_warns():
    orbit = problems.get("arenstorf")  # it is periodic
    with pytest.warns(UserWarning, match="update has moved x.*Raise q"):
        post = solve(orbit, IWP(3), rtol=1e-8, method="ek1", times=orbit.t_span)
    assert np.abs(post.mean[1] - post.mean[0]).max() > 1e3 * 1e-8


@pytest.mark.parametrize("theta", [-1e3, -1e4, -1e6, -1e12])
def test_a_prior_that_forgets_the_state_does_not_fall_to_a_point_of_rest(theta):
    with pytest.warns(UserWarning, match="gave up"):
        post = solve(problems.get("logistic"), Matern(3, theta), rtol=1e-5, max_steps=2000)
    assert_allclose(post.mean[:-1, 0], 1 / (1 + 9 * np.exp(-3 * post.t[:-1])), rtol=1e-2)


def test_a_batch_is_padded_and_a_cell_gives_up_alone():
    thetas = [-0.1, -1e6, -30]
    batch = solve(problems.get("lotka_volterra"), Matern(3, thetas), rtol=1e-5, max_steps=20_000)
    assert batch.gave_up.tolist() == batch.diverged.tolist() == [False, True, False]
    assert batch.t.shape == batch.mean.shape[:2]
    alone = solve(problems.get("lotka_volterra"), Matern(3, -0.1), rtol=1e-5)
    assert_array_equal(batch.t[0, : len(alone.t)], alone.t)
    for values in (batch.t, batch.mean, batch.std, batch.derivatives().mean, batch.sample(2).swapaxes(1, 2)):
        assert np.isnan(values[0, len(alone.t) :]).all()
        assert np.isfinite(values[0, : len(alone.t)]).all()


@pytest.mark.parametrize("prior", [IOUP(3, [-1, -40]), IOUP(3, rate="jacobian")])
@pytest.mark.parametrize("smooth", [False, True])
def test_segments_change_no_bit(prior, smooth, monkeypatch):
    def everything():
        post = solve(problems.get("brusselator"), prior, rtol=1e-4, method="ek1", smooth=smooth)
        return post.t, post.mean, post.std, post.at(np.linspace(0, 20, 57)).std, post.sample(2)

    whole = everything()
    monkeypatch.setattr(passes, "HISTORY_BYTES", 2**18)
    monkeypatch.setattr(passes, "SEGMENT_BYTES", 2**14)
    monkeypatch.setattr(passes, "CHECKPOINT_BYTES", 2**13)
    for found, expected in zip(everything(), whole, strict=True):
        assert_array_equal(found, expected)


@pytest.mark.parametrize("steps", [{"rtol": 1e-2}, {"h": 0.7}])
@pytest.mark.parametrize("prior", [IOUP(2, -1), IOUP(2, rate="jacobian")])
def test_samples_at_any_times_have_the_posterior_law(steps, prior):
    times = np.linspace(0.05, 3, 40)
    post = solve(text("x' = sin(3*t) - x^2", 3, x=1), prior, method="ek1", smooth=True, times=times, **steps)
    standardised = (post.sample(40_000) - post.mean) / post.std
    assert_allclose(standardised.mean(axis=0), 0, atol=0.02)
    assert_allclose(standardised.std(axis=0), 1, atol=0.02)


def test_the_defaults_are_as_documented():
    problem = text("x' = -x*y; y' = 1 - y", 9, x=-40, y=0)
    spelled = solve(problem, IWP(3), rtol=1e-5, atol=1e-3 * 40 * 1e-5, calibration="dynamic")
    assert_array_equal(solve(problem, IWP(3), rtol=1e-5).std, spelled.std)
    assert solve(problem, IWP(3), rtol=1e-5, atol={"y": 4e-7, "x": 1e-12}).n_steps > spelled.n_steps


@pytest.mark.parametrize(
    ("given", "named"),
    [
        ({}, "either h.*or rtol.*neither"),
        ({"h": 0.1, "rtol": 1e-3}, "either h.*or rtol.*both"),
        ({"rtol": 1e-17}, "^rtol:.*rounding"),
        ({"rtol": 0}, "^rtol:"),
        ({"rtol": 1e-3, "atol": [1, 1, 1]}, "^atol:.*or 2.*received 3"),
        ({"rtol": 1e-3, "atol": -1}, "^atol:"),
        ({"h": 0.1, "atol": 1}, "^atol:.*rtol"),
        ({"rtol": 1e-3, "max_steps": 0}, "^max_steps:"),
        ({"rtol": 1e-3, "times": [1, 11]}, r"^times: 11.0 is outside the span \[0, 10\]"),
        ({"h": 0.1, "times": [2, 1]}, "^times:.*out of order"),
        ({"h": 0.1, "times": [np.nan]}, "^times:"),
    ],
)
def test_bad_input_is_named(given, named):
    with pytest.raises(ValueError, match=named):
        solve(text("x' = y; y' = -x", 10, x=1, y=0), IWP(2), **given)
