import contextlib
import inspect
import math

import numpy as np
import pytest
import sympy
import textbook
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from filters import IWP, Problem, problems, solve
from filters._equations.programs.operations import FUNCTIONS


def value(text, x=0.7, t=0.3, **params):
    """The compiled right side at one point."""
    problem = Problem.from_equations(f"x' = {text}", {"x": x}, (0, 1), params)
    return problem._field.function()(t, problem.x0)[0]


def derivatives(equations, initial, q, t0=0.0, **params):
    problem = Problem.from_equations(equations, initial, (t0, t0 + 1e-3), params)
    return solve(problem, IWP(q), 1).derivatives().mean[0]


@pytest.mark.parametrize(
    ("text", "result"),
    [
        ("-x^2", -0.49),
        ("2^3^2 + 2**-1", 512.5),
        ("1 - 2 - 3 + 8/4/2", -3),
        ("−x² + 2×t·π", -0.49 + 0.6 * math.pi),
        ("x⁻¹ + 1e-3 + .5E1", 1 / 0.7 + 5.001),
        ("[x + {t - 1}]*(2)", 0),
        ("e^(-t) + √(x) + Sin(x(t))", math.exp(-0.3) + math.sqrt(0.7) + math.sin(0.7)),
        ("max(x, t, 0.9) + min(x, t) + abs(-x) + sign(t - x)", 0.9),
        ("x^1.5 + x^-2.5 + x^-3 + x^0 + 2^x", 0.7**1.5 + 0.7**-2.5 + 0.7**-3 + 1 + 2**0.7),
        ("(x > t) + (x <= t) + 2*(0 < t < x) + 4*(0 < x < t) + 8*(x ≠ 1) + 16*(x == 0.7) + 32*(t ≥ 1)", 27),
        ("where(x > 1 or t < 1 and x < 1, 5, log(-1*x)) + where(t - t, 1, 0)\n + (t >= 0)", 6),
        ("mod(-x, 0.5) + mod(x, -0.5) + 7 % 4*2", 6),
        ("x\u00a0+\tt\n  + 1", 2),
    ],
)
def test_expressions_mean_what_they_do_on_paper(text, result):
    assert value(text) == pytest.approx(result, rel=1e-14, abs=1e-15)


@pytest.mark.parametrize("name", ["S", "I", "E", "N", "beta", "gamma", "lambda", "μ", "pi", "e", "exp", "k₁", "dt"])
def test_the_users_names_win(name):
    assert value(f"{name}^2*x", **{name: 3}) == pytest.approx(6.3)
    assert Problem.from_equations(f"{name}' = -{name}", {name: 1}, (0, 1)).dimension == 1


def test_the_micro_sign_is_mu():
    assert value("\u00b5*x", μ=2) == value("\u03bc*x", µ=2) == 1.4


@pytest.mark.parametrize(
    ("equation", "slope"),
    [
        ("x″ = −x − x′", "x′"),
        ("x’’ = -x - x’", "x’"),
        ("x\" = -x - x'", "x'"),
        ("x''(t) = -x(t) - x'(t)", "x'(0)"),
        ("d^2x/dt^2 = -x - dx/dt", "dx/dt"),
        ("d²x/dt² = -x - dx / dt", "x'"),
        ("d2x/dt2=-x-d/dt(x)", "x'"),
        ("d^2/dt^2 x = -x - d(x)/dt", "x'"),
    ],
)
def test_ways_to_write_a_derivative(equation, slope):
    assert derivatives(equation, {"x": 1, slope: 2}, 2).ravel().tolist() == [1, 2, -3]


SYMPY_NAMES = {"abs": "Abs", "ln": "log", "sgn": "sign", "min": "Min", "max": "Max", "pow": "Pow"}
BY_HAND = {
    "expm1": lambda u: sympy.exp(u) - 1,
    "log1p": lambda u: sympy.log(1 + u),
    "log10": lambda u: sympy.log(u, 10),
    "log2": lambda u: sympy.log(u, 2),
    "hypot": lambda u, v: sympy.sqrt(u**2 + v**2),
    **dict.fromkeys(["abs", "max"], lambda u, *_: u),
    "min": lambda u, v: v,
    **dict.fromkeys(["sign", "sgn", "heaviside", "ceil"], lambda u: 1),
    "floor": lambda u: 0,
    "mod": lambda u, v: u - 3 * v,
    "where": lambda u, v, w: v,
}


