"""Turns a Python function into a program, by calling it with stand-ins that record their arithmetic."""

import math
import operator
import types
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from filters._equations.fingerprint import global_names, is_library_code
from filters._equations.operations import FUNCTIONS
from filters._equations.program import Builder, Program, Symbol


class Untraceable(Exception):
    """Says why a function has no program."""


# By the names of NumPy's ufuncs and of `math`'s functions.
_RULES: dict[str, Callable[..., Any]] = {
    **{name: rule for name, rule in FUNCTIONS.items() if name != "heaviside"},
    **dict.fromkeys(("absolute", "fabs"), FUNCTIONS["abs"]),
    **dict.fromkeys(("power", "float_power"), operator.pow),
    **dict.fromkeys(("positive", "conjugate"), lambda x: x),
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "minimum": FUNCTIONS["min"],
    "maximum": FUNCTIONS["max"],
    "clip": lambda x, low, high: x.apply("max", low).apply("min", high),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "exp2": lambda x: 2**x,
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": lambda x: x * (math.pi / 180),
}


def _record(name: str, *values: Any) -> Any:
    """Apply a rule to tracers and plain numbers."""
    builder = next((value.symbol.builder for value in values if isinstance(value, Tracer)), None)
    if builder is None:
        return _RULES[name](*map(Builder().wrap, values)).constant
    return Tracer(_RULES[name](*(builder.wrap(_unwrapped(value)) for value in values)))


def _unwrapped(value: Any) -> Any:
    return value.symbol if isinstance(value, Tracer) else value


def _ufunc(self: Any, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **keywords: Any) -> Any:
    arrays = [np.asarray(value, dtype=object) for value in inputs]
    if method == "__call__" and ufunc.__name__ in _RULES and not keywords:
        result = np.frompyfunc(lambda *values: _record(ufunc.__name__, *values), ufunc.nin, 1)(*arrays)
    else:  # matmul and sums work on objects as they are
        result = getattr(ufunc, method)(*arrays, **keywords)
    if out is not None:
        out[0][...] = result
        return out[0]
    return result.view(TracerArray) if isinstance(result, np.ndarray) else result


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Tracer", *others: Any) -> Any:
        if others and isinstance(others[0], float | int) and others[0] == 0 and name in ("add", "multiply"):
            return self if name == "add" else 0.0  # a large matrix is mostly zeros, and each must be quick
        values = (*others, self) if reflected else (self, *others)
        on_array = others and isinstance(others[0], np.ndarray)
        return getattr(np, name)(*values) if on_array else _record(name, *values)

    return method


def _refusal(reason: str) -> Callable[..., Any]:
    def method(self: "Tracer", *others: Any) -> Any:
        raise Untraceable(reason)

    return method


class Tracer:
    """Stands for a float whose value is not known."""

    def __init__(self, symbol: Symbol) -> None:
        self.symbol = symbol

    def __getattr__(self, name: str) -> Any:
        # On a plain array of objects, np.sin calls each element's method `sin`.
        if name not in _RULES:
            raise AttributeError(name)
        return lambda *others: _record(name, self, *others)

    __array_ufunc__ = _ufunc
    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", reflected=True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", reflected=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", reflected=True)
    __pow__, __rpow__ = _operator("power"), _operator("power", reflected=True)
    __neg__, __pos__, __abs__ = _operator("negative"), _operator("positive"), _operator("absolute")
    __bool__ = __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _refusal("it branches on t or x")
    __float__ = __int__ = __index__ = _refusal("it passes t or x to code that needs a plain number")


class TracerArray(np.ndarray):
    __array_ufunc__ = _ufunc


def trace(function: Callable[..., Any], order: int, dimension: int, args: Sequence[Any]) -> Program:
    """The program of function(t, x, …, x⁽ᵒʳᵈᵉʳ⁻¹⁾, *args). The caller must check it against the function."""
    builder = Builder()
    state = [Tracer(builder.symbol("x", position)) for position in range(order * dimension)]
    arrays = np.array(state, dtype=object).reshape(order, dimension).view(TracerArray)
    try:
        result = _for_tracers(function, {})(Tracer(builder.symbol("t")), *arrays, *args)
        outputs = np.asarray(result, dtype=object).ravel()
        program = builder.finish(_unwrapped(np.asarray(output, dtype=object).item()) for output in outputs)
    except Untraceable:
        raise
    except Exception as error:
        raise Untraceable(f"it needs plain numbers: {type(error).__name__}: {error}") from error
    if len(program.outputs) != dimension:
        raise Untraceable(f"it returns {len(program.outputs)} values")
    return program


def _holding_tracers(make: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    """`np.zeros` and its kin, with room for tracers where they would hold floats."""

    def stand_in(first: Any, *arguments: Any, **keywords: Any) -> np.ndarray:
        if keywords.get("dtype") in (float, np.float64) and np.asarray(first).dtype == object:
            del keywords["dtype"]
        array = make(first, *arguments, **keywords)
        return array.astype(object, copy=False).view(TracerArray) if array.dtype in (float, object) else array

    return stand_in


def _on_tracers(function: Callable[..., float]) -> Callable[..., Any]:
    """A function of `math`, extended to tracers."""
    return lambda *values: (
        _record(function.__name__, *values) if any(isinstance(v, Tracer) for v in values) else function(*values)
    )


class _Module:
    """A module whose members are replaced as they are looked up."""

    def __init__(self, module: types.ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return _for_tracers(getattr(self._module, name), None)


_MAKERS = (np.zeros, np.ones, np.empty, np.full, np.array, np.asarray)


def _for_tracers(value: Any, copies: dict[int, Any] | None) -> Any:
    """`value`, or a stand-in that accepts tracers.

    Vector fields often fill an `np.zeros(n)` or call `math.sin`, which take floats only. So a copy of the
    function runs that sees stand-ins for these. Nothing that other code can see is patched.
    """
    if value is np or value is math:
        return _Module(value)
    if any(value is maker for maker in _MAKERS):
        return _holding_tracers(value)
    if isinstance(value, types.BuiltinFunctionType) and value.__module__ == "math" and value.__name__ in _RULES:
        return _on_tracers(value)
    if isinstance(value, types.MethodType) and copies is not None:
        return types.MethodType(_for_tracers(value.__func__, copies), value.__self__)
    if not isinstance(value, types.FunctionType) or copies is None or is_library_code(value):
        return value
    if id(value) not in copies:
        scope, cells = dict(value.__globals__), tuple(types.CellType() for _ in value.__closure__ or ())
        copy = copies[id(value)] = types.FunctionType(value.__code__, scope, None, value.__defaults__, cells)
        copy.__kwdefaults__ = value.__kwdefaults__
        scope |= {name: _for_tracers(scope[name], copies) for name in global_names(value)}
        for cell, original in zip(cells, value.__closure__ or (), strict=True):
            cell.cell_contents = _for_tracers(original.cell_contents, copies)
    return copies[id(value)]
