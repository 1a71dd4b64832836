import pickle
import re

import numpy as np
import pytest
import scipy.special
import textbook

from filters import Problem, problems
from pipeline._reference.reference import compute_reference


def scalar(right_side, x0, end, **more):
    return Problem.from_equations(f"x' = {right_side}", {"x": x0}, (0, end), **more)


@pytest.mark.parametrize("case", textbook.expected("detest"), ids=lambda case: case["name"])
def test_detest_references_match_the_published_end_values(case):
    reference = compute_reference(problems.get(case["name"]))
    assert reference.at([20])[0, 0] == pytest.approx(case["first_component_at_end"], rel=0, abs=1e-10)
    assert 0 < reference.error < 1e-9


@pytest.mark.parametrize("name", [name for name in problems.names() if not name.startswith("detest")])
def test_every_other_problem_has_a_reference(name):
    reference = compute_reference(problems.get(name))
    assert (reference.failure, reference.error < 1e-9) == (None, True)


@pytest.mark.parametrize(
    ("problem", "truth", "method"),
    [
        (problems.get("detest_b5"), lambda t: scipy.special.ellipj(t, 0.51)[0], "DOP853"),
        (
            Problem.from_equations("x'' = -x", {"x": 0, "x'": 1e-12}, (0, 9)),
            lambda t: 1e-12 * np.sin(t),
            "DOP853",
        ),
        (scalar("x*(1 - x)", 1e-9, 40), lambda t: 1 / (1 + (1e9 - 1) * np.exp(-t)), "DOP853"),
        (scalar("sign(t - 1.234)", 1.234, 3), lambda t: np.abs(t - 1.234), "DOP853"),
        (scalar("-1e6*(x - sin(t)) + cos(t)", 1, 10), lambda t: np.sin(t) + np.exp(-1e6 * t), "Radau"),
        (scalar("-x", 1, 10, solution=lambda t: np.exp(-float(t))), lambda t: np.exp(-t), "closed form"),
    ],
)
def test_a_reference_is_as_accurate_as_it_says_at_every_time(problem, truth, method):
    reference = compute_reference(problem)
    times = np.r_[np.linspace(*problem.t_span, 5001), np.geomspace(1e-8, 1e-3, 50)]
    error, size = np.abs(reference.at(times)[:, 0] - truth(times)).max(), np.abs(truth(times)).max()
    assert reference.method == method
    assert error <= 2 * reference.error < 1e-10 * size


def test_a_large_stiff_system():
    """Two hundred uncoupled decays: enough for the sparse Jacobian."""
    rates = np.geomspace(1, 1e4, 200)
    reference = compute_reference(Problem(lambda t, x: -rates * x, np.ones(200), (0, 1)))
    times = np.linspace(0, 1, 333) ** 4
    assert reference.method == "Radau"
    assert np.abs(reference.at(times) - np.exp(-np.outer(times, rates))).max() < reference.error < 1e-10


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (scalar("x^2", 1, 2), "past t = 1,.*blows up"),
        (scalar("x^2", 1, 2, solution="1/(1 - t)"), "blows up"),
        (scalar("-x", 1, 2, solution="exp(-1.001*t)"), "does not solve the equations"),
        (scalar("1/x", 0, 2), "no finite value at the start"),
        (scalar("9*(x - sin(t)) + cos(t)", 0, 6), "too sensitive"),
    ],
)
def test_no_reference_comes_with_its_reason(problem, reason):
    reference = pickle.loads(pickle.dumps(compute_reference(problem)))
    assert re.search(reason, reference.failure)
    assert np.isnan(reference.error)
    assert np.isnan(reference.at([0, 0.5])).all()
