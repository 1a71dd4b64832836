"""Opens an SBML file. libSBML sees only text that is within the limits and refers to no other file."""

import codecs
import gzip
import io
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import libsbml

from filters._input.limits import MAX_SBML_BYTES
from filters._sbml.markup import MOST_SHOWN, Reduced, reduce_xml

_GZIP_MARK = b"\x1f\x8b"


class Document(NamedTuple):
    sbml: Any  # libSBML's, which must outlive every part of its model that is in use
    markup: Reduced
    size: int  # in bytes, once it is unpacked


def open_document(path: Path) -> Document:
    raw = _content(path)
    markup = reduce_xml(_decoded(raw))
    sbml = libsbml.readSBMLFromString(markup.xml)
    for error in map(sbml.getError, range(sbml.getNumErrors())):
        if error.isError() or error.isFatal():
            rule, _, case = error.getMessage().partition("\nReference:")
            detail = " ".join((case.partition("\n")[2].strip() or rule).split())[:MOST_SHOWN]
            detail = "".join(filter(str.isprintable, detail))
            raise ValueError(f"it is not valid SBML, at line {error.getLine()}: {error.getShortMessage()}. {detail}")
    if sbml.getModel() is None:
        raise ValueError("it holds no model.")
    return Document(sbml, markup, len(raw))


def _content(path: Path) -> bytes:
    """A file is known to be compressed by its first bytes, since a browser may unpack one and keep its name."""
    if not path.is_file():
        raise ValueError("this is not a file." if path.exists() else "there is no such file.")
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_SBML_BYTES + 1)
    except OSError as failure:
        raise ValueError(f"it cannot be read: {failure.strerror}.") from None
    if raw.startswith(_GZIP_MARK) and len(raw) <= MAX_SBML_BYTES:
        try:
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_SBML_BYTES + 1)
        except (OSError, EOFError, zlib.error):
            raise ValueError("it is compressed with gzip, but is damaged or cut short.") from None
    if len(raw) > MAX_SBML_BYTES:
        raise ValueError(f"the limit for an SBML file is {MAX_SBML_BYTES // 10**6} MB, compressed or unpacked.")
    if not raw.strip():
        raise ValueError("it is empty.")
    return raw


def _decoded(raw: bytes) -> str:
    """Ids and numbers are ASCII, so a wrong guess among the encodings that extend it garbles only notes and labels."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:
        encoding = "utf-8" if 0 not in raw[:2] else "utf-16-le" if raw[0] else "utf-16-be"
    return raw.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a")
