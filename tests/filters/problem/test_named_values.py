"""Named expressions, and parameters and initial values that are text."""

import math
import pickle

import numpy as np
import pytest

from filters import Problem
from filters._internal import from_definition, plain_values, to_definition

DRUG = ["A' = ka*gut - CL*C", "gut' = -ka*gut", "C = A/V"]
PARAMS = {"V": "0.6*weight", "weight": 70, "ka": 1.2, "CL": 4}


def drug(**more):
    return Problem.from_equations(DRUG, {"gut": "2*weight", "A": "gut(0)/10"}, (0, 48), PARAMS, **more)


def slope(problem, t=0.0):
    return problem._field.function()(t, problem._start.ravel()).tolist()


def test_a_named_expression_is_its_text():
    problem = drug()
    assert problem.components == ("A", "gut")
    assert slope(problem) == [1.2 * 140 - 4 * (14 / 42), -1.2 * 140]


def test_a_long_chain_is_computed_once_in_any_order():
    chain = [f"a{i + 1} = (a{i} + a{i})/2" for i in range(3000)]
    problem = Problem.from_equations(["x' = -a3000", *chain[::-1], "a0(t) = x(t)"], {"x": 3}, (0, 1))
    assert slope(problem) == [-3]
    assert len(problem._field.program.steps) < 6010


def test_text_follows_the_params_until_it_is_overridden():
    lighter = drug().replace(params={"weight": 50})
    assert (lighter.params["V"], lighter.x0.tolist()) == (30, [10, 100])
    assert lighter.replace(params={"V": 7}).replace(params={"weight": 60}).params["V"] == 7
    assert lighter.replace(params={"ka": "CL/A(0)"}, initial={"gut": 20}).params["ka"] == 2
    assert list(plain_values(lighter)) == [("params", "CL"), ("params", "ka"), ("params", "weight")]


def test_the_definition_keeps_text_that_follows_and_no_other():
    problem = drug().replace(params={"ka": "pi/2"})
    definition = to_definition(problem)
    assert definition["params"] == {"CL": 4, "V": "0.6*weight", "ka": math.pi / 2, "weight": 70}
    for copy in (from_definition(definition), pickle.loads(pickle.dumps(problem))):
        assert to_definition(copy) == definition
        assert copy.replace(params={"weight": 10}).params["V"] == 6


def test_a_constant_expression_serves_wherever_a_parameter_does():
    problem = Problem.from_equations("k = 2*a; x' = -k*x", {"x": "k"}, (0, 1), {"a": 3}, solution="k*exp(-k*t)")
    assert problem._closed_form(np.array([0.5])).item() == pytest.approx(6 * math.exp(-3))


def test_own_names_leave_a_way_to_ours():
    problem = Problem.from_equations("t' = time()*EXP(exp) + pi", {"t": 5}, (0, 1), {"exp": 0, "pi": "pi"})
    assert slope(problem, 2.0) == [2 + math.pi]


def test_factorials():
    problem = Problem.from_equations("x' = factorial(t) + factorial(3)", {"x": 0}, (0, 1))
    assert [slope(problem, t)[0] for t in (0, 5, 2.5, -1)] == pytest.approx([7, 126, np.nan, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("equations", "params", "message"),
    [
        ("x' = a; a = b; b = a + x", {}, "'a' is defined in a circle: a uses b uses a"),
        ("x' = 1; a = a", {}, "'a' is defined in a circle"),
        ("x' = a", {"a": "b", "b": "2*a"}, "'a' is defined in a circle: a uses b uses a"),
        ("x' = a; a = 1; a = 2", {}, "'a' has 2 equations"),
        ("x' = 1; x = 2", {}, "'x' has 2 equations"),
        ("x' = a; a = 1", {"a": 2}, "'a' is both a named expression and a parameter"),
        ("x' = 1; unused = y", {}, "unknown symbol 'y'"),
        ("x' = rat; rate = 1", {}, "Did you mean 'rate'"),
        ("x = 1", {}, "none has a derivative"),
        ("x' = a", {"a": "2*x"}, r"params\['a'\].*unknown symbol 'x'"),
        ("x' = a", {"a": "1/b", "b": 0}, r"params\['a'\] = '1/b' comes to inf"),
    ],
)
def test_refusals_name_the_cause(equations, params, message):
    with pytest.raises(ValueError, match=message):
        Problem.from_equations(equations, {"x": 1}, (0, 1), params)


def test_members_have_the_bits_of_replace():
    events = [
        {"at": "lag", "set": {"x": "x + a^c"}},
        {"at": {"from": "-lag", "to": 9, "every": 2}, "set": {"x'": "x/3"}},
    ]
    params = {"a": 1.5, "b": "a^3*exp(-a)", "c": 1, "lag": 0, "z": "a^c"}
    problem = Problem.from_equations("x'' = -b*x", {"x": "sin(b)", "x'": 1}, (0, 9), params, events=events)
    random = np.random.default_rng(0)
    given = {"a": random.random(60), "c": random.choice([0.5, -1, 2, 0.3], 60), "lag": random.integers(3, size=60)}
    for changed in (given, given | {"b": 2}):
        values, starts = problem._members(changed, {"dx/dt": 4})
        for i in range(60):
            own = {name: np.broadcast_to(value, 60)[i] for name, value in changed.items()}
            member = problem.replace(params=own, initial={"x'": 4})
            assert values[i].tolist() == list(member._field.params)
            assert starts[i].tolist() == member._start.tolist()


@pytest.mark.parametrize(
    ("params", "initial", "message"),
    [
        ({"ka": [1, 2]}, {"A": [1, 2, 3]}, r"params\['ka'\] has 2 and initial\['A'\] has 3"),
        ({"ka": [[1]]}, None, r"params\['ka'\]: expected a number or a list"),
        (None, {"A": [np.nan]}, r"initial\['A'\]: expected finite"),
        ({"kb": 1}, None, "Unknown parameter 'kb'"),
        ({"weight": [1, 1e308]}, None, "comes to inf for member 1"),
    ],
)
def test_bad_members_are_named(params, initial, message):
    with pytest.raises(ValueError, match=message):
        drug()._members(params, initial)
