"""Every path through the solver gives one answer, and it is the textbook's. A new option joins `Case`."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import pytest
import sympy
import textbook
from fields import in_python
from numpy.testing import assert_allclose, assert_array_equal

from filters import Problem, solve
from filters._solver.setup import units

pytestmark = pytest.mark.filterwarnings("ignore:.*shrinks x0_std")
t = sympy.Symbol("t")
RINGING = "s^2 - 0.5*theta*s + theta^2"
THETAS = {"iwp": 0, "ioup": -1.5, "matern": -2, "oscillator": -2.5, RINGING: -3, "rate": None, "jacobian": None}
# (d, q, order). One component has a step of its own for q = 2, 3 and 4. A coupled cell that is alone spreads its
# (q + 1)·d rows over the lanes if they are more than 8, in one more bundle for each 8.
SIZES = [(1, 1, 1), (2, 2, 1), (2, 3, 1), (3, 2, 1), (2, 4, 1), (1, 5, 1), (2, 2, 2), (3, 2, 2), (2, 4, 3), (6, 2, 1)]
ADAPTIVE_SIZES = [(1, 1, 1), (2, 2, 1), (3, 2, 1), (1, 3, 1), (2, 2, 2), (1, 3, 3), (2, 1, 1)]
SWITCH = 0.875
CALIBRATIONS = ("none", "mle", "dynamic", "componentwise")
RESULTS = ("mean", "std", "sigma2", "log_likelihood", "n_steps", "n_rejected")


class Case(NamedTuple):
    prior: str
    d: int
    q: int
    order: int
    x0_std: object
    options: dict
    switches: int = 0  # 1 for a switch, and 2 for an event with it

    @property
    def state(self):
        return sympy.symbols(f"y:{self.d * self.order}")

    @property
    def right_sides(self):
        y, d = self.state, self.d
        return [y[i] * (1 - y[(i + 1) % d]) - y[-1 - i] / 2 + sympy.sin(t + i) for i in range(d)]

    @property
    def later_sides(self):
        """After the switch."""
        return [side + 1 - y / 4 for side, y in zip(self.right_sides, self.state, strict=False)]

    @property
    def start(self):
        return [(-0.75) ** i for i in range(self.d * self.order)]

    @property
    def theta(self):
        rate = np.diag(-1.0 - np.arange(self.d)) + np.eye(self.d, k=1) / 2 + 2 * np.eye(self.d, k=-1)
        return rate.tolist() if self.prior == "rate" else THETAS[self.prior]

    def make_prior(self, theta=None):
        return textbook.make_prior(self.prior, self.q, self.theta if theta is None else theta)

    def exact(self, grid, atol=None):
        F, weights = textbook.drift(self.prior, self.q, self.theta, self.d), None
        if self.options["calibration"] == "componentwise":
            sizes = np.abs(self.start[: self.d])
            weights = textbook.Weights(atol or 1, np.full(self.d, atol or sizes / 1000), not atol, self.order)
        # The event leaves no component's error to another, which only a joint covariance could follow.
        after = (
            [y * (0.5 - i / 9) + y**2 / 8 + 0.25 for i, y in enumerate(self.state)]
            if self.switches == 2
            else self.state
        )
        switches = {t: (self.later_sides, after) for t in grid if self.switches and abs(t - SWITCH) < 1e-15}
        given = self.right_sides, self.state, t, self.start, grid, F
        return textbook.solve(
            *given, share=0.375, x0_std=self.x0_std, weights=weights, switches=switches, **self.options
        )

    def problems(self, end=0.5):
        names = [f"u{i}" + "'" * j for j in range(self.order) for i in range(self.d)]
        spelled = dict(zip(self.state, map(sympy.Symbol, names), strict=True))
        primes = "'" * self.order
        equations = [f"u{i}{primes} = {side.subs(spelled)}" for i, side in enumerate(self.right_sides)]
        if self.switches:
            equations = [f"{text} + (t > {SWITCH})*(1 - u{i}/4)" for i, text in enumerate(equations)]
            initial = dict(zip(names, self.start, strict=True))
            changes = {y: f"{y}*(0.5 - {i}/9) + {y}^2/8 + 0.25" for i, y in enumerate(names)}
            events = [{"at": SWITCH, "set": changes}] * (self.switches == 2)
            return {"text": Problem.from_equations(equations, initial, (0, end), x0_std=self.x0_std, events=events)}
        f = sympy.lambdify([t, *np.reshape(self.state, (self.order, -1)).tolist()], self.right_sides)
        given = {"x0": np.reshape(self.start, (self.order, -1)), "t_span": (0, end), "order": self.order}
        traced = Problem(f, **given, x0_std=self.x0_std)
        assert not traced.estimated
        text = Problem.from_equations(
            equations, dict(zip(names, self.start, strict=True)), (0, end), x0_std=self.x0_std
        )
        return {"text": text, "traced": traced, "python": in_python(f, **given, x0_std=self.x0_std)}


def cases(seed, sizes, doubt=1, switching=False):
    """Every prior, method and calibration together, and each pair of them with and without smoothing.

    Each method meets every size; the rest is drawn.
    """
    random = np.random.default_rng(seed)
    for k, method in enumerate(("ek0", "ek1", "ek1_diagonal", "ek1_block")):
        turns = itertools.cycle(random.permutation(sizes).tolist())
        for (i, prior), (j, calibration) in itertools.product(enumerate(THETAS), enumerate(CALIBRATIONS)):
            smooth = bool((i + j + k + seed) % 2)
            if method == "ek1_block" and THETAS[prior] is None:
                continue
            d, q, order = next(turns)
            options = {"method": method, "calibration": calibration, "smooth": smooth}
            options |= {"init": str(random.choice(["taylor", "zero"])), "noise": float(random.choice([0, 0, 1e-3]))}
            x0_std = doubt * [0, 0.05, np.resize([0.1, 0, 0.02, 0.3], d * order)][random.integers(3)]
            switches = switching * int(random.choice([0, 0, 1, 2]))
            name = "-".join(map(str, [prior, d, q, order, *options.values(), *[[], ["switch"], ["event"]][switches]]))
            yield pytest.param(Case(prior, d, q, order, x0_std, options, switches), id=name)


def everything(post):
    between, derivatives = post.at(post.t[:-1] + 0.375 * np.diff(post.t)), post.derivatives()
    extras = [between.mean, between.std, derivatives.mean, derivatives.std, post.covariance(), post.sample(2)]
    return [getattr(post, name) for name in RESULTS] + extras


def assert_is_textbook(post, exact, d):
    exact_std = np.sqrt(np.abs(np.diagonal(exact.covariance, axis1=1, axis2=2)))
    between, derivatives = post.at(post.t[:-1] + 0.375 * np.diff(post.t)), post.derivatives()
    # Derivative j is read off differences, so short steps raise its rounding error by h⁻ʲ.
    growth = np.repeat((0.25 / np.diff(post.t).min()) ** np.arange(derivatives.mean.shape[1]), d)
    for found, part in ((post, np.s_[::2, :d]), (between, np.s_[1::2, :d]), (derivatives, np.s_[::2, :])):
        mean, std, unit = *(values.reshape(len(found.t), -1) for values in (found.mean, found.std)), growth[part[1]]
        assert_allclose(mean / unit, exact.mean[part] / unit, rtol=1e-9, atol=1e-11)
        assert_allclose(std / unit, exact_std[part] / unit, rtol=1e-9, atol=1e-13)
    # An entry that is exactly zero carries the rounding error of the largest.
    largest = np.abs(exact.covariance[::2]).max(axis=(1, 2), keepdims=True).clip(min=1e-30)
    assert_allclose(post.covariance() / largest, exact.covariance[::2] / largest, rtol=1e-8, atol=1e-14)
    assert (post.sigma2, post.log_likelihood) == pytest.approx((exact.sigma2, exact.log_likelihood), rel=1e-9)


def assert_is_near_textbook(post, exact, d):
    """For a Python field. One-sided differences are good to 100·√ε = 1.5e-6 where x is near zero."""
    assert_allclose(post.mean, exact.mean[::2, :d], rtol=0, atol=1.5e-6)
    assert_allclose(post.std**2, np.diagonal(exact.covariance, axis1=1, axis2=2)[::2, :d], rtol=1e-5)


def assert_has_its_bits_in_a_batch(case, problem, **steps):
    if THETAS[case.prior] is not None:
        alone = solve(problem, case.make_prior(), **steps, **case.options)
        kin = case._replace(prior="ioup") if case.prior == "iwp" else case
        batch = solve(problem, kin.make_prior(np.linspace(-9, case.theta, 10)), **steps, **case.options)
        for name in RESULTS:
            own = getattr(batch, name)[-1]
            assert_array_equal(own[: len(alone.t)] if np.ndim(own) else own, getattr(alone, name))


def assert_units_change_nothing(case, problem, post, monkeypatch, **steps):
    with monkeypatch.context() as patch:
        patch.setattr(units, "ORDINARY_BITS", 0)
        rescaled = solve(problem, case.make_prior(), **steps, **case.options)
    assert rescaled._plan.units.time != post._plan.units.time
    for found, expected in zip(everything(rescaled), everything(post), strict=True):
        assert_allclose(found, expected, rtol=1e-12, atol=1e-14 * np.abs(expected).max())


def assert_times_change_no_step(case, problem, post, **steps):
    times = np.sort([*post.t[::2], *(post.t[:-1] + 0.375 * np.diff(post.t))[::3]])
    thinned, between = solve(problem, case.make_prior(), **steps, **case.options, times=times), post.at(times)
    assert_array_equal((thinned.mean, thinned.std), (between.mean, between.std))
    assert_array_equal(thinned.mean[np.isin(times, post.t)], post.mean[::2])
    ends = solve(problem, case.make_prior(), **steps, **case.options, times=problem.t_span)
    assert_array_equal((ends.mean, ends.std), (post.mean[[0, -1]], post.std[[0, -1]]))
    for name in RESULTS[2:]:
        assert getattr(thinned, name) == getattr(ends, name) == getattr(post, name)


@pytest.mark.parametrize("case", list(cases(5, SIZES)))
def test_equal_steps(case, monkeypatch):
    exact = case.exact([0, 0.25, 0.5])
    for kind, problem in case.problems().items():
        post = solve(problem, case.make_prior(), 0.25, **case.options)
        (assert_is_near_textbook if kind == "python" else assert_is_textbook)(post, exact, case.d)
        assert_has_its_bits_in_a_batch(case, problem, h=0.01)  # enough steps for a gain to settle
        assert_units_change_nothing(case, problem, post, monkeypatch, h=0.25)
        assert_times_change_no_step(case, problem, post, h=0.25)


# Over this longer span, much doubt about the start lets a correction throw x to where the ODE blows up.
@pytest.mark.parametrize("case", list(cases(6, ADAPTIVE_SIZES, doubt=0.01, switching=True)))
def test_adaptive_steps(case, monkeypatch):
    steps, on_grid = {"rtol": 2e-3, "atol": 2e-3}, functools.cache(case.exact)
    for kind, problem in case.problems(end=2).items():
        post = solve(problem, case.make_prior(), **steps, **case.options)
        exact = on_grid(tuple(post.t), 2e-3)
        (assert_is_near_textbook if kind == "python" else assert_is_textbook)(post, exact, case.d)
        assert_has_its_bits_in_a_batch(case, problem, **steps)
        assert_units_change_nothing(case, problem, post, monkeypatch, **steps)
        assert_times_change_no_step(case, problem, post, **steps)


@pytest.mark.parametrize("case", list(cases(7, ADAPTIVE_SIZES, doubt=0.01, switching=True))[::3])
@pytest.mark.parametrize("steps", [{"rtol": 2e-3, "atol": 2e-3}, {"h": 0.125}], ids=["rtol", "h"])
def test_local_smoothing_is_smoothing_up_to_the_end_of_the_step(case, steps):
    case = case._replace(switches=case.switches * ("rtol" in steps), options=case.options | {"smooth": True})
    problem, local = case.problems(end=2)["text"], case._replace(options=case.options | {"smooth": "local"})
    post = solve(problem, case.make_prior(), **steps, **local.options)
    filtered = solve(problem, case.make_prior(), **steps, **case.options | {"smooth": False})
    for name in RESULTS:
        assert_array_equal(getattr(post, name), getattr(filtered, name))

    step = post.t.searchsorted(SWITCH + 1e-9) if case.switches else 3  # the first after a fresh start
    exact = case.exact(tuple(post.t[: step + 1]), steps.get("atol"))
    found = post.at(post.t[step - 1] + 0.375 * (post.t[step] - post.t[step - 1]))
    assert_allclose(found.mean, exact.mean[-2, : case.d], rtol=1e-9, atol=1e-11)
    variances = np.diagonal(exact.covariance[-2])[: case.d] * post.sigma2 / exact.sigma2
    assert_allclose(found.std, np.sqrt(variances), rtol=1e-9, atol=1e-13)
    assert_times_change_no_step(local, problem, post, **steps)
    assert_has_its_bits_in_a_batch(local, problem, **steps, times=np.linspace(0, 2, 23))
