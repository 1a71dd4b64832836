"""Reduces a file's XML to the markup that can affect a number, which is all that libSBML gets to see.

So a flaw in notes, annotations, units or a layout is no obstacle. The same pass holds the file to the limits, and
refuses the slips that libSBML would misread with no word.
"""

import enum
import math
import re
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

from filters._input.limits import MAX_SBML_NESTING, MAX_SBML_TERMS
from filters._sbml.numerals import respelled_attribute, value_of_cn
from filters._sbml.packages import EXTENDED_MATH, is_descriptive, package_at, package_of_operator

MOST_SHOWN = 300  # characters of a file's text, or of libSBML's message, in an error
_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
_CORE = re.compile(r"|http://www\.w3\.org/1998/Math/MathML|http://www\.sbml\.org/sbml/level\d(/version\d(/core)?)?")
_DESCRIPTIVE_ELEMENTS = ("notes", "annotation", "annotation-xml", "message", "listOfUnitDefinitions", "listOfLayouts")
_DESCRIPTIVE_ATTRIBUTES = ("metaid", "sboTerm", "charge")


class Reduced(NamedTuple):
    xml: str  # each element is on the line that it has in the file
    rate_functions: set[str]  # the ids of the functions that an annotation declares to be rateOf
    random_functions: set[str]  # and of those that one declares to draw from a distribution


def reduce_xml(text: str) -> Reduced:
    return _Reducer().reduce(_DECLARATION + re.sub(r"\A(\s*)<\?xml\s[^>]*>", r"\1", text))


class _Fate(enum.Enum):
    KEPT = enum.auto()
    DROPPED = enum.auto()  # with all that is inside it
    PACKAGE_LIST = enum.auto()  # dropped if it is empty, and otherwise a use of its package
    NUMBER = enum.auto()  # a <cn>, which is written anew when it ends


@dataclass
class _Element:
    name: str
    attributes: dict[str, str]
    namespaces: dict[str, str]  # by prefix, with those of the elements round it
    in_math: bool
    fate: _Fate = _Fate.KEPT
    package: str | None = None
    children: int = 0


