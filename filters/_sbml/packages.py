"""SBML's packages. None is modelled, so a file is judged by whether it uses one in a way that can change a number.

Whether the file marks a package as required says nothing about that.
"""

import re

_NAMESPACES = {
    r"https?://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+": None,  # it holds the name
    r"http://projects\.eml\.org/bcb/sbml/level2": "layout",
    r"http://projects\.eml\.org/bcb/sbml/render/level2": "render",
}
_DESCRIPTIVE = ("layout", "render", "groups", "req")  # as a whole, they only draw or describe the model
# The elements and attributes of other packages that change no number. A definition acts only through a submodel.
_DESCRIPTIVE_PARTS = {
    "comp": ("listOfPorts", "listOfModelDefinitions", "listOfExternalModelDefinitions"),
    "distrib": ("listOfUncertainties", "uncertainty"),
    "fbc": ("strict", "charge", "chemicalFormula", "listOfGeneProducts", "geneProductAssociation"),
}
_OFF_IF_FALSE = {"multi": ("isType",), "spatial": ("isSpatial", "isLocal")}
_ARRAY_OPERATORS = ("vector", "selector")

EXTENDED_MATH = "l3v2extendedmath"  # gives level 3 version 1 the operators of version 2, which are read


def package_at(namespace: str) -> str | None:
    """The name of the package with this namespace, if it has the form of one."""
    for pattern, name in _NAMESPACES.items():
        if found := re.fullmatch(pattern, namespace.strip()):
            return name or found[1]
    return None


def package_of_operator(element: str, definition_url: str) -> str | None:
    """Some packages add to MathML, under its own namespace."""
    if found := re.search(r"sbml\.org/sbml/symbols/(\w+)/\w", definition_url):
        return found[1]
    return "arrays" if element in _ARRAY_OPERATORS else None


def is_descriptive(package: str, part: str, value: str = "") -> bool:
    """Whether this element, or this attribute with its value, leaves every number as it is."""
    is_off = part in _OFF_IF_FALSE.get(package, ()) and value.strip() in ("false", "0")
    return is_off or package in _DESCRIPTIVE or part in _DESCRIPTIVE_PARTS.get(package, ())