@pytest.mark.parametrize("name", sorted(FUNCTIONS.keys() - {"factorial"}))
def test_every_function_has_its_value_slope_and_series(name):
    t, x = sympy.symbols("t x")
    shift = int("acosh" in name.replace("arc", "a"))
    arguments = [x + shift, t * x, x**2][: len(inspect.signature(FUNCTIONS[name]).parameters)]
    truth = BY_HAND.get(name) or getattr(sympy, SYMPY_NAMES.get(name, name.replace("arc", "a")))
    right_side, text = truth(*arguments) - x, f"{name}({', '.join(map(str, arguments))}) - x"

    exact = textbook.symbolic_derivatives([right_side], [x], t, [0.7], 0.3, 3)
    assert value(text) == pytest.approx(float(exact[1]), rel=1e-14)
    assert_allclose(derivatives(f"x' = {text}", {"x": 0.7}, 3, t0=0.3).ravel(), np.array(exact, float), rtol=1e-12)
    jacobian = Problem.from_equations(f"x' = {text}", {"x": 0.7}, (0, 1))._field.jacobian()(0.3, np.array([0.7]))
    slope = float(right_side.diff(x).subs({x: 0.7, t: 0.3}))
    assert jacobian.toarray()[0, 0] == pytest.approx(slope, rel=1e-13, abs=1e-15)


def test_initial_derivatives_to_order_ten():
    factorials = np.array([math.factorial(j) for j in range(11)])
    assert_allclose(derivatives("x' = x^2", {"x": 1}, 10)[:, 0], factorials, rtol=1e-14)  # 1/(1 − t)
    logarithm = derivatives("x'' = -exp(-2*x)", {"x": 0, "x'": 1}, 10)[1:, 0]  # log(1 + t)
    assert_allclose(logarithm, factorials[:-1] * (-1) ** np.arange(10), rtol=1e-13)
    orbit = problems.get("orbit").replace(initial={"x0": 1, "x3": 1})  # a circle
    cosine = solve(orbit, IWP(10), 10).derivatives().mean[0, :, 0]
    assert_allclose(cosine, np.cos(np.arange(11) * np.pi / 2), atol=1e-10)


@pytest.mark.parametrize(
    ("right_side", "exact"),
    [
        ("-1 + x*abs(x)", [0, -1, 0, -2]),
        ("-1 + sign(x)*x^2", [0, -1, 0, -2]),
        ("1 + max(x, 0)", [0, 1, 1, 1]),
        ("1 + min(x, 0)", [0, 1, 0, 0]),
        ("1 + x^n", [0, 1, 0, 2]),
        ("1 + sqrt(x^2)", [0, 1, 1, 1]),
        ("-1 + cbrt(x^3)", [0, -1, -1, -1]),
        ("where(x > 0, 1 + x, 1)", [0, 1, 1, 1]),
        ("where(t <= 0, 7, 2*t)", [0, 0, 2, 0]),
        ("ceil(t) + floor(-x)*x", [0, 1, -1, 1]),
        ("mod(-t, 3)", [0, 3, -1, 0]),
        ("sqrt(x)", [0, 0, 0, 0]),
        ("1 + sqrt(x - x) + x^(n - 2)", [0, 2, 0, 0]),
    ],
)
def test_a_start_on_a_kink_or_a_zero_base_takes_the_derivatives_after_it(right_side, exact):
    assert derivatives(f"x' = {right_side}", {"x": 0}, 3, n=2).ravel().tolist() == exact


def test_a_fall_from_rest_with_quadratic_drag():
    speed = derivatives("u' = -u*hypot(u, v); v' = -1 - v*hypot(u, v)", {"u": 0, "v": 0}, 9)
    assert_allclose(speed.T, [[0] * 10, [0, -1, 0, 2, 0, -16, 0, 272, 0, -7936]], rtol=1e-13)  # −tanh(t)


def test_a_fractional_power_that_is_smooth_along_the_solution():
    assert_allclose(derivatives("x'' = 2 - max(x, 0)^1.5", {"x": 0, "x'": 0}, 5).ravel(), [0, 0, 2, 0, 0, -6])


def test_a_start_that_slides_along_a_jump_has_no_derivatives():
    with pytest.warns(UserWarning, match="x'' has no finite value"):
        derivatives("x' = 0.5 - sign(x)", {"x": 0}, 2)


def test_a_flat_part_hides_an_infinite_slope():
    problem = Problem.from_equations("x' = -1 + sqrt(max(x, 0))", {"x": -1}, (0, 1))
    assert solve(problem, IWP(1), 0.25, method="ek1").mean[-1, 0] == -2


