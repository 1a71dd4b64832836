"""Numbers as a file spells them. libSBML refuses or misreads some at the edge of their type, so they are respelled."""

import math
import re
import sys

_WHOLE, _REAL = r"[-+]?\d+(\.0*)?", r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?"
_SPELLINGS = {"integer": _WHOLE, "rational": rf"{_WHOLE}\|{_WHOLE}", "e-notation": rf"{_REAL}\|{_WHOLE}"}
_REAL_ATTRIBUTES = ("value", "size", "volume", "initialAmount", "initialConcentration", "stoichiometry")
_LARGEST_INT = 2**31 - 1  # in libSBML, where a larger one wraps round
_LONG_INTEGER = re.compile(r"(?<![\w.])[1-9]\d{9,}(?![\w.])")  # one that may be larger than that


def value_of_cn(kind: str, text: str) -> float | None:
    """Of a <cn> of this type, with | for its <sep/>. None if the text is no such number."""
    if not re.fullmatch(_SPELLINGS.get(kind, _REAL), text, re.ASCII):
        return None
    first, _, second = text.partition("|")
    if kind == "rational":
        return float(first) / float(second) if float(second) else math.nan
    if kind == "e-notation":  # as one text, so that it is rounded once
        digits, _, exponent = first.lower().partition("e")
        return float(f"{digits}e{int(exponent or 0) + int(second.partition('.')[0])}")
    return float(text)


def respelled_attribute(name: str, text: str) -> str:
    """With the same meaning, in a form that libSBML reads rightly."""
    if name == "formula":
        return _LONG_INTEGER.sub(r"\g<0>.0", text)
    if name not in (*_REAL_ATTRIBUTES, "denominator") or not re.fullmatch(_REAL, text.strip(), re.ASCII):
        return text
    value = float(text)
    if name == "denominator":
        if abs(value) > _LARGEST_INT:
            raise ValueError(f"a stoichiometry has a denominator above the limit of {_LARGEST_INT:,}.")
        return text
    if math.isinf(value):
        return "INF" if value > 0 else "-INF"
    # C's strtod reports an underflow for a subnormal number unless the text gives it exactly, as hexadecimal does.
    return value.hex() if 0 < abs(value) < sys.float_info.min else text if value else "0"
