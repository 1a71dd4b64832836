import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from filters import Problem
from filters._equations.calculus.intervals import bounds_of
from filters._equations.programs.operations import ON_TABLES, OPERATIONS
from filters._equations.schedule.switches import stretches


def switches(right_side, span=(0, 10)):
    return Problem.from_equations(f"x' = {right_side}", {"x": 1}, span, {"k": 2.5})._field.switches(span)


@pytest.mark.parametrize(
    ("right_side", "times"),
    [
        ("heaviside(t - k) + abs(x - t) + sin(t)", [2.5]),
        ("max(t, 3) + min(t^2, 16) + abs(t - 5)*x", [3, 4, 5]),
        ("mod(t + 1, 4) < 1e-9", [3, 3 + 1e-9, 7, 7 + 1e-9]),
        ("ceil(sqrt(t + 0.5))", [0.5, 3.5, 8.5]),
        ("exp(-((t - 7)/1e-7)^2) > exp(-1)", [7 - 1e-7, 7 + 1e-7]),
        ("(t - 2)*(2.000001 - t) > 0", [2, 2.000001]),
        ("(t > 0.3) + (t > 0.1 + 0.2) + (t == 6)", [0.3, 6]),
        ("abs(sin(t) - sin(t)) + (1/(t - 4) > 1)", [4, 5]),
        ("sqrt(t - 5) > 1", [5, 6]),
        ("(t - 5)^0.5 > 1", [5, 6]),
    ],
)
def test_switches_are_found_to_rounding(right_side, times):
    found = switches(right_side)
    assert_allclose(found, np.c_[times, times], rtol=1e-14)
    assert (found[:, 0] < found[:, 1]).all()


def test_knots_and_negative_times():
    problem = Problem(lambda t, x: np.interp(t, [-2, 0, 1], [0, 1, 0]) - x, [1.0], (-3, 3))
    assert_allclose(problem._field.switches((-3, 3))[:, 1], [-2, 0, 1], atol=0)


def test_a_switch_on_an_end_of_the_span_begins_no_stretch():
    found = stretches(switches("(t > 0) + (t >= 5) + (t >= 10)"), (0, 10))
    assert_allclose(found, [[5, 0, 5], [10, 5, 10]], rtol=1e-15, atol=1e-300)
    assert (found[0, 1] > 0, found[0, 2] < 5, found[1, 0] == 10, found[1, 2] < 10) == (True,) * 4


def assert_bounds_hold(name, triples):
    """`triples` is (argument, case, 3): the low end, a number within, and the high end."""
    with np.errstate(all="ignore"):
        value = OPERATIONS[name].value(*triples[..., 1])
        low, high = bounds_of(name, *((triple[:, 0], triple[:, 2]) for triple in triples))
        slack = np.nan_to_num(4 * np.spacing(np.abs(value)), posinf=0)
        is_within = (low - slack <= value) & ((value <= high + slack) | np.isnan(high))
    # A high bound of NaN says that some values are NaN, and a low one that all are.
    assert np.where(np.isnan(value), np.isnan(high), is_within).all()


BOUNDED = sorted(OPERATIONS.keys() - set(ON_TABLES))


@pytest.mark.parametrize("name", BOUNDED)
@given(
    st.lists(st.lists(st.floats(-9, 9) | st.integers(-3, 3).map(float), min_size=3, max_size=3), min_size=3, max_size=3)
)
@settings(max_examples=60)
def test_bounds_hold(name, triples):
    assert_bounds_hold(name, np.sort(triples[: len(OPERATIONS[name].partials)])[:, None])


@pytest.mark.parametrize("name", BOUNDED)
def test_bounds_hold_at_the_edges_of_domains(name):
    triples = np.array([*itertools.combinations_with_replacement([-2, -1, -0.5, -0.0, 1e-310, 1, 3], 3)])
    arguments = len(OPERATIONS[name].partials)
    assert_bounds_hold(name, triples[np.indices([len(triples)] * arguments).reshape(arguments, -1)])


@pytest.mark.parametrize(("name", "second"), [("sqrt", ()), ("log", ()), ("pow", [(0.5, 0.5)]), ("div", [(1, 2)])])
def test_bounds_within_a_domain_are_the_values_at_its_ends(name, second):
    expected = {"sqrt": (1, 2), "log": (0, np.log(4)), "pow": (1, 2), "div": (0.5, 4)}[name]
    assert_allclose(bounds_of(name, (1.0, 4.0), *second), expected, rtol=1e-15)
