"""A parameter that an event sets is a component with k' = 0, and `params` gives its first value."""

import json
import pickle

import numpy as np
import pytest
from sbml_files import document, event, parameter, rate, start

from filters import IWP, Problem, solve
from filters._internal import from_definition, to_definition

EQUATIONS, HALVED = ["x' = -k*x", "k' = 0"], [{"at": 1, "set": {"k": "k/2"}}]
PROBLEM = Problem.from_equations(EQUATIONS, {"x": 1, "k": 1}, (0, 2), events=HALVED)


def last_x(problem, **given):
    post = solve(problem, IWP(5), rtol=1e-8, method="ek1", calibration="checked", times=[2], **given)
    return post.mean[..., 0, 0]


def test_params_give_the_first_value_in_every_form_of_the_problem(tmp_path):
    model = document(parameter("x", 1), parameter("k", 1), rate("x", "-k*x"), event("time >= 1", {"k": "k/2"}))
    (tmp_path / "model.xml").write_text(model)
    read = Problem.from_sbml(tmp_path / "model.xml", (0, 2))
    stored = from_definition(json.loads(json.dumps(to_definition(read))))
    traced = Problem(lambda t, y: [-y[1] * y[0], 0], [1, 1], (0, 2), components=["x", "k"], events=HALVED)
    for problem in (PROBLEM, read, stored, pickle.loads(pickle.dumps(traced))):
        assert last_x(problem, params={"k": [2, 4]}) == pytest.approx(np.exp([-3, -6]), rel=1e-6)
        assert problem.replace(params={"k": 3}).x0.tolist() == [1, 3]
    assert Problem.from_equations(EQUATIONS, {"x": 1}, (0, 2), {"k": 3}, events=HALVED).x0.tolist() == [1, 3]


def test_other_values_follow_it_even_if_its_event_is_outside_the_span(tmp_path):
    model = document(
        parameter("x"), parameter("k", 1), start("x", "5*k"), rate("x", "k"), event("time < 0", {"k": "0"})
    )
    (tmp_path / "model.xml").write_text(model)
    assert Problem.from_sbml(tmp_path / "model.xml", (0, 2)).replace(params={"k": 3}).x0.tolist() == [15, 3]


@pytest.mark.parametrize("call", [last_x, Problem.replace])
@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"params": {"k": 2}, "initial": {"k": 3}}, "'k' is given under both"),
        ({"params": {"x": 2}}, "component that changes, so give its start under initial"),
        ({"params": {"kk": 2}}, "Did you mean 'k'"),
    ],
)
def test_refusals_name_the_cause(call, given, words):
    with pytest.raises(ValueError, match=words):
        call(PROBLEM, **given)
