"""Reads an arithmetic expression into symbols. The text is never given to Python."""

import functools
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from filters._equations.programs.operations import COMPARISONS, FUNCTIONS
from filters._equations.programs.program import Builder, Step, Symbol
from filters._equations.text.tokens import Token, read_derivative
from filters._input.limits import MAX_NESTING
from filters._input.spelling import suggest

_CLOSING = {"(": ")", "[": "]", "{": "}"}
UNKNOWN = " Give it a value in params, or an equation of its own."
_PRODUCTS = {"*": "mul", "/": "div", "%": "mod"}
_CONSTANTS = {"pi": math.pi, "π": math.pi}


def read_expression(
    tokens: list[Token], names: Mapping[str, Step | Symbol], builder: Builder, hint: str = UNKNOWN,
    functions: Mapping[str, Callable[..., Symbol]] | None = None, others: Iterable[str] = (),
) -> Symbol:  # fmt: skip
    """`names` gives what each name stands for. These win over functions and constants.

    The `functions` add to the usual ones, and the `others` to the names that a mistyped one may have meant.
    """
    reader = _Reader(tokens, names, builder, hint, {**FUNCTIONS, **functions} if functions else FUNCTIONS, others)
    result = reader.either()
    reader.expect("")
    return result


def is_built_in(name: str) -> bool:
    return name == "e" or name.lower() in _CONSTANTS or name.lower() in FUNCTIONS


@dataclass
class _Reader:
    """Recursive descent: one method for each level of precedence."""

    tokens: list[Token]
    names: Mapping[str, Step | Symbol]
    builder: Builder
    hint: str
    functions: Mapping[str, Callable[..., Symbol]]
    others: Iterable[str]
    position: int = 0
    depth: int = 0

    def ahead(self, count: int = 1) -> list[str]:
        return [token.text for token in self.tokens[self.position : self.position + count]]

    def accept(self, *texts: str) -> str | None:
        text = self.tokens[self.position].text
        if text not in texts:
            return None
        self.position += 1
        return text

    def expect(self, text: str) -> None:
        if self.accept(text) is not None:
            return
        before, found = self.tokens[self.position - 1], self.tokens[self.position]
        if found.kind in ("name", "number") or found.text in _CLOSING:
            raise ValueError(f"no operator between {before.text!r} and {found.text!r}. Write * to multiply.")
        if found.kind == "end":
            raise ValueError(f"a closing {text!r} is missing.")
        hint = " Decimals are written with a point." if (before.kind, found.text) == ("number", ",") else ""
        raise ValueError(f"unexpected {found.text!r} after {before.text!r}.{hint}")

    def either(self) -> Symbol:
        result = self.both()
        while self.accept("or"):
            result = result.apply("where", 1, self.both().apply("where", 1, 0))
        return result

    def both(self) -> Symbol:
        result = self.comparison()
        while self.accept("and"):
            result = result.apply("where", self.comparison().apply("where", 1, 0), 0)
        return result

    def comparison(self) -> Symbol:
        """1 if it holds, and 0 if not. In a < t < b, both must."""
        left, holds = self.sum(), None
        while sign := self.accept(*COMPARISONS):
            right = self.sum()
            link = COMPARISONS[sign](left, right)
            left, holds = right, link if holds is None else holds * link
        return left if holds is None else holds

    def sum(self) -> Symbol:
        total = self.product()
        while sign := self.accept("+", "-"):
            total = _finite(total.apply("add" if sign == "+" else "sub", self.product()))
        return total

    def product(self) -> Symbol:
        total = self.power()
        while sign := self.accept(*_PRODUCTS):
            factor = self.power()
            if sign != "*" and factor.constant == 0:
                raise ValueError("it divides by zero.")
            total = _finite(total.apply(_PRODUCTS[sign], factor))
        return total

    def power(self) -> Symbol:
        """A signed power: -x^2 is -(x^2), and a^b^c is a^(b^c)."""
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise ValueError(f"its nesting is deeper than the limit of {MAX_NESTING}.")
        if sign := self.accept("+", "-"):
            result = self.power() if sign == "+" else -self.power()
        elif self.is_exponential():
            self.position += 2
            result = self.power().apply("exp")
        else:
            result = self.atom()
            if self.accept("^"):
                result = result ** self.power()
        self.depth -= 1
        return _finite(result)

    def is_exponential(self) -> bool:
        """e^x is exp(x). A lone e, or e^2, is more likely a parameter that was forgotten."""
        written = self.ahead(2) == ["e", "^"] and "e" not in self.names
        return written and self.tokens[self.position + 2].kind != "number"

    def atom(self) -> Symbol:
        token = self.tokens[self.position]
        if token.kind == "name":
            return self.name(token.text)
        if token.kind == "number":
            self.position += 1
            return self.builder.wrap(float(token.text))
        if bracket := self.accept(*_CLOSING):
            inside = self.either()
            self.expect(_CLOSING[bracket])
            return inside
        raise ValueError(f"expected a number or a name, found {repr(token.text) if token.text else 'the end'}.")

    def name(self, name: str) -> Symbol:
        leibniz = None if name in self.names else read_derivative(self.tokens, self.position)
        name, length = leibniz or (name, 1)
        self.position += length
        if name in self.names:
            meant = self.names[name]
            if (isinstance(meant, Symbol) or meant[0] == "x") and self.ahead(3) == ["(", "t", ")"]:
                self.position += 3
            return meant if isinstance(meant, Symbol) else self.builder.symbol(*meant)
        if name.lower() in _CONSTANTS:
            return self.builder.wrap(_CONSTANTS[name.lower()])
        if name.lower() in self.functions and self.accept("("):
            return self.call(name.lower())
        if name in FUNCTIONS:
            raise ValueError(f"{name!r} is a function: write {name}(...).")
        if self.ahead() == ["("]:
            raise ValueError(f"unknown function {name!r}.{suggest(name, sorted(FUNCTIONS))}")
        if name.endswith("'") and name.rstrip("'") in self.names:
            raise ValueError(f"{name} is not available here: only derivatives below the equations' order are.")
        hint = suggest(name, [*self.names, *self.others, "pi"]) or self.hint
        raise ValueError(f"unknown symbol {name!r}.{hint}")

    def call(self, name: str) -> Symbol:
        arguments = [self.either()]
        while self.accept(","):
            arguments.append(self.either())
        self.expect(")")
        if name in ("min", "max") and len(arguments) > 2:
            return functools.reduce(FUNCTIONS[name], arguments)
        expected = len(inspect.signature(self.functions[name]).parameters)
        if len(arguments) != expected:
            raise ValueError(f"{name} takes {expected} argument{'s' * (expected > 1)}, not {len(arguments)}.")
        return self.functions[name](*arguments)


def _finite(symbol: Symbol) -> Symbol:
    if symbol.constant is not None and not math.isfinite(symbol.constant):
        raise ValueError("a constant in it is not a finite real number (the limit is about 1e308).")
    return symbol
