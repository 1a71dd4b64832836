import json
import math
import pickle
import re
import warnings
from math import cos

import cloudpickle
import numpy as np
import pytest
import scipy.special
from fields import opaque
from numpy.testing import assert_allclose, assert_array_equal

from filters import IOUP, IWP, Problem, problems, solve
from filters._problem.definition import NeedsCode, from_definition, to_definition

MATRIX = np.array([[0, 1], [-2, 0]])


def filled(t, x):
    slope = np.zeros(2)
    slope[0] = x[1]
    slope[1] -= 2 * math.sin(x[0]) + cos(t)
    return slope


def converted(t, x):
    x = np.asarray(x, dtype=float)
    x *= 2
    return np.array([x[1], -x[0]], dtype=float)


class Model:
    rate = 2

    def __call__(self, t, x):
        return -self.rate * np.tanh(x)


def pendulum(t, x):
    return [x[1], -np.sin(x[0]) - 0.3 * x[1] + t]


def black_box(f, *arguments, **keywords):
    with pytest.warns(UserWarning, match="cannot be compiled") as notices:
        problem = Problem(f, *arguments, **keywords)
    assert len(notices) == 1
    return problem


@pytest.mark.parametrize(
    ("f", "right_sides"),
    [
        (lambda t, x: MATRIX @ x, "y, -2*x"),
        (lambda t, x: MATRIX.dot(x) + np.array([0, 1]) * t, "y, -2*x + t"),
        (lambda t, x: (x[1], 1), "y, 1"),
        (lambda t, x: [np.sum(x**2) / 9, -np.exp(-t) * x.mean()], "(x^2 + y^2)/9, -exp(-t)*(x + y)/2"),
        (lambda t, x: -x / np.linalg.norm(x), "-x/hypot(x, y), -y/hypot(x, y)"),
        (lambda t, x: np.sin(np.concatenate([x[1:], x[:1]])), "sin(y), sin(x)"),
        (lambda t, x: np.maximum(x, 1.5) * np.sign(-abs(x)), "-max(x; 1.5), -max(y; 1.5)"),
        (lambda t, x: -np.clip(x, 0, 1.5), "-min(x; 1.5), -min(y; 1.5)"),
        (lambda t, x: np.float64(2) ** -x - scipy.special.erf(t), "2^-x - erf(t), 2^-y - erf(t)"),
        (filled, "y, -2*sin(x) - cos(t)"),
        (converted, "2*y, -2*x"),
        (Model(), "-2*tanh(x), -2*tanh(y)"),
    ],
)
def test_a_callable_is_traced_to_its_equations(f, right_sides):
    first, second = (side.replace(";", ",") for side in right_sides.replace("x, y", "x; y").split(", "))
    text = Problem.from_equations([f"x' = {first}", f"y' = {second}"], {"x": 1, "y": 2}, (0, 0.5))
    traced = Problem(f, [1, 2], (0, 0.5))
    assert not traced.estimated
    found, exact = (solve(problem, IWP(3), 0.05, method="ek1") for problem in (traced, text))
    assert_allclose(found.mean, exact.mean, rtol=1e-12, atol=1e-14)
    assert not found.estimated


def test_a_higher_order_callable_with_args():
    problem = Problem(lambda t, x, dx, mu: mu * (1 - x**2) * dx - x, [0, 1], (0, 10), order=2, args=(1,))
    assert_array_equal(solve(problem, IWP(3), 0.05).mean, solve(problems.get("van_der_pol"), IWP(3), 0.05).mean)


@pytest.mark.parametrize("method", ["ek0", "ek1", "ek1_diagonal"])
@pytest.mark.parametrize("q", [1, 4])
def test_a_black_box_gives_the_same_posterior(method, q):
    slow = black_box(opaque(pendulum), [1, 0], (0, 2))
    fast = Problem.from_equations("a' = b; b' = -sin(a) - 0.3*b + t", {"a": 1, "b": 0}, (0, 2))
    found, exact = (solve(p, IOUP(q, np.linspace(-2, 0, 9)), 0.1, method=method) for p in (slow, fast))
    assert_allclose(found.mean, exact.mean, atol=1e-9)
    assert_allclose(found.std, exact.std, rtol=1e-5)
    assert found.estimated == (q > 1 or method != "ek0")


def test_estimated_derivatives_of_a_second_order_black_box():
    problem = black_box(opaque(lambda t, x, dx: -x), [0, 1], (0, 50), order=2)
    assert_allclose(solve(problem, IWP(5), 50).derivatives().mean[0, :, 0], [0, 1, 0, -1, 0, 1], atol=1e-8)


@pytest.mark.parametrize(
    "f",
    [
        lambda t, x: -scipy.special.j0(x),
        lambda t, x: -x if t.__class__ is float else x,  # its trace lies
    ],
)
def test_what_cannot_be_traced_still_works(f):
    problem = black_box(f, [1.0], (0, 0.5))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        post = solve(cloudpickle.loads(cloudpickle.dumps(problem)), IWP(2), 0.01)
    assert (post.mean[1] - 1) / 0.01 == pytest.approx(f(0.0, np.ones(1)), rel=0.02)


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_an_exception_in_the_field_reaches_the_caller(error):
    def f(t, x):
        if t > 0.5:
            raise error("from f")
        return -x

    with pytest.raises(error, match="from f"), warnings.catch_warnings(action="ignore"):
        solve(Problem(f, [1.0], (0, 1)), IWP(1), 0.1)


