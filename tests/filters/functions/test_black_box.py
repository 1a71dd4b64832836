"""A function that stays in Python."""

import functools
import os
import pickle
import signal
import sys
import types
import warnings

import numpy as np
import pandas as pd
import pytest
from fields import in_python, opaque
from numpy.testing import assert_allclose, assert_array_equal

from filters import IOUP, IWP, Problem, solve
from filters._functions.black_box import _Callback

RATE = 1.0


def rate_of(problem):
    return -np.log(solve(problem, IWP(3), 0.01).mean[-1, 0])


def helper():
    return RATE


def test_its_values_are_fixed_wherever_they_are_kept(monkeypatch):
    class Model:
        shared = 1.0

        def __call__(self, t, x):
            return -self.shared * self.own[0] * x

    module, model = types.ModuleType("rates"), Model()
    module.k, model.own, k, table, nested = 1.0, np.ones(1), 1.0, pd.DataFrame({"k": [1.0]}), {"k": [1.0]}
    cached = functools.cache(lambda: k)
    cached()
    monkeypatch.setitem(sys.modules, "rates", module)

    def importing(t, x):
        from rates import k

        return -k * x

    functions = [
        importing,
        lambda t, x: -cached() * x,
        lambda t, x: -vars(module)["k"] * x,
        model,
        lambda t, x: -k * x,
        lambda t, x: -helper() * x,
        lambda t, x: -module.k * x,
        lambda t, x: -table.k[0] * x,
        functools.partial(lambda t, x, given: -given["k"][0] * x, given=nested),
    ]
    problems = [in_python(f, [1.0], (0, 1)) for f in functions]
    module.k = model.own[0] = Model.shared = k = table.loc[0, "k"] = nested["k"][0] = 2.0
    monkeypatch.setattr(sys.modules[__name__], "RATE", 2.0)
    cached.cache_clear()
    assert all(f(0, np.ones(1)) <= -2 for f in functions)
    assert_allclose([rate_of(problem) for problem in problems], 1, rtol=1e-7)
    monkeypatch.setattr(module, "k", 1.0)  # another process imports a module for itself
    assert_allclose([rate_of(pickle.loads(pickle.dumps(problem))) for problem in problems], 1, rtol=1e-7)


def test_a_change_that_cannot_be_kept_out_is_noticed(tmp_path):
    file = tmp_path / "rate"
    file.write_text("1")
    problem = in_python(lambda t, x: -x + float(file.read_text()) * (t > 0.5), [1.0], (0, 1))
    post = solve(problem, IWP(2), 0.1)
    file.write_text("1.001")
    for again in (lambda: solve(problem, IWP(2), 0.1), lambda: post.at([0.55])):
        with pytest.raises(ValueError, match="has changed since its Problem was made"):
            again()


def test_a_change_in_the_state_of_a_library_is_noticed(monkeypatch):
    problem = in_python(lambda t, x: -float(os.environ.get("ODESWEEP_RATE", 1)) * x, [1.0], (0, 1))
    monkeypatch.setenv("ODESWEEP_RATE", "1.001")
    with pytest.raises(ValueError, match="has changed since its Problem was made"):
        solve(problem, IWP(2), 0.1)


def test_components_of_very_different_sizes_each_get_a_jacobian():
    problem = in_python(lambda t, y: [-0.1 * y[0], -5e9 * y[1] ** 2], [1e6, 1e-9], (0, 1))
    assert solve(problem, IWP(3), 0.01, method="ek1").mean[-1, 1] == pytest.approx(1e-9 / 6, rel=1e-4)


@pytest.mark.parametrize("make", [Problem, in_python])
def test_a_tank_may_stand_empty_under_ek1(make):
    problem = make(lambda t, y: (t > 2) - 0.5 * np.sqrt(np.maximum(y, 0)), [0.0], (0, 12))
    assert solve(problem, IWP(2), 0.01, method="ek1").mean[-1, 0] == pytest.approx(3.1068955, rel=1e-3)