@pytest.mark.parametrize("right_side", ["where(x > 0, sqrt(x), -1)", "-1 + 1/(1 + exp(-1000*x))"])
def test_a_branch_not_taken_and_an_overflow_leave_the_jacobian_finite(right_side):
    problem = Problem.from_equations(f"x' = {right_side}", {"x": -1}, (0, 1))
    assert solve(problem, IWP(1), 0.25, method="ek1").mean[-1, 0] == -2


def test_a_long_program_is_compiled_in_parts():
    count = 700
    equations = [f"x{i}' = shared*x{(i + 1) % count} - sin(x0)*x{i}" for i in range(count)]
    start = np.linspace(1, 2, count)
    problem = Problem.from_equations(equations, {f"x{i}": s for i, s in enumerate(start)}, (0, 1), {"shared": 3})
    assert_array_equal(problem._field.function()(0, start), 3 * np.roll(start, -1) - math.sin(1) * start)


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        ("x' = -bta*x", "unknown symbol 'bta'. Did you mean 'beta'"),
        ("x' = sine(x)", "unknown function 'sine'. Did you mean 'sin"),
        ("x' = 2x", "no operator between '2' and 'x'"),
        ("x' = beta(1 - x)", r"Write \* to multiply"),
        ("x' = 1 - e^2", "unknown symbol 'e'"),
        ("x' = 0,5*x", "point"),
        ("x' = (x", r"closing '\)'"),
        ("x' = x +", "found the end"),
        ("x' = x'", "only derivatives below"),
        ("x' = atan2(x)", "takes 2 arguments"),
        ("x' = x % 0", "divides by zero"),
        ("x' = where(x > 0, 1)", "takes 3 arguments"),
        ("x' = x/0", "divides by zero"),
        ("x' = 9^9^9^9", "not a finite"),
        ("x' = (-1)^0.5", "not a finite real"),
        ("x = 1", "left side"),
        ("x'' + x = 0", "left side"),
        ("-x", "expected one '='"),
        ("x' = __import__('os').getpid()", "has no meaning"),
        ("x' = x.real", "has no meaning"),
        pytest.param("x' = " + "(" * 200 + "x" + ")" * 200, "nesting.*limit of 100", id="nesting"),
        pytest.param("x' = " + "-" * 5000 + "x", "nesting", id="signs"),
        pytest.param("x' = x" + " + x" * 30_000, "length.*limit is 100,000", id="length"),
        ("x' = 1; x' = 2", "'x' has 2 equations"),
        ("beta' = 1", "both a variable and a parameter"),
        (["x'' = -y", "y' = x"], "mixed order.*x' = vx.*vx' ="),
        (["x' = y", "y' = x"], "initial value of y is missing"),
        ("x'' = -x", "initial value of x' is missing"),
        ("X' = -X", "Unknown initial value 'x'. Did you mean 'X'"),
        ([], "at least one"),
        (3, "^equations:"),
    ],
)
def test_mistakes_are_named(equations, message):
    with pytest.raises(ValueError, match=message):
        Problem.from_equations(equations, {"x": 1}, (0, 1), {"beta": 2})


PIECES = [
    *"xtk0129+-*/^(),.'=e [d",
    "**",
    "<",
    "==",
    "%",
    " and ",
    "sin",
    "max",
    "dt",
    "dx",
    "²",
    "−",
    "′",
    "π",
    "1e308",
    "\n",
    ";",
    "_",
]


@given(st.lists(st.sampled_from(PIECES), max_size=14).map("".join) | st.text(max_size=20), st.booleans())
def test_any_text_is_read_or_refused(text, whole):
    with contextlib.suppress(ValueError):
        problem = Problem.from_equations(text if whole else f"x' = {text}", {"x": 1}, (0, 1), {"k": 2})
        assert problem._field.function()(0, problem.x0).shape == (1,)


def joined(parts):
    return st.tuples(parts, st.sampled_from([" + ", " - ", "*"]), parts).map("".join) | st.builds(
        str.format,
        st.sampled_from(["({})", "-{}", "({})**2", "sin({})", "abs({})", "1/(3 + cos({}))"]),
        parts,
    )


@given(st.recursive(st.sampled_from(["x", "t", "2", "0.5", "1", "0"]), joined, max_leaves=10))
def test_generated_expressions_agree_with_python(text):
    truth = eval(text, {"x": 0.7, "t": 0.3, "sin": math.sin, "cos": math.cos})
    assert value(text) == pytest.approx(truth, rel=1e-12, abs=1e-13)
