"""Opens an SBML file. libSBML sees only text that is within the limits and refers to no other file."""

import codecs
import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

import libsbml

from filters._input.limits import MAX_SBML_BYTES, MAX_SBML_NESTING, MAX_SBML_TERMS

_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
# libSBML's numbers for faults in metaids, SBO terms, annotations, notes and RDF, on which no number depends.
_HARMLESS = (range(10307, 10310), range(10401, 10405), range(10801, 10806), range(99401, 99408))
_MOST_SHOWN = 300  # characters of libSBML's message


def open_document(path: Path) -> Any:
    """The document, which must outlive every part of its model that is in use."""
    if not path.is_file():
        raise ValueError("this is not a file." if path.exists() else "there is no such file.")
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_SBML_BYTES + 1)
    except OSError as failure:
        raise ValueError(f"it cannot be read: {failure.strerror}.") from None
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


class _Survey:
    """One pass over the XML, which keeps nothing of it."""

    def __init__(self) -> None:
        self.children = [0]  # so far, of each element that is open

    def check(self, text: str) -> None:
        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.StartDoctypeDeclHandler = self._start, self._doctype
        parser.EndElementHandler = lambda _name: self.children.pop()
        try:
            parser.Parse(text, True)
        except expat.ExpatError as error:
            reason = expat.ErrorString(error.code)
            raise ValueError(f"it is not SBML, since its XML is broken at line {error.lineno}: {reason}.") from None

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        if len(self.children) == 1:
            _check_root(name, attributes)
        if len(self.children) > MAX_SBML_NESTING:
            raise ValueError(f"its elements are nested more deeply than the limit of {MAX_SBML_NESTING}.")
        self.children[-1] += name.rpartition(":")[2] in ("apply", "ci", "cn", "csymbol", "piece", "piecewise")
        if max(self.children[-1], len(re.findall(r"[-+*/^(,]", attributes.get("formula", "")))) > MAX_SBML_TERMS:
            raise ValueError(f"a formula has more terms than the limit of {MAX_SBML_TERMS:,}.")
        self.children.append(0)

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
