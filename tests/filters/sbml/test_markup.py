"""A file is judged by what it uses: packages, flawed decoration, extreme numbers, compression and missing values."""

import gzip
import math

import pytest
from sbml_files import DECAY, compartment, document, function, parameter, rate, reaction, species, start, tag

from filters._input.limits import MAX_SBML_BYTES
from filters._internal import to_definition

LEVEL_1 = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model name="m">
  <listOfCompartments><compartment name="c"/></listOfCompartments>
  <listOfSpecies><species name="A" compartment="c" initialAmount="1e-315"/></listOfSpecies>
  <listOfReactions><reaction name="R">
    <listOfProducts><speciesReference species="A" stoichiometry="5000000000" denominator="2"/></listOfProducts>
    <kineticLaw formula="40000000000000000000000"/>
  </reaction></listOfReactions>
</model></sbml>"""


def with_package(name, *, required=False, inside="", on_species="", prefix="p", namespace=None):
    namespace = namespace or f"http://www.sbml.org/sbml/level3/version1/{name}/version1"
    declared = f'xmlns:{prefix}="{namespace}" {prefix}:required="{str(required).lower()}" level='
    text = DECAY.replace("level=", declared).replace("</model>", f"{inside}</model>")
    return text.replace("<species ", f"<species {on_species} ")


def slope(problem):
    return problem._field.program.evaluate(0.0, problem.x0, list(problem.params.values()))


@pytest.mark.parametrize("required", [False, True])
@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("comp", {"inside": '<p:listOfSubmodels><p:submodel p:id="s" p:modelRef="m"/></p:listOfSubmodels>'}),
        ("fbc", {"inside": '<p:listOfObjectives><p:objective p:id="o"/></p:listOfObjectives>'}),
        ("qual", {"inside": "<p:listOfTransitions><p:transition/></p:listOfTransitions>"}),
        ("multi", {"on_species": 'p:speciesType="s"'}),
        ("arrays", {"inside": '<p:listOfDimensions><p:dimension p:size="k"/></p:listOfDimensions>'}),
        ("spatial", {"on_species": 'p:isSpatial="true"'}),
        ("future", {"inside": "<p:thing/>"}),
        ("p", {"on_species": 'p:scale="2"', "namespace": "urn:of-a-tool"}),
        ("comp", {"inside": '<submodel xmlns="http://www.sbml.org/sbml/level3/version1/comp/version1"/>'}),
    ],
)
def test_a_package_is_refused_if_it_is_used_and_only_then(read, name, use, required):
    with pytest.raises(ValueError, match=f"uses the SBML package '{name}'"):
        read(with_package(name, required=required, **use))
    unused = with_package(name, required=required, inside="<p:listOfThings/>", namespace=use.get("namespace"))
    assert to_definition(read(unused)) == to_definition(read(DECAY))


@pytest.mark.parametrize(
    "text",
    [
        with_package("comp", inside='<p:listOfPorts><p:port p:id="a" p:idRef="A"/></p:listOfPorts>'),
        with_package("fbc", on_species='p:charge="2" p:chemicalFormula="Ca"'),
        with_package("spatial", on_species='p:isSpatial="false"'),
        with_package("groups", inside='<p:listOfGroups><p:group p:kind="no such"/></p:listOfGroups>'),
        with_package("layout", inside='<p:listOfLayouts><undeclared:box/></p:listOfLayouts>'),
        with_package("render", inside='<p:colour p:value="1e999"/><p:colour/>'),
        DECAY.replace("</model>", "<annotation><a:b/></annotation><annotation/><notes>plain</notes></model>"),
        DECAY.replace("<species ", '<species xmlns:editor="urn:editor" editor:colour="red" '),
        DECAY.replace("<species ", '<species metaid="1 2" sboTerm="x" '),
    ],
    ids=["ports", "charge", "not spatial", "groups", "layout", "render", "annotations", "editor", "metaid"],
)  # fmt: skip
def test_what_only_describes_a_model_changes_nothing_even_if_it_is_flawed(read, text):
    assert to_definition(read(text)) == to_definition(read(DECAY))


def test_an_earlier_level_may_declare_the_layout_of_level_3(read):
    declared = 'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1" layout:required="false" level='
    assert to_definition(read(LEVEL_1.replace("level=", declared))) == to_definition(read(LEVEL_1))


def test_version_1_may_declare_the_operators_of_version_2(read):
    space = "http://www.sbml.org/sbml/level3/version1/l3v2extendedmath/version1"
    text = document(parameter("x", 1), rate("x", "max(x, 4)"), version=1)
    assert slope(read(text.replace("level=", f'xmlns:more="{space}" more:required="true" level='))) == [4]


def test_an_error_gives_the_line_that_it_has_in_the_file(read):
    text = DECAY.replace("<model>", "<model><notes>\n\n\n</notes><!--\n-->").replace('id="k"', 'id="k k"')
    line = text[: text.index("k k")].count("\n") + 1
    with pytest.raises(ValueError, match=f"not valid SBML, at line {line}:"):
        read(text)


def annotated(mark, formula):
    return function("f", formula).replace("<math", f"<annotation>{mark}</annotation><math")


@pytest.mark.parametrize("dummy", ["NaN", "0"])
def test_a_function_that_is_annotated_as_the_derivative_is_rate_of(read, dummy):
    mark = '<symbols xmlns="http://sbml.org/annotations/symbols" definition="http://en.wikipedia.org/wiki/Derivative"/>'
    functions = annotated(mark, f"a, {dummy}"), function("g", "b, 10*f(b)")
    problem = read(*functions, parameter("x", 2), parameter("y", 0), rate("x", "3*x"), rate("y", "f(x) + g(x)"))
    assert slope(problem) == [6, 66]


def test_a_random_draw_is_refused_in_either_spelling(read):
    mark = '<distribution xmlns="http://sbml.org/annotations/distribution" definition="normal"/>'
    with pytest.raises(ValueError, match="'f' draws from a distribution"):
        read(annotated(mark, "mean, sd, mean"), parameter("x", 1), rate("x", "f(1, 2)"))
    normal = tag("csymbol", "normal", definitionURL="http://www.sbml.org/sbml/symbols/distrib/normal")
    with pytest.raises(ValueError, match="package 'distrib'"):
        read(parameter("x", 1), rate("x", f"<apply>{normal}<cn>1</cn><cn>2</cn></apply>"))


@pytest.mark.parametrize("text", ["1e-320", "-4.9e-324", "1e-400", "1.7976931348623157e308", "9007199254740993"])
def test_an_attribute_may_hold_any_double(read, text):
    values = compartment(size=text), species("A", text), parameter("k", text)
    problem = read(*values, reaction("R", {}, {"A": 1}, "j", {"j": text}))
    assert [*problem.x0, *(problem.params[name] for name in "cjk")] == [float(text)] * 4


@pytest.mark.parametrize(
    ("kind", "text", "value"),
    [
        ("integer", "-2147483649", -(2**31) - 1),
        ("integer", "602214179000000000000000", 6.02214179e23),
        ("rational", "1<sep/>4000000000", 2.5e-10),
        ("rational", "6000000000<sep/>4", 1.5e9),
        ("e-notation", "2.5<sep/>-320", 2.5e-320),
        ("e-notation", "1e-320<sep/>320", 1),
        ("e-notation", "1<sep/>-3000000000", 0),
        ("real", "5e-324", 5e-324),
    ],
)
def test_mathml_may_hold_any_double(read, kind, text, value):
    assert read(parameter("x"), rate("x", "1"), start("x", tag("cn", text, type=kind))).x0 == [value]


def test_level_1_has_such_numbers_too(read):
    problem = read(LEVEL_1)
    assert (problem.x0, slope(problem)) == ([1e-315], pytest.approx([1e32]))
    with pytest.raises(ValueError, match="denominator above the limit"):
        read(LEVEL_1.replace('denominator="2"', 'denominator="5000000000"'))


def test_a_number_beyond_the_doubles_is_refused_where_it_is_used(read):
    assert read(parameter("unused", "1e999"), parameter("x", 1), rate("x", "1")).x0 == [1]
    for parts in ([parameter("k", "1e999"), rate("x", "k")], [rate("x", "<cn>1e999</cn>")]):
        with pytest.raises(ValueError, match="finite"):
            read(parameter("x", 1), *parts)


def test_a_compressed_file_is_held_to_the_limits_of_its_text(read):
    packed = gzip.compress(DECAY.encode("utf-16"))
    assert to_definition(read(packed)) == to_definition(read(DECAY))
    with pytest.raises(ValueError, match="damaged or cut short"):
        read(packed[:-20])
    with pytest.raises(ValueError, match="32 MB"):
        read(gzip.compress(DECAY.encode() + b" " * MAX_SBML_BYTES, compresslevel=1))


def test_the_caller_may_give_any_value_that_the_file_lacks(read):
    text = document(
        compartment(size=None), species("A"), species("B"), parameter("k", "NaN"), parameter("twice"),
        start("twice", "2*k"), reaction("R", {"A": "n"}, {}, "twice*A*own*k", {"own": None, "k": None}),
    )  # fmt: skip
    given = {"c": 2, "k": 3, "n": 5, "own": 7, "R_k": 11}
    problem = read(text, params=given, initial={"A(0)": "own + 6", "B": 1})
    assert slope(problem) == [-5 * math.prod([6, 13, 7, 11]) / 2, 0]
    for name in given:
        with pytest.raises(ValueError, match=f"'{name}' has no value.*under params"):
            read(text, params={key: 1 for key in given if key != name}, initial={"A": 1})
    with pytest.raises(ValueError, match="Unknown parameter 'R'"):
        read(text, params=given | {"R": 1}, initial={"A": 1})
