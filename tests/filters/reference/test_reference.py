import math
import pickle
import re

import numpy as np
import pytest
import scipy.special
import textbook
from fields import in_python
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.optimize import bisect

from filters import Problem, problems
from filters._reference import solvers
from filters._reference.reference import compute_reference

HARD = {case["name"]: case for case in textbook.expected("hard")}


def scalar(right_side, x0, end, **more):
    return Problem.from_equations(f"x' = {right_side}", {"x": x0}, (0, end), **more)


@pytest.mark.parametrize("case", textbook.expected("detest"), ids=lambda case: case["name"])
def test_detest_references_match_the_published_end_values(case):
    reference = compute_reference(problems.get(case["name"]))
    assert reference.at([20])[0, 0] == pytest.approx(case["first_component_at_end"], rel=0, abs=1e-10)
    assert 0 < reference.error < 1e-9


@pytest.mark.parametrize("case", HARD.values(), ids=HARD)
def test_the_hard_problems_are_the_published_ones(case):
    problem = problems.get(case["name"])
    published = Problem.from_equations(case["equations"], case["initial"], case["t_span"], case.get("params"))
    assert (problem.components, problem.t_span) == (published.components, published.t_span)
    assert_array_equal(problem.x0, published.x0)
    x = np.random.default_rng(0).random(problem.x0.size)
    assert_allclose(problem._field.function()(0, x), published._field.function()(0, x), rtol=1e-13)
    reference = compute_reference(problem)
    assert_allclose(reference.at(problem.t_span[1:])[0, 0], case["first_component_at_end"], rtol=1e-9, atol=1e-11)
    assert reference.scaled_error < 1e-7


@pytest.mark.parametrize("name", [name for name in problems.names() if name[:6] != "detest" and name not in HARD])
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
@pytest.mark.parametrize("library", ["CyRK", "SciPy"])
def test_a_reference_is_as_accurate_as_it_says_at_every_time(problem, truth, method, library, monkeypatch):
    assert solvers._cyrk()
    if library == "SciPy":
        monkeypatch.setattr(solvers, "_cyrk", lambda: None)
    reference = compute_reference(problem)
    times = np.r_[np.linspace(*problem.t_span, 5001), np.geomspace(1e-8, 1e-3, 50)]
    error, size = np.abs(reference.at(times)[:, 0] - truth(times)).max(), np.abs(truth(times)).max()
    assert reference.method == method
    assert error <= 2 * reference.error < 1e-10 * size


def test_a_large_stiff_system():
    """Two hundred uncoupled decays: enough for the sparse Jacobian."""
    rates = np.geomspace(1, 1e5, 200)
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
        (scalar("1/x", 0, 2), "no finite value at or just after the start"),
        (scalar("9*(x - sin(t)) + cos(t)", 0, 6), "too sensitive"),
        (scalar("where(t < 50, 1, -1)*x*(1 - x)", 0.5, 120), "too sensitive"),
        (scalar("60*cos(t)*(1 - x)", 0, 3.14), "too sensitive"),
        (scalar("x", 1, 1000), "beyond what double precision holds"),
        (scalar("sqrt(1 - t)", 1, 2), "past t = 1,.*no finite value just beyond"),
        (scalar("0.5 - sign(x)", 1, 4), "past t = 2,.*push the state back"),
        (scalar("-1/x", 1, 2), r"past t = 0.5.*steps shrink to nothing"),
        (scalar("mod(t, 1e-6)", 1, 2), "limit of 100,000 times"),
        (scalar("cos(1e9*t)", 1, 100), "gave up at that pace. A reference may take 4,000,000 steps"),
        (in_python(lambda t, x: x * [1][int(t)], [1.0], (0, 2)), "code raised IndexError"),
    ],
)
def test_no_reference_comes_with_its_reason(problem, reason):
    reference = pickle.loads(pickle.dumps(compute_reference(problem)))
    assert re.search(reason, reference.failure)
    assert np.isnan(reference.error)
    assert np.isnan(reference.at([0, 0.5])).all()


def dosed(t, starts, lengths):
    """c' = -0.05·c + 1 during each dose, from rest."""
    given = np.clip(np.subtract.outer(t, starts), 0, lengths)
    since = np.maximum(np.subtract.outer(t, starts) - lengths, 0)
    return (-np.expm1(-0.05 * given) * np.exp(-0.05 * since)).sum(axis=1) / 0.05


def edges_of_the_cosine(width):
    """The starts and lengths of its doses in doubles. It is so flat there that rounding moves them by 10⁻¹³."""

    def edge(near):
        side = lambda t: 0.5 - (math.cos(t - 1 - width / 2) > math.cos(width / 2))  # noqa: E731
        return bisect(side, near - width / 4, near + width / 4, xtol=1e-16)

    starts, ends = np.array([[edge(t), edge(t + width)] for t in 1 + 2 * np.pi * np.arange(4)]).T
    return starts, ends - starts


MILLISECOND = 1 / 3.6e6
STIFF_PULSE = "y' = 1e3*x; x' = -1e6*(x - exp(-((t - 61.7)/1e-3)^2))"


