"""What a model means, against values that are worked out by hand."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sbml_files import DECAY, compartment, event, function, parameter, rate, reaction, rule, species, start

from filters import IWP, solve
from filters._internal import compute_reference, from_definition, to_definition

TIME = '<csymbol definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'
X = parameter("x", 1), rate("x", "0")


def at(problem, t=2):
    reference = compute_reference(from_definition(to_definition(problem)))
    assert reference.failure is None
    return pytest.approx(dict(zip(problem.components, reference.at([t])[0], strict=True)), rel=1e-10, abs=1e-12)


def slope(problem, t=0.0):
    return problem._field.program.evaluate(t, problem._start[0], problem._field.params)


# a is 0.4, b is 2.5 and n is 4.
FORMULAS = {
    "-b^2 + (-b)^2 + b^-1 + 2^3^2 - (a - b) + a/(b*b) - -a": 0.4 + 512 + 2.1 + 0.064 + 0.4,
    "root(3, 2*n) + sqrt(n) + log(2, n) + log10(1000) + ln(exponentiale) + exp(a)": 10 + math.exp(0.4),
    "factorial(n) + ceil(-b) + floor(-b) + abs(-b) + pi": 21.5 + math.pi,
    "sec(a) + 2*csc(a) + 3*cot(a)": 1 / math.cos(0.4) + 2 / math.sin(0.4) + 3 / math.tan(0.4),
    "sech(a) + 2*csch(a) + 3*coth(a)": 1 / math.cosh(0.4) + 2 / math.sinh(0.4) + 3 / math.tanh(0.4),
    "arcsec(b) + 2*arccsc(b) + 3*arccot(-b)": math.acos(0.4) + 2 * math.asin(0.4) - 3 * math.atan(0.4),
    "arcsech(a) + 2*arccsch(a) + 3*arccoth(b)": math.acosh(2.5) + 2 * math.asinh(2.5) + 3 * math.atanh(0.4),
    "arcsin(a) + arccos(a) + arctan(a) + arctanh(a)": math.pi / 2 + math.atan(0.4) + math.atanh(0.4),
    "sinh(arcsinh(a)) + cosh(arccosh(b)) + sin(a)/cos(a)/tan(a) + tanh(a)": 3.9 + math.tanh(0.4),
    "rem(-n, b) + 10*rem(n, -b) + 100*quotient(-n, b)": -1.5 + 15 - 100,
    "min(n, b, 3) + max(a) + max(a, n, b)": 6.9,
    "plus() + times() + plus(a) + times(b)": 3.9,
    "lt(a, b, n) + 2*lt(a, n, b) + 4*geq(n, n, a) + 8*eq(a, a, b) + 16*neq(a, b) + 32*gt(b, a) + 64*leq(b, a)": 53,
    "xor(a, b, n) + 2*xor(a, b) + 4*and() + 8*or() + 16*or(a, b) + 32*and(a, 0) + 64*not(a) + 128*and(b)": 149,
    "implies(b, a) + 2*implies(a, false) + 4*implies(false, false) + 8*true + 16*eq(lt(a, b), lt(b, n))": 29,
    "piecewise(1, a > b, 2, n, 3) + piecewise(10, a > b, 20, true) + piecewise(100)": 122,
    "piecewise(1, a > b)": math.nan,
    "avogadro/1e23 + time": 6.02214179 + 7,
    '<apply><plus/><cn type="rational">1<sep/>4</cn><cn type="e-notation">-1.5<sep/>1</cn></apply>': -14.75,
    "twice(twice(a + b, 1), b) + rateOf(a)": 2 * (2 * 2.9 - 1) - 2.5,
    f"<apply><plus/>{'<ci>a</ci>' * 3000}</apply>": 1200,
    f"piecewise({''.join(f'{k}, n < {k}, ' for k in range(300))}0)": 5,
}


@pytest.mark.parametrize("formula", FORMULAS, ids=lambda formula: formula[:30])
def test_mathml(read, formula):
    values = parameter("a", 0.4), parameter("b", 2.5), parameter("n", 4), function("twice", "b, a, 2*b - a")
    problem = read(*values, parameter("x", 0), rate("x", formula))
    assert slope(problem, 7.0) == pytest.approx([FORMULAS[formula]], rel=1e-12, nan_ok=True)


@pytest.mark.parametrize("name", ["t", "time", "pi", "e", "and", "or", "exp", "where", "d", "dt", "before", "part1"])
def test_an_id_may_be_one_of_our_words(read, name):
    own = f"<ci>{name}</ci>"
    terms = f"{own}{TIME}<pi/><apply><exp/>{own}</apply><apply><and/>{own}<apply><or/>{own}<false/></apply></apply>"
    terms += f"<piecewise><piece>{own}<true/></piece></piecewise>"
    for definition in ([], [rule(name, "1 + 1")], [rate(name, "0")]):
        dose = event("time >= 1", {"x": "x + 1"})
        problem = read(parameter("x"), start("x", own), parameter(name, 2), *definition, dose, dose,
                       rate("x", f"<apply><plus/>{terms}</apply>"))  # fmt: skip
        assert slope(problem, 7.0)[0] == pytest.approx(12 + math.pi + math.exp(2))
        _, _, (program,) = problem._timetable
        assert program.evaluate(1.0, problem._start[0], problem._field.params)[0] == 3


def test_a_model_is_solved_and_changed_by_its_ids(read):
    problem = read(DECAY, params={"k": 2}, initial={"A": "c + 3"})
    assert (problem.components, dict(problem.params)) == (("A",), {"c": 2, "k": 2})
    assert solve(problem, IWP(4), rtol=1e-8, method="ek1").mean[-1] == pytest.approx([5 * math.exp(-4)], rel=1e-6)


def test_amounts_concentrations_and_conversion_factors(read):
    problem = read(
        compartment(size=2), compartment("d", 5), parameter("f", 10), parameter("g", 100),
        species("A", initialAmount=6), species("B", 1, "d", conversionFactor="g"),
        species("N", 4, hasOnlySubstanceUnits=True), species("E", 7, boundaryCondition=True),
        reaction("R", {"A": 2, "E": 1}, {"B": "n", "N": 1, "A": 0.5}, "E*f*own", {"f": 3, "own": 1}),
        start("n", "A + R"), conversionFactor="f",
    )  # fmt: skip
    assert (problem.components, problem.x0.tolist()) == (("A", "B", "N"), [3, 1, 8])
    assert slope(problem) == pytest.approx([-1.5 * 21 * 10 / 2, 24 * 21 * 100 / 5, 210])
    assert {"own": 1, "R_f": 3, "E": 7}.items() <= problem.params.items()
    assert problem.replace(params={"c": 3, "E": 1}).params["n"] == 5


@pytest.mark.parametrize(
    "growth",
    [[rate("c", "c")], [rule("c", "2*exp(time)")], [rule("c", "sqrt(2*g)"), parameter("g", 2), rate("g", "2*g")]],
)
def test_a_growing_compartment_dilutes(read, growth):
    fixed = species("K", 1, boundaryCondition=True, constant=True)
    problem = read(compartment(size=2), *growth, species("A", initialAmount=4), fixed, reaction("R", {}, {"A": 1}, "3"),
                   parameter("x", 0), rate("x", "rateOf(A)"))  # fmt: skip
    found = at(problem).expected
    assert [found[name] for name in "AKx"] == pytest.approx([5 / math.e**2, 1 / math.e**2, 5 / math.e**2 - 2])


@pytest.mark.parametrize("by_rule", [False, True])
def test_an_event_that_resizes_a_compartment_keeps_the_amounts(read, by_rule):
    size = [parameter("p", 2), rule("c", "p")] * by_rule
    jump = event("time >= 1", {"p" if by_rule else "c": "10", "B": "A + 2"})
    amount = species("N", 3, hasOnlySubstanceUnits=True)
    problem = read(compartment(size=2), *size, species("A", 3), species("B", 1), amount, jump)
    assert at(problem) == {"A": 0.6, "B": 1, "N": 6, "p" if by_rule else "c": 10}


def test_a_model_with_no_differential_equation(read):
    problem = read(parameter("k", 3), parameter("y"), rule("y", "k*sin(time) + 1"), parameter("z"), start("z", "2*y"))
    assert at(problem) == {"k": 3, "y": 3 * math.sin(2) + 1, "z": 2}
    problem = read(compartment(), species("A", 2), parameter("y"), rule("y", "A*time"), params={"A": 4})
    assert at(problem) == {"A": 4, "c": 1, "y": 8}


def test_what_has_no_math_has_no_effect(read):
    empty = rule("k", None), start("x", None), event(None, {"x": "9"}), event("time > 1", {"x": None})
    assert at(read(parameter("x", 1), parameter("k", 3), rate("x", "k"), *empty)) == {"x": 7}


@pytest.mark.parametrize(
    ("trigger", "was_true", "times"),
    [
        ("time >= 1", True, [1]),
        ("1 < time", True, [1 + 129 * 2**-52]),
        ("time > 2", True, []),
        ("time == tau", True, [1.5]),
        ("time >= 0", True, []),
        ("time >= 0", False, [0]),
        ("time > 0", True, [1e-24]),
        ("time < 1", True, []),
        ("tau > 1", False, [0]),
        ("tau > 2 && time >= 1", False, []),
        ("!(4 - 2*clock > tau)", True, [1.25]),
        ("time*tau >= 0.75", True, [0.5]),
        ("time*(tau - 1.5) < 2 && time >= 1", True, [1]),
        ("time*(tau - 1.5) >= 2", False, []),
        ("(time >= 0.5 && time < 1) || time >= tau || time >= 1.5 || time >= 1.75", True, [0.5, 1.5]),
    ],
)
def test_a_trigger_acts_when_it_turns_true(read, trigger, was_true, times):
    clock = parameter("clock"), rule("clock", "time")
    problem = read(*X, *clock, parameter("tau", 1.5), event(trigger, {"x": "x + 1"}, was_true=was_true))
    assert [0] * int(problem._start.item() - 1) + problem._timetable.times.tolist() == times
    assert at(problem) == {"x": 1 + len(times)}


def test_a_time_follows_its_parameter(read):
    problem = read(
        *X, parameter("tau", 1), event("time >= tau", {"x": "10*time"}), event("time >= 1.5", {"x": "x + 1"})
    )
    for tau, x in ((1, 11), (1.5, 2), (1.75, 17.5), (0, 2)):
        assert at(problem.replace(params={"tau": tau})) == {"x": x}


@pytest.mark.parametrize(
    ("early", "priorities", "x"), [(True, "12", 2), (True, "21", 10), (False, "12", 11), (False, "21", 20)]
)
def test_events_of_one_time_act_by_priority(read, early, priorities, x):
    both = (
        event("time >= 1", {"x": formula}, early=early, priority=priority)
        for formula, priority in zip(("x + 1", "10*x"), priorities, strict=True)
    )
    assert at(read(*X, *both)) == {"x": x}


@pytest.mark.parametrize("time", [0, 1])
def test_a_strict_trigger_acts_just_after_its_time(read, time):
    dose = parameter("u"), rule("u", f"piecewise(100, time > {time}, 0)")
    problem = read(parameter("x", 1), rate("x", "u - x"), *dose, event(f"time > {time}", {"x": "u"}))
    post = solve(problem, IWP(5), rtol=1e-8, method="ek1", calibration="checked", times=[time, 2])
    assert_allclose(post.mean[:, 0], [np.exp(-time), 100], rtol=1e-7)
    assert_allclose(compute_reference(problem).at(post.t), post.mean, rtol=1e-7)


def test_an_event_just_after_a_time_sees_those_at_it(read):
    assert at(read(*X, event("time > 1", {"x": "10*x"}), event("time >= 1", {"x": "x + 1"}))) == {"x": 20}


@pytest.mark.parametrize("as_parameter", [False, True])
@pytest.mark.parametrize("c", [5.0, 1.0, math.nextafter(8, 0), -3.0, 1.7e9, 1e-9])
def test_a_strict_trigger_keeps_its_place_among_other_events_in_any_span(read, c, as_parameter):
    """Each event adds its digit to x. Times within 64 units in the last place are one, so those are not tried."""
    ulp, time = math.ulp(c * (1 + 1e-13)), "<ci>c</ci>" if as_parameter else f"<cn>{c!r}</cn>"
    triggers = {4: "time >= later", 3: f"<apply><gt/>{TIME}{time}</apply>", 2: "time >= c", 1: "time > earlier"}
    events = [event(trigger, {"x": f"10*x + {digit}"}, early=False) for digit, trigger in triggers.items()]
    for gap in (65, 100, 129, 193, 194, 1e6):
        times = parameter("c", c), parameter("later", c + gap * ulp), parameter("earlier", c - 1000 * ulp)
        found = []
        for end in (2e9, 1e14):
            problem = read(parameter("x", 0), rate("x", "0"), *times, *events, span=(-4, end))
            (when, actions, programs), state = problem._timetable, problem.x0
            for t, action in zip(when, actions, strict=True):
                state = programs[action].evaluate(t, state, list(problem.params.values()))
            found.append((state, when.tolist()))
        assert found[0] == found[1]
        assert found[0][0] == [1234]


def test_a_strict_trigger_at_the_start_of_a_long_span_is_not_late(read):
    events = event("time >= 1e-6", {"x": "x + 1"}), event("time > 0", {"x": "10*x"})
    problem = read(*X, *events, span=(0, 1e11))
    post = solve(problem, IWP(5), rtol=1e-8, method="ek1", calibration="checked", times=[0, 1e-9, 1])
    assert post.mean[:, 0] == pytest.approx([1, 10, 11])


def test_level_1(read):
    problem = read("""<?xml version="1.0" encoding="UTF-8"?>
    <sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model name="m">
      <listOfCompartments><compartment name="c"/></listOfCompartments>
      <listOfSpecies><species name="Pi" compartment="c" initialAmount="3"/></listOfSpecies>
      <listOfReactions><reaction name="R">
        <listOfReactants><speciesReference species="Pi" stoichiometry="3" denominator="2"/></listOfReactants>
        <kineticLaw formula="k*sqr(Pi) + log(Pi) + log10(100) + pow(k, 3)">
          <listOfParameters><parameter name="k" value="2"/></listOfParameters>
        </kineticLaw>
      </reaction></listOfReactions>
    </model></sbml>""")
    assert slope(problem) == pytest.approx([-1.5 * (28 + math.log(3))])


def test_level_2_computes_a_stoichiometry(read):
    formula = f'<math xmlns="http://www.w3.org/1998/Math/MathML">{TIME}</math>'
    problem = read(f"""<?xml version="1.0" encoding="UTF-8"?>
    <sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
      <listOfCompartments><compartment id="c" spatialDimensions="0"/></listOfCompartments>
      <listOfSpecies><species id="A" compartment="c" initialAmount="1"/></listOfSpecies>
      <listOfReactions><reaction id="R"><listOfProducts>
        <speciesReference species="A"><stoichiometryMath>{formula}</stoichiometryMath></speciesReference>
      </listOfProducts><kineticLaw>{formula}</kineticLaw></reaction></listOfReactions>
    </model></sbml>""")
    assert at(problem) == {"A": 1 + 8 / 3}
