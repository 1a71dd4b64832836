"""The operations that a program may hold: each one's value and its partial derivatives."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Operation(NamedTuple):
    value: Callable[..., Any]  # on floats and on arrays
    partials: tuple[Callable[..., Any], ...]  # one for each argument: symbols (result, *arguments) → symbol


def _erf(x: Any) -> Any:
    return np.vectorize(math.erf, otypes=[float])(x)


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
    "erf": Operation(_erf, (lambda y, a: 2 / math.sqrt(math.pi) * (-a * a).apply("exp"),)),
    "abs": Operation(np.abs, (lambda y, a: a.apply("sign"),)),
    "sign": Operation(np.sign, (lambda y, a: 0,)),
    "floor": Operation(np.floor, (lambda y, a: 0,)),
    "min": Operation(np.minimum, (lambda y, a, b: _above(b, a), lambda y, a, b: _above(a, b))),
    "max": Operation(np.maximum, (lambda y, a, b: _above(a, b), lambda y, a, b: _above(b, a))),
}


def _primitive(name: str) -> Callable[..., Any]:
    if len(OPERATIONS[name].partials) == 1:
        return lambda x: x.apply(name)
    return lambda x, y: x.apply(name, y)


# The functions that equations may call, on symbols, under every name in common use.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _primitive(name) for name in OPERATIONS.keys() - {"add", "sub", "mul", "div", "neg", "scale"}},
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
    "heaviside": lambda x: _above(x, 0),
}
