"""The operations that a program may hold: each one's value and its partial derivatives."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_ERF_SLOPE = 2 / math.sqrt(math.pi)
_FACTORIALS = [float(math.factorial(n)) for n in range(171)]  # the next is above the largest double


class Operation(NamedTuple):
    value: Callable[..., Any]  # on floats and on arrays
    partials: tuple[Callable[..., Any], ...]  # one for each argument: symbols (result, *arguments) → symbol


def _truth(test: Callable[..., Any]) -> Operation:
    """1 where a comparison holds, and 0 elsewhere."""
    return Operation(lambda a, b: 1.0 * test(a, b), (flat, flat))


def flat(*symbols: Any) -> int:
    return 0


def _search(table: tuple[float, ...], x: Any) -> Any:
    return np.where(np.isnan(x), 0.0, np.searchsorted(table, x, side="right"))


def _take(table: tuple[float, ...], index: Any) -> Any:
    return np.take(table, np.nan_to_num(np.clip(index, 0, len(table) - 1)).astype(int))


def quotient(a: Any, b: Any) -> Any:
    """Python's a // b, which goes with its remainder: 1 // 0.1 is 9, though 1 / 0.1 rounds to 10."""
    return ((a - a.apply("mod", b)) / b + 0.5).apply("floor")


def _scaled(factor: Any, x: Any) -> Any:
    return np.where(factor == 0, 0.0, factor * x)


def _above(a: Any, b: Any) -> Any:
    return (1 + (a - b).apply("sign")) / 2


OPERATIONS: dict[str, Operation] = {
    "add": Operation(np.add, (lambda y, a, b: 1, lambda y, a, b: 1)),
    "sub": Operation(np.subtract, (lambda y, a, b: 1, lambda y, a, b: -1)),
    "mul": Operation(np.multiply, (lambda y, a, b: b, lambda y, a, b: a)),
    "div": Operation(np.divide, (lambda y, a, b: 1 / b, lambda y, a, b: -y / b)),
    "neg": Operation(np.negative, (lambda y, a: -1,)),
    # A product in which a zero factor beats an infinite one, as in the slope 0·x⁻¹ of x⁰ at 0.
    "scale": Operation(_scaled, (lambda y, a, b: b, lambda y, a, b: a)),
    "pow": Operation(
        np.power,
        (lambda y, a, b: b.apply("scale", a ** (b - 1)), lambda y, a, b: y.apply("scale", a.apply("log"))),
    ),
    "sqrt": Operation(np.sqrt, (lambda y, a: 0.5 / y,)),
    "cbrt": Operation(np.cbrt, (lambda y, a: 1 / (3 * y * y),)),
    "exp": Operation(np.exp, (lambda y, a: y,)),
    "expm1": Operation(np.expm1, (lambda y, a: a.apply("exp"),)),
    "log": Operation(np.log, (lambda y, a: 1 / a,)),
    "log1p": Operation(np.log1p, (lambda y, a: 1 / (1 + a),)),
    "sin": Operation(np.sin, (lambda y, a: a.apply("cos"),)),
    "cos": Operation(np.cos, (lambda y, a: -a.apply("sin"),)),
    "tan": Operation(np.tan, (lambda y, a: 1 + y * y,)),
    "asin": Operation(np.arcsin, (lambda y, a: (1 - a * a) ** -0.5,)),
    "acos": Operation(np.arccos, (lambda y, a: -((1 - a * a) ** -0.5),)),
    "atan": Operation(np.arctan, (lambda y, a: 1 / (1 + a * a),)),
    "atan2": Operation(np.arctan2, (lambda y, a, b: b / (a * a + b * b), lambda y, a, b: -a / (a * a + b * b))),
    "sinh": Operation(np.sinh, (lambda y, a: a.apply("cosh"),)),
    "cosh": Operation(np.cosh, (lambda y, a: a.apply("sinh"),)),
    "tanh": Operation(np.tanh, (lambda y, a: 1 - y * y,)),
    "asinh": Operation(np.arcsinh, (lambda y, a: (a * a + 1) ** -0.5,)),
    "acosh": Operation(np.arccosh, (lambda y, a: (a * a - 1) ** -0.5,)),
    "atanh": Operation(np.arctanh, (lambda y, a: 1 / (1 - a * a),)),
    "erf": Operation(np.vectorize(math.erf, otypes=[float]), (lambda y, a: _ERF_SLOPE * (-a * a).apply("exp"),)),
    "erfc": Operation(np.vectorize(math.erfc, otypes=[float]), (lambda y, a: -_ERF_SLOPE * (-a * a).apply("exp"),)),
    "abs": Operation(np.abs, (lambda y, a: a.apply("sign"),)),
    "sign": Operation(np.sign, (flat,)),
    "floor": Operation(np.floor, (flat,)),
    "min": Operation(np.minimum, (lambda y, a, b: _above(b, a), lambda y, a, b: _above(a, b))),
    "max": Operation(np.maximum, (lambda y, a, b: _above(a, b), lambda y, a, b: _above(b, a))),
    "mod": Operation(np.mod, (lambda y, a, b: 1, lambda y, a, b: -quotient(a, b))),
    "lt": _truth(np.less),
    "le": _truth(np.less_equal),
    "eq": _truth(np.equal),
    "isnan": Operation(lambda a: 1.0 * np.isnan(a), (flat,)),
    # Derivatives are chosen as values are, never multiplied by 0 or 1: the branch not taken may be NaN.
    "where": Operation(lambda c, a, b: np.where(c != 0, a, b), (flat, flat, flat)),
    # The first argument of these is a table. `search` counts its entries up to x; `take` stops at its ends.
    "search": Operation(_search, (flat, flat)),
    "take": Operation(_take, (flat, flat)),
}
ON_TABLES = ("search", "take")
_WITHOUT_A_NAME = {"add", "sub", "mul", "div", "neg", "scale", "lt", "le", "eq", "isnan", "where", *ON_TABLES}

