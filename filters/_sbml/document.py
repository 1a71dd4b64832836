"""Opens an SBML file. libSBML sees only text that is within the limits and refers to no other file."""

import codecs
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.parsers import expat

import libsbml

from filters._input.limits import MAX_SBML_BYTES, MAX_SBML_NESTING, MAX_SBML_TERMS

_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
# libSBML's numbers for faults in metaids, SBO terms, annotations, notes and RDF, on which no number depends.
_HARMLESS = (range(10307, 10310), range(10401, 10405), range(10801, 10806), range(99401, 99408))
_MOST_SHOWN = 300  # characters of libSBML's message
_WHOLE, _REAL = r"[-+]?\d+(\.0*)?", r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?"
_NUMBERS = {"integer": _WHOLE, "rational": rf"{_WHOLE}\|{_WHOLE}", "e-notation": rf"{_REAL}\|{_WHOLE}"}


def open_document(path: Path) -> Any:
    """The document, which must outlive every part of its model that is in use."""
    if not path.is_file():
        raise ValueError("this is not a file." if path.exists() else "there is no such file.")
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_SBML_BYTES + 1)
    except OSError as failure:
        raise ValueError(f"it cannot be read: {failure.strerror}.") from None
    if not raw.strip():
        raise ValueError("it is empty.")
    if len(raw) > MAX_SBML_BYTES:
        raise ValueError(f"the limit for an SBML file is {MAX_SBML_BYTES // 10**6} MB.")
    text = _DECLARATION + re.sub(r"\A(\s*)<\?xml\s[^>]*>", r"\1", _decoded(raw))
    _Survey().check(text)
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        matters = error.getPackage() in ("core", "") and not any(error.getErrorId() in ids for ids in _HARMLESS)
        if matters and (error.isError() or error.isFatal()):
            rule, _, case = error.getMessage().partition("\nReference:")
            detail = " ".join((case.partition("\n")[2].strip() or rule).split())[:_MOST_SHOWN]
            detail = "".join(filter(str.isprintable, detail))
            raise ValueError(f"it is not valid SBML, at line {error.getLine()}: {error.getShortMessage()}. {detail}")
    if document.getModel() is None:
        raise ValueError("it holds no model.")
    return document


def _decoded(raw: bytes) -> str:
    """Ids and numbers are ASCII, so a wrong guess among the encodings that extend it garbles only notes and labels."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:
        encoding = "utf-8" if 0 not in raw[:2] else "utf-16-le" if raw[0] else "utf-16-be"
    return raw.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a")


@dataclass
class _Element:
    name: str
    in_math: bool
    children: int = 0


class _Survey:
    """One pass over the XML, for the limits and for slips that libSBML would misread with no word."""

    def __init__(self) -> None:
        self.open = [_Element("", in_math=False)]
        self.number: list[str] = []  # the text of the <cn> that is open, with | for its <sep/>
        self.kind = ""  # of that number
        self.parser = expat.ParserCreate()

    def check(self, text: str) -> None:
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.parser.StartDoctypeDeclHandler = self._doctype
        try:
            self.parser.Parse(text, True)
        except expat.ExpatError as error:
            reason = expat.ErrorString(error.code)
            raise ValueError(f"it is not SBML, since its XML is broken at line {error.lineno}: {reason}.") from None

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        name, parent = tag.rpartition(":")[2], self.open[-1]
        if len(self.open) == 1:
            _check_root(tag, attributes)
        if len(self.open) > MAX_SBML_NESTING:
            raise ValueError(f"its elements are nested more deeply than the limit of {MAX_SBML_NESTING}.")
        parent.children += parent.in_math
        if max(parent.children, len(re.findall(r"[-+*/^(,]", attributes.get("formula", "")))) > MAX_SBML_TERMS:
            raise ValueError(f"a formula has more terms than the limit of {MAX_SBML_TERMS:,}.")
        self.open.append(_Element(name, parent.in_math or name == "math"))
        if not parent.in_math or any(element.name in ("notes", "annotation") for element in self.open):
            return
        if name in ("degree", "logbase") and parent.children != 2:
            self._refuse(f"<{name}> must come right after its operator.")
        if name == "cn":
            self.kind, self.parser.CharacterDataHandler = attributes.get("type", "real"), self.number.append
            if attributes.get("base", "10").strip() != "10":
                self._refuse("a number must be in base 10.")
        self.number += "|" * (name == "sep")

    def _end(self, _tag: str) -> None:
        if self.open.pop().name == "cn" and self.kind:
            text = "|".join(map(str.strip, "".join(self.number).split("|")))
            if not re.fullmatch(_NUMBERS.get(self.kind, _REAL), text, re.ASCII):
                self._refuse(f"{text[:_MOST_SHOWN]!r} is not a number of the type {self.kind[:_MOST_SHOWN]!r}.")
            self.number, self.kind, self.parser.CharacterDataHandler = [], "", None

    def _refuse(self, reason: str) -> None:
        raise ValueError(f"it is not valid SBML, at line {self.parser.CurrentLineNumber}: {reason}")

    def _doctype(self, name: str, *_rest: Any) -> None:
        _check_root(name, {})
        raise ValueError("it has a DOCTYPE, which SBML does not use and which may name other files. Remove it.")


def _check_root(name: str, attributes: dict[str, str]) -> None:
    if name.rpartition(":")[2] != "sbml":
        raise ValueError(f"it is not SBML: its outermost element is {name[:_MOST_SHOWN]!r}, and not 'sbml'.")
    for key, value in attributes.items():
        package, _, attribute = key.rpartition(":")
        if attribute == "required" and value.strip() in ("true", "1"):
            raise ValueError(f"it requires the SBML package {package!r}, which is not supported.")
