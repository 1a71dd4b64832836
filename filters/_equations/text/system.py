"""A system of equations as text: its variables, its order and its vector field."""

import functools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from filters._equations.programs.program import Builder, Program, Step
from filters._equations.text.expression import read_expression
from filters._equations.text.scope import Text, naming, parameter_steps, timed_scope
from filters._equations.text.tokens import Token, normal_form, read_derivative, tokenise
from filters._input.checks import finite_number
from filters._input.limits import MAX_COMPONENTS, MAX_EQUATIONS, MAX_Q

_DERIVATIVE = "the highest derivative alone, such as x', x'' or dx/dt"


@dataclass(frozen=True)
class System:
    components: tuple[str, ...]
    order: int
    program: Program


def state_names(components: Sequence[str], order: int) -> list[str]:
    """x, y, x', y', …: the arguments of the vector field."""
    return [name + "'" * j for j in range(order) for name in components]


def split_equations(equations: Any) -> tuple[str, ...]:
    """One text may hold several equations, on lines of their own or between semicolons."""
    texts = [equations] if isinstance(equations, str) else equations
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise ValueError(f'equations: expected text such as "x\' = -x", or a list of it, received {equations!r}.')
    found: list[str] = []
    for text in texts:
        first = len(found)
        for line in filter(None, map(str.strip, re.split("[\r\n;]", text))):
            if re.search("(?<![<>=!])=(?!=)", line) or len(found) == first:
                found.append(line)
            else:  # a long equation, continued
                found[-1] += f" {line}"
    if not found:
        raise ValueError("equations: expected at least one.")
    if len(found) > MAX_EQUATIONS:
        raise ValueError(f"There are {len(found):,} equations and named expressions; the limit is {MAX_EQUATIONS:,}.")
    return tuple(found)


@functools.lru_cache(maxsize=32)
def read_system(equations: tuple[str, ...], params: tuple[str, ...]) -> System:
    sides, named = _sides(equations), named_expressions(equations)
    rates = [(left, right) for left, right in sides if left.endswith("'")]
    if not rates:
        raise ValueError(f"equations: none has a derivative. The left side of one must be {_DERIVATIVE}.")
    if len(rates) > MAX_COMPONENTS:
        raise ValueError(f"There are {len(rates):,} equations; the limit is {MAX_COMPONENTS:,} components.")
    components = tuple(left.rstrip("'") for left, _ in rates)
    order, constants = _common_order([left for left, _ in rates]), parameter_steps(params)
    for name, count in Counter(left.rstrip("'") for left, _ in sides).items():
        if count > 1:
            raise ValueError(f"{name!r} has {count} equations, so it is defined twice; it needs exactly one.")
        if name in constants:
            raise ValueError(
                f"{name!r} is both a {'named expression' if name in named else 'variable'} and a parameter."
            )

    scope = timed_scope(params, state_names(components, order), named)
    outputs = [scope.read(right) for _, right in rates]
    for name in named:  # a slip in one that is not used is still a slip
        scope.value(name)
    return System(components, order, scope.builder.finish(outputs))


def named_expressions(equations: tuple[str, ...]) -> dict[str, Text]:
    """The equations that have no derivative on their left."""
    return {left: right for left, right in _sides(equations) if not left.endswith("'")}


@functools.lru_cache(maxsize=32)
def read_solution(texts: tuple[str, ...], params: tuple[str, ...], equations: tuple[str, ...]) -> Program:
    scope = timed_scope(params, (), named_expressions(equations))
    return scope.builder.finish([scope.read(Text.of("In the solution", text)) for text in texts])


def read_number(name: str, value: Any, params: Mapping[str, float]) -> float:
    """A number, or text that comes to one, such as "pi/2" or "N - 1"."""
    if not isinstance(value, str):
        return finite_number(name, value)
    with naming(f"In {name} =", value):
        constants: dict[str, Step] = {normal_form(key): ("const", number) for key, number in params.items()}
        return finite_number(name, read_expression(tokenise(value), constants, Builder()).constant)


def plain_name(text: str) -> str:
    """The name with primes for a label such as "x′", "dx/dt" or "x(0)". Other text is returned as it is."""
    try:
        return _read_left(tokenise(re.sub(r"\(\s*(0|t0)\s*\)\s*$", "", text))[:-1]) or text
    except ValueError:
        return text


def _read_left(tokens: list[Token]) -> str | None:
    if not tokens:
        return None
    if tokens[0].kind == "name" and [token.text for token in tokens[1:]] in ([], ["(", "t", ")"]):
        return tokens[0].text
    name, length = read_derivative(tokens, 0) or (None, 0)
    return name if length == len(tokens) else None


@functools.lru_cache(maxsize=4)
def _sides(equations: tuple[str, ...]) -> list[tuple[str, Text]]:
    return list(map(_split_sides, equations))


def _split_sides(text: str) -> tuple[str, Text]:
    with naming("In the equation", text):
        tokens = tokenise(text)
        equals = [i for i, token in enumerate(tokens) if token.text == "="]
        if len(equals) != 1:
            hint = " Write == to compare." if equals else ""
            raise ValueError(f"expected one '=', as in \"x' = -x\", found {len(equals)}.{hint}")
        left = _read_left(tokens[: equals[0]])
        if left is None:
            raise ValueError(f"the left side must be {_DERIVATIVE}, or a name for the expression.")
        if left.count("'") > MAX_Q:
            raise ValueError(f"its order is above the limit of {MAX_Q}.")
        return left, Text("In the equation", text, tokens[equals[0] + 1 :])


def _common_order(left_sides: list[str]) -> int:
    by_order = {left.count("'"): left for left in left_sides}
    if len(by_order) > 1:
        high, low = by_order[max(by_order)], by_order[min(by_order)]
        name, primes = high.rstrip("'"), "'" * (max(by_order) - 1)
        raise ValueError(
            f"The equations are of mixed order: {high} and {low}. Rewrite them to one order by naming a "
            f'derivative: replace "{high} = ..." with "{name}\' = v{name}" and "v{name}{primes} = ...", '
            f"and give v{name} an initial value."
        )
    return max(by_order)