class _Reducer:
    def __init__(self) -> None:
        self.open = [_Element("", {}, {"": "", "xml": "http://www.w3.org/XML/1998/namespace"}, in_math=False)]
        self.output, self.line = [_DECLARATION], 1
        self.number: list[str] = []  # the text of the <cn> that is open, with | for its <sep/>
        self.own_namespace: str | None = None  # that of <sbml>
        self.declared: set[str] = set()  # the namespaces of which the file says whether they are required
        self.rate_functions, self.random_functions = set[str](), set[str]()
        self.parser = expat.ParserCreate()

    def reduce(self, text: str) -> Reduced:
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.parser.CharacterDataHandler, self.parser.StartDoctypeDeclHandler = self._text, self._doctype
        try:
            self.parser.Parse(text, True)
        except expat.ExpatError as error:
            reason = expat.ErrorString(error.code)
            raise ValueError(f"it is not SBML, since its XML is broken at line {error.lineno}: {reason}.") from None
        return Reduced("".join(self.output), self.rate_functions, self.random_functions)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        (prefix, _, name), parent = tag.rpartition(":"), self.open[-1]
        own = {key[len("xmlns:") :]: value for key, value in attributes.items() if key.partition(":")[0] == "xmlns"}
        namespaces = parent.namespaces | own if own else parent.namespaces
        self.open.append(element := _Element(name, attributes, namespaces, parent.in_math or name == "math"))
        if len(self.open) == 2:
            _check_root(tag)
            self.own_namespace = namespaces.get(prefix)
            self.declared = {namespace for key, namespace in own.items() if f"{key}:required" in attributes}
        if len(self.open) > MAX_SBML_NESTING + 1:
            raise ValueError(f"its elements are nested more deeply than the limit of {MAX_SBML_NESTING}.")

        if parent.fate is _Fate.NUMBER:
            self.number.append("|" if name == "sep" else f"<{name}>")
        if parent.fate in (_Fate.DROPPED, _Fate.NUMBER) or name in _DESCRIPTIVE_ELEMENTS:
            element.fate = _Fate.DROPPED
            self._note_meaning()
        elif package := parent.package or self._package_of(prefix):
            element.package, element.fate = package, _Fate.DROPPED
            if not is_descriptive(package, name):
                if not name.startswith("listOf"):
                    self._refuse_package(package, name)
                element.fate = _Fate.PACKAGE_LIST
        else:
            self._check_formula(parent, element)
            kept = "".join(
                f" {key}={quoteattr(respelled_attribute(key, value))}"
                for key, value in attributes.items()
                if self._keeps_attribute(key, value)
            )
            if name == "cn" and parent.in_math:
                element.fate = _Fate.NUMBER
            else:
                self._write("\n" * (self.parser.CurrentLineNumber - self.line) + f"<{tag}{kept}>")

    def _text(self, text: str) -> None:
        if self.open[-1].fate is _Fate.NUMBER:
            self.number.append(text)
        elif self.open[-1].fate is _Fate.KEPT:
            self._write(escape(text))

    def _end(self, tag: str) -> None:
        element = self.open.pop()
        if element.fate is _Fate.KEPT:
            self._write(f"</{tag}>")
        elif element.fate is _Fate.NUMBER:
            text, kind = (
                "|".join(map(str.strip, "".join(self.number).split("|"))),
                element.attributes.get("type", "real"),
            )
            if (value := value_of_cn(kind, text)) is None:
                self._refuse(f"{text[:MOST_SHOWN]!r} is not a number of the type {kind[:MOST_SHOWN]!r}.")
            special = f"<{tag.removesuffix('cn')}{'notanumber' if math.isnan(value) else 'infinity'}/>"
            self._write(f"<{tag}>{value!r}</{tag}>" if math.isfinite(value) else special)
            self.number.clear()

    def _write(self, text: str) -> None:
        self.output.append(text)
        self.line += text.count("\n")

    def _package_of(self, prefix: str) -> str | None:
        """None for SBML's core and MathML. A namespace that is not known goes by its prefix."""
        namespace = self.open[-1].namespaces.get(prefix)
        if namespace is None:
            return prefix
        # If the file's own namespace is wrong, libSBML explains that.
        if _CORE.fullmatch(namespace) or namespace == self.own_namespace:
            return None
        return package_at(namespace) or prefix or namespace

    def _keeps_attribute(self, key: str, value: str) -> bool:
        prefix, _, name = key.rpartition(":")
        if not prefix:
            return name not in _DESCRIPTIVE_ATTRIBUTES
        if prefix == "xmlns":  # libSBML would check a package that is declared
            return package_at(value) in (None, EXTENDED_MATH)
        package, namespace = self._package_of(prefix), self.open[-1].namespaces.get(prefix)
        if package in (None, EXTENDED_MATH):
            return True
        # Other namespaces, such as those of XML Schema or of an editor, have no say in the model.
        is_package = namespace is None or namespace in self.declared or package_at(namespace)
        if package and is_package and name != "required" and not is_descriptive(package, name, value):
            self._refuse_package(package, name)
        return False

    def _check_formula(self, parent: _Element, element: _Element) -> None:
        parent.children += parent.in_math
        if max(parent.children, len(re.findall(r"[-+*/^(,]", element.attributes.get("formula", "")))) > MAX_SBML_TERMS:
            raise ValueError(f"a formula has more terms than the limit of {MAX_SBML_TERMS:,}.")
        if not parent.in_math:
            return
        if package := package_of_operator(element.name, element.attributes.get("definitionURL", "")):
            self._refuse_package(package, element.name)
        if element.name in ("degree", "logbase") and parent.children != 2:
            self._refuse(f"<{element.name}> must come right after its operator.")
        if element.name == "cn" and element.attributes.get("base", "10").strip() != "10":
            self._refuse("a number must be in base 10.")

    def _note_meaning(self) -> None:
        """Before level 3 had rateOf and distributions, a function's annotation said so, and its body was a dummy."""
        if [element.name for element in self.open[-3:-1]] != ["functionDefinition", "annotation"]:
            return
        function, mark = self.open[-3].attributes.get("id", ""), self.open[-1]
        definition = next((value for key, value in mark.attributes.items() if key.endswith("definition")), "")
        if mark.name == "symbols" and definition.strip().lower().endswith("/derivative"):
            self.rate_functions.add(function)
        elif mark.name == "distribution":
            self.random_functions.add(function)

    def _refuse(self, reason: str) -> NoReturn:
        raise ValueError(f"it is not valid SBML, at line {self.parser.CurrentLineNumber}: {reason}")

    def _refuse_package(self, package: str, part: str) -> NoReturn:
        raise ValueError(
            f"it uses the SBML package {package[:MOST_SHOWN]!r} ({part[:MOST_SHOWN]!r}, at line "
            f"{self.parser.CurrentLineNumber}), which is not supported."
        )

    def _doctype(self, name: str, *_rest: Any) -> None:
        _check_root(name)
        raise ValueError("it has a DOCTYPE, which SBML does not use and which may name other files. Remove it.")


def _check_root(tag: str) -> None:
    if tag.rpartition(":")[2] != "sbml":
        raise ValueError(f"it is not SBML: its outermost element is {tag[:MOST_SHOWN]!r}, and not 'sbml'.")