def test_an_overflow_in_the_field_is_a_divergence():
    assert solve(black_box(opaque(lambda t, x: [math.exp(x[0])]), [1.0], (0, 5)), IWP(1), 0.1).diverged


def test_replace_follows_the_parameters_and_keeps_the_original():
    problem = Problem.from_equations(
        "x' = -k*x", {"x": "2*k"}, (0, 1), {"k": 1}, linear_part=[["-k"]], solution="x(t) = 2*k*exp(-k*t)"
    )
    changed = problem.replace(params={"k": 3}, t_span=(0, 2))
    assert (changed.x0[0], changed.linear_part[0, 0], changed.t_span, problem.x0[0]) == (6, -3, (0, 2), 2)
    assert changed._closed_form(np.ones(1))[0, 0] == pytest.approx(6 * math.exp(-3))
    assert solve(changed, IWP(3), 0.01).mean[-1, 0] == pytest.approx(6 * math.exp(-6), rel=1e-5)
    assert problem.replace(initial={"x": 5})._solution is problem.replace(t_span=(0.5, 1))._solution is None


@pytest.mark.parametrize(
    "problem",
    [
        problems.get("van_der_pol", mu=2).replace(x0_std={"x'": 0.1}, linear_part=[[-1]]),
        problems.get("logistic"),
        Problem(lambda t, x: -np.clip(x, 0, np.inf), 1, (0, 1), solution=lambda t: np.exp(-t), components=["u"]),
        Problem(lambda t, x: np.interp(t, [0, 0.5], [1, 2]) - np.nan_to_num(x) * (t % 0.3 < 0.1), 1, (0, 1)),
    ],
)
def test_a_definition_rebuilds_its_problem(problem):
    definition = json.loads(json.dumps(to_definition(problem), allow_nan=False))
    for copy in (from_definition(definition), pickle.loads(pickle.dumps(problem))):
        assert to_definition(copy) == definition
        found, original = solve(copy, IWP(2), 0.1), solve(problem, IWP(2), 0.1)
        assert_array_equal((found.mean, found.std), (original.mean, original.std))


def test_a_black_box_is_defined_by_its_code_and_data():
    def make(threshold):
        return to_definition(black_box(opaque(lambda t, x: -x if x[0] < threshold[0] else x), [1.0], (0, 1)))

    assert make(np.array([5.0])) == make(np.array([5.0])) != make(np.array([6.0]))
    with pytest.raises(NeedsCode):
        from_definition(make([5]))


@pytest.mark.parametrize(
    "step",
    [["x", 1], ["x", -1], ["x", "0"], ["neg", 0], ["system", 0], ["param", 0], ["t", 0], ["table", "1"], ["table"]],
)
def test_a_damaged_program_is_refused(step):
    definition = to_definition(Problem(lambda t, x: -x, [1.0], (0, 1)))
    definition["function"]["steps"][0] = step
    with pytest.raises(ValueError, match="damaged"):
        from_definition(definition)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        *[({"t_span": span}, "^t_span:") for span in ((1, 0), (0, 0), (0, np.inf), (0, 1, 2), 5, ("a", "b"))],
        *[({"x0": x0}, "^x0:") for x0 in ([], [np.nan], [[1, 2]] * 2)],
        ({"f": lambda t, x: [1, 2]}, "expected 1 values.*received 2"),
        ({"f": lambda t, x: None}, "received None"),
        ({"f": lambda x: x}, r"f\(t, x\)"),
        ({"f": "x' = -x"}, "from_equations"),
        ({"order": 2}, "2 rows"),
        ({"x0_std": -1}, "^x0_std:"),
        ({"linear_part": np.eye(2)}, "^linear_part:"),
        ({"components": ["a", "b"]}, "^components:"),
        ({"solution": "2*exp(-t)"}, "starts at x0 = 2, but the initial value is 1"),
    ],
)
def test_bad_input_is_named(arguments, named):
    with pytest.raises(ValueError, match=named):
        Problem(**{"f": lambda t, x: -x, "x0": [1.0], "t_span": (0, 1), **arguments})


@pytest.mark.parametrize(
    ("span", "options", "shown"),
    [
        ((0, 1), {"max_steps": 50_000_001}, "received 50,000,001."),
        ((0, 1), {"max_steps": 1000.0001}, "received 1,000.0001."),
        ((1_700_000_002, 1_700_000_001), {}, "from 1700000002 to 1700000001."),
    ],
)
def test_a_refused_number_is_shown_with_the_digits_that_make_it_wrong(span, options, shown):
    with pytest.raises(ValueError, match=re.escape(shown)):
        solve(Problem.from_equations("x' = -x", {"x": 1}, span), IWP(3), rtol=1e-3, **options)
