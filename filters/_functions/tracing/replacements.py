"""What to do, by name, in place of those library functions that would not take tracers."""

import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from filters._functions.tracing.interpolants import interp, searchsorted
from filters._functions.tracing.tracer import TracerArray, as_number, each, holds_tracer, plain, record, where

_LARGEST_SOLVE = 20  # unknowns, where the matrix depends on t or x


def _array(value: Any) -> TracerArray:
    return np.asarray(value, dtype=object).view(TracerArray)


def _single(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) else value


def _extreme(function: Callable[..., Any], *values: Any, **keywords: Any) -> Any:
    """Python's `max` or `min`, which keeps the earlier value on a tie or a NaN."""
    if keywords.get("key"):
        return function(*values, **keywords)
    candidates = list(values[0] if len(values) == 1 else values)
    if not holds_tracer(candidates):
        return function(candidates, **keywords)
    beats = "greater" if function is max else "less"
    return functools.reduce(
        lambda best, new: where(each(functools.partial(record, beats), new, best), new, best), candidates
    )


def _where(condition: Any, *choices: Any) -> Any:
    return where(condition, *choices) if choices else np.where(np.asarray(condition, dtype=bool))


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = where(condition, choice, default)
    return default


def _piecewise(x: Any, condlist: Any, funclist: Any, *arguments: Any, **keywords: Any) -> Any:
    """Later pieces win. A piece sees all of x, where NumPy gives it its own part."""
    x = _array(x)
    if np.ndim(condlist) == 0 or (x.ndim and np.ndim(condlist[0]) == 0):
        condlist = [condlist]
    pieces = [piece(x, *arguments, **keywords) if callable(piece) else piece for piece in funclist]
    return _select(condlist[::-1], pieces[: len(condlist)][::-1], *pieces[len(condlist) :])


def _nan_to_num(x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    values, largest = _array(x), sys.float_info.max
    result = where(values == math.inf, largest if posinf is None else posinf, where(np.isnan(values), nan, values))
    result = where(values == -math.inf, -largest if neginf is None else neginf, result)
    if not copy and isinstance(x, np.ndarray):
        x[...] = result
    return result


def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, **bounds: Any) -> Any:
    low, high = bounds.pop("min", a_min), bounds.pop("max", a_max)
    raised = _array(a) if low is None else np.maximum(_array(a), low, **bounds)
    return np.positive(raised, out=out) if high is None else np.minimum(_array(raised), high, out=out)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = _array(x)
    if ord is not None and not (isinstance(axis, int) or x.ndim == 1):
        raise TypeError("the norm of a matrix is not traced")
    if ord == math.inf:
        return np.max(abs(x), axis=axis, keepdims=keepdims)
    if ord in (None, 2):
        return np.sqrt(np.sum(x * x, axis=axis, keepdims=keepdims))
    return np.sum(abs(x) ** ord, axis=axis, keepdims=keepdims) ** (1 / ord)


def _eliminate(matrix: Any, right: Any) -> Any:
    """Gaussian elimination, in which rows change places by `where`."""
    size = len(matrix)
    if size > _LARGEST_SOLVE:
        raise TypeError(f"a linear system that depends on t or x is traced up to {_LARGEST_SOLVE} unknowns")
    rows = list(_array(np.column_stack([_array(matrix), _array(right)])))
    for column in range(size):
        for other in range(column + 1, size):
            swap = abs(rows[other][column]) > abs(rows[column][column])
            rows[column], rows[other] = where(swap, rows[other], rows[column]), where(swap, rows[column], rows[other])
        rows[column] = rows[column] / rows[column][column]
        rows = [row if i == column else row - rows[column] * row[column] for i, row in enumerate(rows)]
    return _array(rows)[:, size:].reshape(np.shape(right))


def _linear(function: Callable[..., Any], position: int, *arguments: Any, **keywords: Any) -> Any:
    """A function that is linear in one argument is the matrix of what it does to unit vectors."""
    before, x, after = plain(arguments[:position]), _array(arguments[position]), plain(arguments[position + 1 :])
    units = (np.eye(1, x.size, i).reshape(x.shape) for i in range(x.size))
    images = np.array([function(*before, unit, *after, **keywords) for unit in units])
    return _array(np.moveaxis(images, 0, -1) @ x.ravel())


def _solve(function: Callable[..., Any], a: Any, b: Any, **keywords: Any) -> Any:
    return _eliminate(a, b) if holds_tracer(a) else _linear(function, 1, a, b, **keywords)


def _without_function(rule: Callable[..., Any]) -> Callable[..., Any]:
    return lambda function, *arguments, **keywords: rule(*arguments, **keywords)


# Each takes the function that it replaces, and then its arguments.
BUILT_IN: dict[str, Callable[..., Any]] = {
    "max": _extreme,
    "min": _extreme,
    "float": lambda _, x: as_number(_single(x)),
    "int": lambda _, x: _single(x).astype(int),
    "fsum": lambda _, values: sum(values),
}
NUMERICAL: dict[str, Callable[..., Any]] = {
    "where": _without_function(_where),
    "select": _without_function(_select),
    "piecewise": _without_function(_piecewise),
    "nan_to_num": _without_function(_nan_to_num),
    "clip": _without_function(_clip),
    "norm": _without_function(_norm),
    "interp": _without_function(interp),
    "searchsorted": _without_function(searchsorted),
    "float64": lambda _, x: each(as_number, x),
    **dict.fromkeys(("round", "around"), lambda _, a, decimals=0: each(lambda x: round(x, decimals), a)),
    "isclose": lambda _, a, b, rtol=1e-5, atol=1e-8: abs(_array(a) - b) <= atol + rtol * abs(_array(b)),
    "sinc": lambda _, x: where(_array(x) == 0, 1.0, np.sin(np.pi * _array(x)) / (np.pi * _array(x))),
    "square": lambda _, t, duty=0.5: where(_array(t) % (2 * np.pi) < duty * 2 * np.pi, 1.0, -1.0),  # scipy.signal's
    "inv": lambda _, a: _eliminate(a, np.eye(len(a))),
    "solve": _solve,
    **dict.fromkeys(
        ("gradient", "laplace"), lambda function, *arguments, **keywords: _linear(function, 0, *arguments, **keywords)
    ),
    **dict.fromkeys(
        ("lu_solve", "cho_solve", "spsolve"),
        lambda function, *arguments, **keywords: _linear(function, 1, *arguments, **keywords),
    ),
}
