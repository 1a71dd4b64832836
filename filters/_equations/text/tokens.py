"""Splits equation text into tokens, whether it was typed or pasted from a paper."""

import re
import unicodedata
from typing import NamedTuple

from filters._input.limits import MAX_EQUATION_LENGTH

_SUPERSCRIPTS = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_SPELLINGS = str.maketrans(
    dict.fromkeys("−–—‐‑‒", "-")
    | dict.fromkeys("×·⋅∗•∙", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("′’‘ʹʼ´`", "'")
    | dict.fromkeys('″”“"ʺ', "''")
    | dict.fromkeys("\u200b\u2061\ufeff", "")
    | {"‴": "'''", "⁗": "''''", "ˆ": "^", "√": " sqrt", "≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!="}
)
_TOKEN = re.compile(
    r"""\s*(?: (?P<number> (?:[0-9]+\.?[0-9]*|\.[0-9]+) (?:[eE][+-]?[0-9]+)? )
             | (?P<name> [^\W\d]\w* (?:\s*')* )
             | (?P<sign> \*\*|[<>=!]=|[-+*/%^<>=,()\[\]{}] )
             | (?P<other> \S ) )""",
    re.VERBOSE,
)


class Token(NamedTuple):
    kind: str  # "number", "name", "sign" or "end"
    text: str  # a name includes its primes


def normal_form(text: str) -> str:
    """One spelling for what looks the same: the micro sign and μ, a prime and an apostrophe, x² and x^2."""
    text = _SUPERSCRIPTS.sub(lambda match: f"^{match[0]} ", text).translate(_SPELLINGS)
    return unicodedata.normalize("NFKC", text).translate(_SPELLINGS).strip()


def tokenise(text: str) -> list[Token]:
    if len(text) > MAX_EQUATION_LENGTH:
        raise ValueError(f"its length is {len(text):,} characters; the limit is {MAX_EQUATION_LENGTH:,}.")
    tokens = []
    for match in _TOKEN.finditer(normal_form(text)):
        kind = str(match.lastgroup)
        if kind == "other":
            hint = " A prime belongs right after a variable." if match[kind] == "'" else ""
            raise ValueError(f"the character {match[kind]!r} has no meaning here.{hint}")
        tokens.append(Token(kind, "^" if match[kind] == "**" else "".join(match[kind].split())))
    return [*tokens, Token("end", "")]


def read_derivative(tokens: list[Token], start: int) -> tuple[str, int] | None:
    """Read Leibniz's notation, such as dx/dt or d^2x/dt^2: the name with primes, and the tokens it spans."""
    if not tokens[start].text.startswith("d"):
        return None
    texts = [token.text for token in tokens[start : start + 10]]
    for length in range(len(texts), 2, -1):
        match = _LEIBNIZ.fullmatch(" ".join(texts[:length])) or _OPERATOR.fullmatch(" ".join(texts[:length]))
        if match and match["top"] == match["bottom"] and bool(match["open"]) == bool(match["close"]):
            return match["name"] + "'" * int(match["top"] or 1), length
    return None


_TOP, _BOTTOM = r"d(?: \^ )?(?P<top>[1-9])?", r"dt(?: \^ )?(?P<bottom>[1-9])?"
_NAME = r" ?(?P<open>\( )?(?P<name>[^\W\d]\w*)(?: \( t \))?(?P<close> \))?"
_LEIBNIZ, _OPERATOR = re.compile(f"{_TOP}{_NAME} / {_BOTTOM}"), re.compile(f"{_TOP} / {_BOTTOM}{_NAME}")
