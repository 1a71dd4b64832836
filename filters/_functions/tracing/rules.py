"""What NumPy's ufuncs and `math`'s functions do to symbols, by their names."""

import functools
import math
import operator
from collections.abc import Callable

from filters._equations.programs.operations import COMPARISONS, FUNCTIONS, quotient
from filters._equations.programs.program import Symbol

Rule = Callable[..., Symbol]


def truth(x: Symbol) -> Symbol:
    return x if x.builder.steps[x.position][0] in ("lt", "le", "eq", "isnan") else x.apply("where", 1, 0)


def _with_sign_of(size: Symbol, sign: Symbol) -> Symbol:
    return sign.apply("lt", 0).apply("where", -size, size)


def _nearest_whole(x: Symbol) -> Symbol:
    """Halves go to the even neighbour."""
    below = x.apply("floor")
    rest = x - below
    return below + rest.apply("eq", 0.5).apply("where", below.apply("mod", 2), 1 - rest.apply("le", 0.5))


def _skipping_nan(name: str) -> Rule:
    return lambda a, b: a.apply("isnan").apply("where", b, b.apply("isnan").apply("where", a, a.apply(name, b)))


def _logistic(x: Symbol) -> Symbol:
    rising = x.apply("exp")
    return x.apply("lt", 0).apply("where", rising / (1 + rising), 1 / (1 + (-x).apply("exp")))


def _log_of_sum(a: Symbol, b: Symbol) -> Symbol:
    from_a, from_b = (high + (low - high).apply("exp").apply("log1p") for high, low in ((a, b), (b, a)))
    return a.apply("lt", b).apply("where", from_b, from_a)


# These give a truth value.
TESTS: dict[str, Rule] = {
    "less": COMPARISONS["<"],
    "less_equal": COMPARISONS["<="],
    "greater": COMPARISONS[">"],
    "greater_equal": COMPARISONS[">="],
    "equal": COMPARISONS["=="],
    "not_equal": COMPARISONS["!="],
    "logical_and": lambda a, b: a.apply("where", truth(b), 0),
    "logical_or": lambda a, b: a.apply("where", 1, truth(b)),
    "logical_xor": lambda a, b: 1 - truth(a).apply("eq", truth(b)),
    "logical_not": lambda a: a.apply("where", 0, 1),
    "isnan": lambda x: x.apply("isnan"),
    "isinf": lambda x: x.apply("abs").apply("eq", math.inf),
    "isfinite": lambda x: x.apply("abs").apply("lt", math.inf),
}
ON_TRUTHS_ONLY = {"bitwise_and": "and", "bitwise_or": "or", "bitwise_xor": "xor", "invert": "not"}
TESTS |= {name: TESTS[f"logical_{word}"] for name, word in ON_TRUTHS_ONLY.items()}

RULES: dict[str, Rule] = {
    **{name: rule for name, rule in FUNCTIONS.items() if name not in ("min", "max")},
    **TESTS,
    **dict.fromkeys(("absolute", "fabs"), FUNCTIONS["abs"]),
    **dict.fromkeys(("power", "float_power"), operator.pow),
    **dict.fromkeys(("positive", "conjugate"), lambda x: x),
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "remainder": FUNCTIONS["mod"],
    "floor_divide": quotient,
    "fmod": lambda a, b: _with_sign_of(a.apply("abs").apply("mod", b.apply("abs")), a),
    "trunc": lambda x: _with_sign_of(x.apply("abs").apply("floor"), x),
    "rint": _nearest_whole,
    "copysign": lambda a, b: _with_sign_of(a.apply("abs"), b),
    "minimum": FUNCTIONS["min"],
    "maximum": FUNCTIONS["max"],
    "fmin": _skipping_nan("min"),
    "fmax": _skipping_nan("max"),
    "clip": lambda x, low, high: x.apply("max", low).apply("min", high),
    "heaviside": lambda x, at_zero: x.apply("eq", 0).apply("where", at_zero, FUNCTIONS["heaviside"](x)),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "exp2": lambda x: 2**x,
    "log": lambda x, base=None: x.apply("log") if base is None else x.apply("log") / base.apply("log"),
    "hypot": lambda *sides: functools.reduce(operator.add, (side * side for side in sides)).apply("sqrt"),
    "logaddexp": _log_of_sum,
    "expit": _logistic,
    "logit": lambda p: (p / (1 - p)).apply("log"),
}
