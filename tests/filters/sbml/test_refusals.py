"""What is not modelled, or not SBML, gets one line that names it."""

import pytest
from sbml_files import (
    DECAY,
    compartment,
    document,
    event,
    function,
    math,
    parameter,
    rate,
    reaction,
    rule,
    species,
    start,
    tag,
)

from filters import Problem
from filters._input.limits import MAX_SBML_BYTES

X = parameter("x", 1), rate("x", "1")
CELL = compartment(), species("A", 1)
REFUSED = {
    "'E': its trigger depends on 'x'": [*X, event("x > 2", {"x": "0"}, name="E")],
    "number 1: its trigger is not a fixed time": [*X, event("sin(time) > 0.5", {"x": "0"})],
    "it has a delay": [*X, event("time > 1", {"x": "0"}, delay="1")],
    "leave it to chance": [*X, *(event("time >= 1", {"x": value}, priority="1") for value in "01")],
    "equal priorities": [*X, parameter("a", 1), *(event(f"time >= {t}", {"x": t}, priority="1") for t in "1a")],
    "priority is not a plain number": [*X, *(event("time >= 1", {"x": "2"}, priority=rank) for rank in "x1")],
    "algebraic rule": [*X, tag("algebraicRule", math("x - 1"))],
    "rule for 'x': it uses delay": [parameter("x", 1), rate("x", "delay(x, 1)")],
    "'R': it is fast": [document(*CELL, reaction("R", {"A": 1}, {}, "A", fast=True), version=1)],
    "parameter 'k' has no value": [parameter("k"), parameter("x", 1), rate("x", "k")],
    "species 'A' has no value": [compartment(), species("A"), reaction("R", {}, {"A": 1}, "1")],
    "compartment 'c' has no value": [DECAY.replace('size="2"', "")],
    "local parameter 'k' has no value": [*CELL, reaction("R", {"A": 1}, {}, "k", {"k": None})],
    "'R' has no kinetic law": [*CELL, reaction("R", {"A": 1}, {}, None)],
    "stoichiometry of 'A' has no value": [*CELL, reaction("R", {"A": None}, {}, "1")],
    "'A', which is constant or has a rule": [*CELL, reaction("R", {"A": 1}, {}, "1"), rate("A", "1")],
    "uses 't', which the model does not define": [parameter("x", 1), rate("x", "t")],
    "only finite numbers": [parameter("x", 1), rate("x", "INF")],
    "'c' is needed, but it may jump": [*CELL, *X, rule("c", "piecewise(1, time < 1, 2)")],
    "is defined in a circle": [*X, parameter("a"), parameter("b"), start("a", "b"), start("b", "a")],
    "'f' calls itself": [parameter("x", 1), function("f", "y, f(y)"), rate("x", "f(x)")],
    "too deeply": [parameter("x", 1), function("f", "y, f(y + 1)"), rate("x", "f(x)")],
    "'x' is defined 2 times": [*X, parameter("x", 2)],
    "nothing to solve": [parameter("k")],
    "not valid SBML, at line 5": [parameter("a; b", 1)],
    "'1,5' is not a number of the type 'real'": [*X, start("x", "<cn>1,5</cn>")],
    "'1e3' is not a number of the type 'integer'": [*X, start("x", '<cn type="integer">1e3</cn>')],
    "base 10": [*X, start("x", '<cn base="2">101</cn>')],
    "<degree> must come right after": [*X, start("x", "<apply><root/><pi/><degree><pi/></degree></apply>")],
    "100 times its file": [
        parameter("x", 1),
        function("f0", "y, y"),
        *(function(f"f{i + 1}", f"y, f{i}(y + 1) + f{i}(2*y)") for i in range(16)),
        rate("x", "f16(x)"),
    ],
    "XML is broken at line": [DECAY[:300]],
    "XML is broken at line 1": [b"\x89HDF\r\n\x00\xff"],
    "it is empty": [b""],
    "outermost element is 'html'": [b"<html></html>"],
    "DOCTYPE": [DECAY.replace("<sbml", '<!DOCTYPE sbml [<!ENTITY e SYSTEM "other.txt">]><sbml')],
    "nested more deeply than the limit of 200": [*X, start("x", f"{'<apply><abs/>' * 200}<pi/>{'</apply>' * 200}")],
    "more terms than the limit of 5,000": [*X, start("x", f"<apply><plus/>{'<pi/>' * 5001}</apply>")],
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_is_one_line_that_names_the_cause(read, message):
    with pytest.raises(ValueError, match=r"model\.xml") as refusal:
        read(*REFUSED[message])
    assert message in str(refusal.value)
    assert str(refusal.value).isprintable()


def test_files_that_are_missing_or_too_large(tmp_path):
    with pytest.raises(ValueError, match="no such file"):
        Problem.from_sbml(tmp_path / "model.xml", (0, 1))
    with (tmp_path / "model.xml").open("wb") as file:
        file.truncate(MAX_SBML_BYTES + 1)
    with pytest.raises(ValueError, match="32 MB"):
        Problem.from_sbml(tmp_path / "model.xml", (0, 1))


def test_a_constraint_is_not_dropped_in_silence(read):
    with pytest.warns(UserWarning, match="constraints"):
        read(*X, tag("constraint", math("x < 2")))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
def test_any_encoding_is_read(read, encoding):
    text = DECAY.replace("UTF-8", encoding).replace("<model", '<model name="Müller"')
    assert read(text.encode(encoding)).x0.tolist() == [3]


def test_functions_that_double_at_each_level_are_written_once(read):
    chain = [function(f"f{i + 1}", f"y, (f{i}(y) + f{i}(y))/2") for i in range(60)]
    problem = read(parameter("x", 3), function("f0", "y, y"), *chain, rate("x", "f60(x)"))
    assert problem._field.program.evaluate(0, [3.0], ()) == [3]