# On symbols, by their sign in an equation.
COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": lambda a, b: a.apply("lt", b),
    "<=": lambda a, b: a.apply("le", b),
    ">": lambda a, b: b.apply("lt", a),
    ">=": lambda a, b: b.apply("le", a),
    "==": lambda a, b: a.apply("eq", b),
    "!=": lambda a, b: 1 - a.apply("eq", b),
}


def _factorial(n: Any) -> Any:
    """NaN unless n is a whole number that the table has."""
    nearest = n.apply("floor").apply("max", 0).apply("min", len(_FACTORIALS) - 1)
    known = n.builder.table(_FACTORIALS).apply("take", nearest) if nearest.constant is None else None
    return n.apply("eq", nearest).apply("where", known or _FACTORIALS[int(nearest.constant)], math.nan)


def _primitive(name: str) -> Callable[..., Any]:
    if len(OPERATIONS[name].partials) == 1:
        return lambda x: x.apply(name)
    return lambda x, y: x.apply(name, y)


# The functions that equations may call, on symbols, under every name in common use.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _primitive(name) for name in OPERATIONS.keys() - _WITHOUT_A_NAME},
    **{f"arc{name[1:]}": _primitive(name) for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")},
    "pow": lambda x, y: x**y,
    "ln": _primitive("log"),
    "sgn": _primitive("sign"),
    "log10": lambda x: x.apply("log") / math.log(10),
    "log2": lambda x: x.apply("log") / math.log(2),
    "sec": lambda x: 1 / x.apply("cos"),
    "csc": lambda x: 1 / x.apply("sin"),
    "cot": lambda x: 1 / x.apply("tan"),
    "sech": lambda x: 1 / x.apply("cosh"),
    "coth": lambda x: 1 / x.apply("tanh"),
    "ceil": lambda x: -(-x).apply("floor"),
    "hypot": lambda x, y: (x * x + y * y).apply("sqrt"),
    "factorial": _factorial,
    "heaviside": lambda x: _above(x, 0),
    "where": lambda condition, a, b: condition.apply("where", a, b),
}
