"""Writes small SBML models. Formulas are given in libSBML's infix syntax."""

import libsbml

_LISTS = {
    "functionDefinition": "FunctionDefinitions", "compartment": "Compartments", "species": "Species",
    "parameter": "Parameters", "initialAssignment": "InitialAssignments", "Rule": "Rules", "constraint": "Constraints",
    "reaction": "Reactions", "event": "Events",
}  # fmt: skip


def math(formula):
    if formula is None:
        return ""
    if formula.startswith("<"):
        return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{formula}</math>'
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def tag(name, inside="", **attributes):
    written = "".join(
        f' {key}="{str(value).lower() if isinstance(value, bool) else value}"'
        for key, value in attributes.items()
        if value is not None
    )
    return f"<{name}{written}>{inside}</{name}>"


def listed(name, elements):
    return tag(f"listOf{name}", "".join(elements)) if elements else ""


def compartment(name="c", size=1, **more):
    return tag("compartment", id=name, size=size, constant=False, **more)


def species(name, concentration=None, home="c", **more):
    usual = {"hasOnlySubstanceUnits": False, "boundaryCondition": False, "constant": False}
    return tag("species", id=name, compartment=home, initialConcentration=concentration, **usual | more)


def parameter(name, value=None):
    return tag("parameter", id=name, value=value, constant=False)


def function(name, formula):
    return tag("functionDefinition", math(f"lambda({formula})"), id=name)


def rate(name, formula):
    return tag("rateRule", math(formula), variable=name)


def rule(name, formula):
    return tag("assignmentRule", math(formula), variable=name)


def start(name, formula):
    return tag("initialAssignment", math(formula), symbol=name)


def reaction(name, used, made, formula, local=None, **more):
    """A stoichiometry that is text is the id of one."""

    def references(counts):
        return [
            tag("speciesReference", species=key, constant=False, **{"id" if isinstance(n, str) else "stoichiometry": n})
            for key, n in counts.items()
        ]

    own = listed(
        "LocalParameters", [tag("localParameter", id=key, value=value) for key, value in (local or {}).items()]
    )
    inside = listed("Reactants", references(used)) + listed("Products", references(made))
    return tag("reaction", inside + tag("kineticLaw", math(formula) + own), id=name, reversible=False, **more)


def event(trigger, values, *, was_true=True, early=True, priority=None, delay=None, name=None):
    inside = tag("trigger", math(trigger), initialValue=was_true, persistent=True)
    inside += "".join(tag(key, math(text)) for key, text in (("delay", delay), ("priority", priority)) if text)
    assignments = [tag("eventAssignment", math(formula), variable=key) for key, formula in values.items()]
    return tag("event", inside + listed("EventAssignments", assignments), id=name, useValuesFromTriggerTime=early)


def document(*parts, version=2, **more):
    kinds = [part[1:].replace(">", " ").split()[0] for part in parts]
    lists = (
        listed(name, [part for part, kind in zip(parts, kinds, strict=True) if kind.endswith(ending)])
        for ending, name in _LISTS.items()
    )
    space = f"http://www.sbml.org/sbml/level3/version{version}/core"
    model = tag("sbml", tag("model", "\n".join(lists), **more), xmlns=space, level=3, version=version)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{model}\n'


DECAY = document(compartment(size=2), species("A", 3), parameter("k", 0.5), reaction("R", {"A": 1}, {}, "c*k*A"))
