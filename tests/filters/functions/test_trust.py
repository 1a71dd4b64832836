"""A trace is used only if it is true, and making it leaves nothing but numbers in the user's objects."""

import copy
import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

from filters import IWP, Problem, solve
from filters._internal import to_definition


def swallows_a_refusal(t, x):
    try:
        brake = special.j0(float(str(x[0]))) * (x[0] > 30)
    except:  # noqa: E722
        brake = 0.0
    return [1 - brake]


def swallows_a_type_error(t, x):
    try:
        brake = special.j0(x[0]) * (x[0] > 30)
    except TypeError:
        brake = 0.0
    return [1 - brake]


def waits_for_a_domain_error(t, x):
    try:
        return [math.sqrt(30 - x[0]) / 5]
    except ValueError:
        return [0.0]


def asks_for_a_class_late(t, x):
    return [1 - 3.0 * (issubclass(t.__class__, float) and 7.3 < t < 7.35)]


def asks_for_a_class_far_from_the_start(t, x):
    return [1 - (x.dtype.kind == "f" and x[0] > 8) * (x[0] - 8)]


@pytest.mark.parametrize(
    "f",
    [
        swallows_a_refusal,
        swallows_a_type_error,
        waits_for_a_domain_error,
        asks_for_a_class_late,
        asks_for_a_class_far_from_the_start,
    ],
)
def test_a_trace_that_may_lie_is_not_used(f):
    with pytest.warns(UserWarning, match="cannot be compiled"):
        problem = Problem(f, [0.0], (0, 10))
    exact = integrate.solve_ivp(f, (0, 10), [0.0], rtol=1e-9, max_step=0.01).y[:, -1]
    assert_allclose(solve(problem, IWP(2), 0.002).mean[-1], exact, rtol=1e-3)


@pytest.mark.parametrize("change", [{"t_span": (0, 10)}, {"initial": {"x0": 7.5}}])
def test_a_changed_problem_checks_its_trace_again(change):
    problem = Problem(asks_for_a_class_far_from_the_start, [0.0], (0, 2))
    assert not problem.estimated
    with pytest.warns(UserWarning, match="other values"):
        assert solve(problem.replace(**change), IWP(2), 0.01).mean[-1, 0] < 9


def test_an_index_follows_a_longer_span():
    problem = Problem(lambda t, x: [[1, 2, 4, 8][int(t)]], [0.0], (0, 0.5)).replace(t_span=(0, 3.5))
    assert not problem.estimated
    assert solve(problem, IWP(1), 1e-4).mean[-1, 0] == pytest.approx(11, abs=1e-3)


def test_without_its_function_a_trace_is_not_stretched_past_what_it_saw():
    problem = pickle.loads(pickle.dumps(Problem(lambda t, x: [[1, 2, 4][int(t)]], [0.0], (0, 1.5))))
    with pytest.raises(ValueError, match=r"traced for \[0, 1.5\] alone"):
        problem.replace(t_span=(0, 2.5))


def test_a_memory_and_randomness_are_named():
    class Thermostat:
        on = True

        def __call__(self, t, x):
            self.on = True if x[0] < 0 else False if x[0] > 1 else self.on
            return [1.0 if self.on else -1.0]

    with pytest.warns(UserWarning, match="keeps state|other values"):
        problem = Problem(Thermostat(), [0.5], (0, 3))
    assert solve(problem, IWP(1), 1e-3).mean[-1, 0] == pytest.approx(0.5, abs=0.02)
    with pytest.warns(UserWarning, match="different values for the same t and x"):
        Problem(lambda t, x: np.random.rand() - x, [0.5], (0, 3))


LOG = []


def test_the_users_objects_see_no_tracer_and_no_solve():
    class Model:
        def __init__(self):
            self.total, self.buffer, self.seen = 0.0, np.zeros(1), {"t": []}

        def f(self, t, x, extra):
            nonlocal calls
            calls += 1
            self.total += x[0]
            self.seen["t"].append(t)
            LOG.append(t)
            extra["last"], self.buffer[0] = x, -x[0]
            return self.buffer

    calls, model, extra = 0, Model(), {}
    problem = Problem(model.f, [1.0], (0, 1), args=(extra,))
    assert not problem.estimated
    assert {type(value) for value in (model.total, *model.seen["t"], *LOG, *extra["last"])} == {float, np.float64}
    before = copy.deepcopy(vars(model)), calls
    solve(problem, IWP(2), 0.1)
    assert (vars(model), calls) == before


def thirty_ifs(t, x):
    slope, total = np.zeros(30), 0.0
    for i in range(30):
        if x[i] > 0.5 and t < 2:
            slope[i] = -x[i]
            total += x[i]
        elif x[i] > 0.2:
            rate = 2
            slope[i] = -rate * x[i]
    return slope - 0.01 * total


def minmod(a, b):
    if a * b <= 0:
        return 0.0
    if abs(a) < abs(b):
        return a
    return b


def thirty_appends(t, x):
    slope = []
    for value in x:
        if value > 0.5:
            slope.append(-value)
        else:
            slope.append(-0.1)
    return slope


@pytest.mark.filterwarnings("ignore:The vector field cannot be compiled.*ways through")
@pytest.mark.parametrize(
    "f",
    [
        lambda t, x: [-max(value, 0.5) for value in x],
        lambda t, x: [-value if value > 0.5 else -0.5 for value in x],
        lambda t, x: [minmod(x[i] - 0.5, x[i - 1] - 0.5) for i in range(30)],
        thirty_ifs,
        thirty_appends,
    ],
)
def test_thirty_branches_are_not_a_billion_ways(f):
    problem = Problem(f, np.linspace(0, 1, 30), (0, 1))
    assert problem.estimated == (f is thirty_appends)
    for x in np.random.default_rng(0).random((20, 30)):
        assert_allclose(problem._field.function()(0.5, x), f(0.5, x), rtol=1e-14)


def test_a_trace_is_checked_between_any_two_switches():
    def f(t, x):
        open_ = (np.array([2, 2 + 5e-7]) < t) & (t < 2 + 1e-6)
        return [open_[0] + open_[1]]  # for NumPy, that is `or`

    with pytest.warns(UserWarning, match="other values than it does, at t = 2"):
        assert Problem(f, [1.0], (0, 4)).estimated


def test_a_switch_that_the_checks_trip_is_solved_from_before_them():
    def f(t, x):
        nonlocal burst
        burst = burst or x[0] > 0.501
        return [-1.0 if burst else 1.0]

    burst = False
    with pytest.warns(UserWarning, match="cannot be compiled"):
        problem = Problem(f, [0.5], (0, 1))
    assert burst
    assert solve(problem, IWP(1), 1e-4).mean[:, 0].max() == pytest.approx(0.501, abs=2e-4)


@pytest.mark.filterwarnings("ignore:The vector field cannot be compiled")
def test_a_buffer_and_a_log_are_no_part_of_a_functions_identity():
    def f(t, x):
        log.append(t)
        buffer[:] = -k * special.j1(x)
        return buffer

    log, buffer, k = [], np.zeros(1), 1
    first, second = (to_definition(Problem(f, [1.0], (0, 1))) for _ in range(2))
    k = 2
    assert first == second != to_definition(Problem(f, [1.0], (0, 1)))