def test_ctrl_c_on_any_line_raises():
    problem = in_python(lambda t, x: -x, [1.0], (0, 1))
    solve(problem, IOUP(2, [-1, -2]), 0.5, method="ek1")

    def interrupt_at(wanted):
        """Returns whether there were that many lines in the kernel's callback and all that it calls."""
        lines, depth = 0, 0

        def on_event(frame, event, _):
            nonlocal lines, depth
            if isinstance(frame.f_locals.get("self"), _Callback) and frame.f_code.co_name == "__call__":
                depth += (event == "call") - (event == "return")
            lines += depth > 0
            if depth and lines == wanted:
                os.kill(os.getpid(), signal.SIGINT)
            return on_event

        before = sys.gettrace()
        sys.settrace(on_event)
        try:
            solve(problem, IOUP(2, [-1, -2]), 1, method="ek1")
        except KeyboardInterrupt:
            return True
        finally:
            sys.settrace(before)
        assert lines < wanted, "the interrupt was swallowed"
        return False

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert next(line for line in range(1, 1000) if not interrupt_at(line)) > 50
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)


def test_ctrl_c_raises_though_the_function_swallows_it():
    def f(t, x):
        try:
            if t == 0.5:
                signal.raise_signal(signal.SIGINT)
        except:  # noqa: E722
            return 0 * x
        return -x

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        problem = in_python(f, [1.0], (0, 1))
        with pytest.raises(KeyboardInterrupt):
            solve(problem, IWP(1), 0.25)
    finally:
        signal.signal(signal.SIGINT, handler)


def test_threads_do_not_share_a_buffer():
    from concurrent.futures import ThreadPoolExecutor
    from time import sleep

    buffer = np.zeros(1)

    def f(t, x):
        buffer[:] = -x
        sleep(1e-5)
        return buffer

    problem = in_python(f, [1.0], (0, 1))
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda h: solve(problem, IWP(1), h).mean, [0.01, 0.02] * 2))
    assert_array_equal(together[0], solve(problem, IWP(1), 0.01).mean)


def test_complex_values_are_named():
    with pytest.raises(ValueError, match="complex values at t = 0"):
        Problem(lambda t, x: 1j * x, [1.0], (0, 1))
    with pytest.raises(ValueError, match=r"^x0:.*complex"):
        Problem(lambda t, x: -x, [1j], (0, 1))
    with pytest.warns(UserWarning, match="diverged: f returns complex values"):
        assert solve(in_python(lambda t, x: [(1 - t) ** 0.5], [1.0], (0, 2)), IWP(1), 0.1).diverged
    rounded = in_python(lambda t, x: np.fft.ifft(np.fft.fft(-x)), np.linspace(1, 2, 7), (0, 1))
    assert rate_of(rounded) == pytest.approx(1)


def test_args_are_as_for_solve_ivp():
    assert rate_of(Problem(lambda t, x: -x, [1.0], (0, 1), args=None)) == pytest.approx(1)
    assert rate_of(Problem(lambda t, x, k: -k * x, [1.0], (0, 1), args=[2])) == pytest.approx(2)
    with pytest.raises(ValueError, match=r"args=\(2,\)"):
        Problem(lambda t, x, k: -k * x, [1.0], (0, 1), args=2)


def test_odeints_order_is_named():
    with pytest.warns(UserWarning, match=r"odeint, f\(y, t\).*Swap"):
        Problem(lambda y, t: -y, [1.0], (0, 1))
    with pytest.raises(ValueError, match=r"expected 2 values.*odeint"):
        Problem(lambda state, time: -state, [1.0, 2], (0, 1))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        Problem(lambda z, T: -T, [1.0], (0, 1))


@pytest.mark.filterwarnings("ignore:The vector field cannot be compiled")
@pytest.mark.parametrize("hide", [opaque, lambda f: f])
@pytest.mark.parametrize(
    ("f", "end"),
    [
        (lambda t, x: 1 - 0.5 * np.sqrt(x), 3.1068955),
        (lambda t, x: [1 + t**1.5], 10 + 10**2.5 / 2.5),
        (lambda t, x: [1 + t**2.5], 10 + 10**3.5 / 3.5),
    ],
)
def test_a_start_without_higher_derivatives_is_solved_and_told_once(hide, f, end):
    problem = Problem(hide(f), [0.0], (0, 10))
    with pytest.warns(UserWarning, match="has no finite value at the start.*init='zero'") as notices:
        posts = [solve(problem, IOUP(q, [-1, 0]), 0.01, method="ek1") for q in (5, 4)]
        posts[0].at([0.3])
    assert len(notices) == 1
    assert_allclose([post.mean[:, -1, 0] for post in posts], end, rtol=1e-4)