@pytest.mark.parametrize(
    ("dose", "width", "starts", "lengths"),
    [
        ("heaviside(t - 7.3) - heaviside(t - 7.3 - w)", MILLISECOND, [7.3], MILLISECOND),
        ("abs(t - 7.3 - w/2) < w/2", MILLISECOND, [7.3], MILLISECOND),
        ("mod(t - 1, 0.25) < w", 1e-4, np.arange(0, 24, 0.25), 1e-4),
        ("floor(t/8 + w/8) - floor(t/8)", 1e-3, [8 - 1e-3, 16 - 1e-3, 24 - 1e-3], 1e-3),
        ("cos(t - 1 - w/2) > cos(w/2)", 1e-3, *edges_of_the_cosine(1e-3)),
        ("t > 11.4", 100, [11.4], 100),
    ],
)
def test_no_dose_is_stepped_over(dose, width, starts, lengths):
    reference, times = (
        compute_reference(scalar(f"({dose})/w - 0.05*x", 0, 24, params={"w": width})),
        np.linspace(0, 24, 999),
    )
    truth = dosed(times, starts, lengths) / width
    error = np.abs(reference.at(times)[:, 0] - truth).max()
    assert error < 2e-8 * truth.max()  # a millisecond is placed to no more than that
    assert error < 30 * reference.error


@pytest.mark.parametrize(
    ("problem", "end"),
    [
        (scalar("100*exp(-((t - 43.3)/0.01)^2)", 1, 100), 1 + np.sqrt(np.pi)),
        (scalar("1e3*exp(-((t - 61.7)/1e-3)^2)", 1, 100), 1 + np.sqrt(np.pi)),
        (scalar("1e4*exp(-((t - 61.7)/1e-4)^2)", 0, 100), np.sqrt(np.pi)),
        (scalar("exp(1e6*(cos(t - 1) - 1))", 0, 100), 16 * 2 * np.pi * scipy.special.i0e(1e6)),
        (Problem.from_equations("x'' = 1e3*exp(-((t - 60)/1e-3)^2)", {"x": 0, "x'": 0}, (0, 100)), 40 * np.sqrt(np.pi)),
        (Problem.from_equations(STIFF_PULSE, {"x": 0, "y": 1}, (0, 100)), 1 + np.sqrt(np.pi)),
        (in_python(lambda t, x: [20.0 * (67.3 < t < 67.35)], [0.0], (0, 168)), 1),
        (in_python(lambda t, x: (t > 115.4) - x, [0.0], (0, 168)), 1),
        (scalar("where(x < 1, 1, 1e-3)", 0, 101), 1.1),
    ],
)  # fmt: skip
def test_what_no_switch_announces_is_found(problem, end):
    reference = compute_reference(problem)
    assert reference.at(problem.t_span[1:])[0, 0] == pytest.approx(end, rel=1e-9), reference.failure


def test_kinetics_with_tiny_concentrations():
    """E5 of Enright, Hull and Lindberg, against SciPy with the tiny absolute tolerance that it is known to need."""
    e5 = Problem.from_equations(
        ["a' = -A*a - B*a*c", "b' = A*a - M*b*c", "c' = A*a - B*a*c - M*b*c + C*d", "d' = B*a*c - C*d"],
        {"a": 1.76e-3, "b": 0, "c": 0, "d": 0}, (0, 1e7), {"A": 7.89e-10, "B": 1.1e7, "C": 1130, "M": 1.13e9},
    )  # fmt: skip
    times, reference = [10, 1e3, 1e5], compute_reference(e5)
    exact = solve_ivp(e5._field.function(), (0, 1e5), e5.x0, "LSODA", times, rtol=1e-11, atol=1e-26).y.T
    assert_allclose(reference.at(times), exact, rtol=1e-6)


@pytest.mark.parametrize("solution", [None, ["sin(100*pi*t) + 300", "2"]])
def test_sizes_come_from_the_references_own_mesh(solution):
    equations = "v'' = -(100*pi)^2*(v - 300); u'' = 0"
    reference = compute_reference(
        Problem.from_equations(equations, {"v": 300, "v'": "100*pi", "u": 2, "u'": 0}, (0, 10), solution=solution)
    )
    assert_allclose([reference.scale, *reference.ranges], [301, 2, 0], rtol=1e-4)
    assert compute_reference(scalar("0", -3, 1)).units == 3
    assert compute_reference(scalar("0", 0, 1)).units == 1


@pytest.mark.parametrize(
    ("problem", "truth", "accuracy"),
    [
        (scalar("1000*(t - 1)*x", 1, 2), lambda t: np.exp(500 * t * (t - 2)), 1e-9),
        (scalar("where(t < 10, -60, 30)*x", 1, 30), lambda t: np.exp(30 * abs(t - 10) * (1 + (t < 10)) - 600), 1e-9),
        (scalar("-1e12*(x - (mod(t, 2) < 1))", 0, 9.5), lambda t: t % 2 < 1, 1e-9),
        (in_python(lambda t, x: 20 * (4.2 <= t < 4.25) + 0 * x, [0.0], (0, 10)), lambda t: t > 4.25, 1e-9),
        (scalar("-x", 1, 1).replace(t_span=(2460000.5, 2460010.5)), lambda t: np.exp(2460000.5 - t), 1e-13),
        (scalar("cos(t)", 0, 1).replace(t_span=(1.7e9, 1.7e9 + 20)), lambda t: np.sin(t) - np.sin(1.7e9), 1e-5),
    ],
)
def test_regrowth_stiff_jumps_and_late_starts(problem, truth, accuracy):
    reference, times = compute_reference(problem), np.linspace(*problem.t_span, 13)[[1, 4, 7, 11, 12]]
    assert_allclose(reference.at(times)[:, 0], truth(times), rtol=0, atol=accuracy, err_msg=reference.failure or "")


def test_a_large_component_hides_nothing():
    beside = Problem.from_equations("x' = -x; M' = 0", {"x": 1, "M": 2.5e19}, (0, 5))
    assert compute_reference(beside).error < 1e-12
    assert "does not solve" in compute_reference(scalar("1e9 - x", 1e9 + 1, 5, solution="1e9 + exp(-2*t)")).failure
