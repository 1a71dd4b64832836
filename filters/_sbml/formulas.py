"""Writes text in the syntax of our equations, among names that a file has chosen."""

import itertools
import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from filters._equations.programs.program import Symbol
from filters._equations.text.scope import TIME
from filters._input.limits import MAX_SBML_BYTES

_COMPARISON, _SUM, _PRODUCT, _SIGNED, _POWER, _ATOM = range(6)
_LEVELS = {"+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT, "^": _POWER}
_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "^", "lt": "<", "le": "<=", "eq": "=="}
# A longer or deeper formula gets a name, so that text which uses it twice stays short and within our own limits.
_LONGEST, _DEEPEST = 1_000, 25
_MOST_GROWTH = 100  # of a model as its functions are written out, which bounds the time that a small file can take
NAME = re.compile(rf"{re.escape(TIME)}|\b[A-Za-z_]\w*", re.ASCII)


class Formula(NamedTuple):
    text: str
    level: int = _ATOM  # how tightly its outermost operator binds
    depth: int = 0
    is_truth: bool = False  # 0 or 1


def number(value: float) -> Formula:
    if not math.isfinite(value):
        raise ValueError(f"it uses {value}, and only finite numbers are supported.")
    return Formula(repr(value + 0.0).removesuffix(".0"), _SIGNED if value < 0 else _ATOM, 0, value in (0, 1))


ZERO, ONE = number(0), number(1)


class Writer:
    def __init__(self, taken: Iterable[str], file_bytes: int) -> None:
        self.taken = set(taken)
        self.time = Formula(TIME if "t" in self.taken else "t")
        self.named: dict[str, Formula] = {}  # the model's named expressions
        self._parts: dict[str, str] = {}  # the names of long formulas, by their text
        self._room = min(_MOST_GROWTH * file_bytes, MAX_SBML_BYTES)

    def fresh(self, wish: str) -> str:
        """A name that nothing else has."""
        while wish in self.taken:
            wish += "_"
        self.taken.add(wish)
        return wish

    def spend(self, characters: int) -> None:
        """Functions that call one another can make a small file stand for a huge model."""
        self._room -= characters
        if self._room < 0:
            raise ValueError(
                "with its functions written out, the model is larger than the limit: "
                f"{_MOST_GROWTH} times its file, and {MAX_SBML_BYTES // 10**6} MB."
            )

    def call(self, function: str, *arguments: Formula) -> Formula:
        """Our functions take any letter case, which avoids an id that is spelled as one of them."""
        spellings = map("".join, itertools.product(*zip(function, function.upper(), strict=True)))
        if (name := next((name for name in spellings if name not in self.taken), None)) is None:
            raise ValueError(f"every spelling of the function {function!r} is an id of the model.")
        text = f"{name}({', '.join(argument.text for argument in arguments)})"
        return self._kept(Formula(text, _ATOM, 1 + max(argument.depth for argument in arguments)))

    def join(self, left: Formula, sign: str, right: Formula) -> Formula:
        if (sign, right) in (("*", ONE), ("/", ONE), ("+", ZERO), ("-", ZERO)):
            return left
        if (sign, left) in (("*", ONE), ("+", ZERO), ("-", ZERO)):
            return self.negative(right) if sign == "-" else right
        level = _LEVELS.get(sign, _COMPARISON)
        left, right = _bound(left, level + (level in (_COMPARISON, _POWER))), _bound(right, level + 1)
        text = f"{left.text} {sign} {right.text}" if level <= _SUM else f"{left.text}{sign}{right.text}"
        is_truth = level == _COMPARISON or (sign == "*" and left.is_truth and right.is_truth)
        return self._kept(Formula(text, level, max(left.depth, right.depth), is_truth))

    def negative(self, value: Formula) -> Formula:
        value = _bound(value, _POWER)
        return self._kept(Formula(f"-{value.text}", _SIGNED, value.depth + 1))

    def truth(self, value: Formula) -> Formula:
        return value if value.is_truth else self.join(value, "!=", ZERO)

    def of_symbol(self, symbol: Symbol, names: list[str]) -> Formula:
        """Back to text, with the name that each position in x stands for."""
        found = list[Formula]()
        for operation, *rest in symbol.builder.finish([symbol]).steps:
            if operation == "table":
                raise ValueError("a factorial of anything but a number is not supported here.")
            if operation in ("x", "const"):
                found.append(Formula(names[rest[0]]) if operation == "x" else number(rest[0]))
                continue
            arguments = [found[i] for i in rest]
            if operation in _SIGNS or operation == "scale":
                found.append(self.join(arguments[0], _SIGNS.get(operation, "*"), arguments[1]))
            else:
                found.append(self.negative(*arguments) if operation == "neg" else self.call(operation, *arguments))
        return found[-1]

    def _kept(self, formula: Formula) -> Formula:
        if len(formula.text) <= _LONGEST and formula.depth <= _DEEPEST:
            return formula
        if formula.text not in self._parts:
            self.spend(len(formula.text))
            self._parts[formula.text] = name = self.fresh(f"part{len(self._parts) + 1}")
            self.named[name] = formula
        return Formula(self._parts[formula.text], is_truth=formula.is_truth)


def _bound(formula: Formula, level: int) -> Formula:
    """In brackets, unless it binds at least this tightly."""
    if formula.level >= level:
        return formula
    return Formula(f"({formula.text})", _ATOM, formula.depth + 1, formula.is_truth)
