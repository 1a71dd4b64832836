"""The copy of a function that is traced. Whatever it takes from a library is replaced by something that takes tracers.

Nothing that other code can see is patched.
"""

import dis
import functools
import itertools
import operator
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from filters._functions.tracing import interpolants
from filters._functions.tracing.copying import Copier, is_library_code, nested_code
from filters._functions.tracing.flattening import HELPERS, flattened
from filters._functions.tracing.recorder import CURRENT, Untraceable
from filters._functions.tracing.replacements import BUILT_IN, NUMERICAL
from filters._functions.tracing.rules import RULES
from filters._functions.tracing.tracer import Tracer, TracerArray, holds_tracer, plain, record, roomy

_NUMERICAL_PACKAGES = ("numpy", "scipy", "math")
_FOREIGN_CODE = ("ctypes", "_ctypes", "cffi", "_cffi_backend")
_HARMLESS_TO_CATCH = ("KeyError", "ImportError", "ModuleNotFoundError", "StopIteration")


class TracingCopier(Copier):
    """With `buffers`, the function's own arrays can hold tracers. With `flat`, simple branches become `where`."""

    def __init__(self, *, buffers: bool, flat: bool) -> None:
        super().__init__(share_large=False)
        self._buffers, self._flat = buffers, flat

    def _array(self, array: np.ndarray) -> Any:
        return roomy(array.copy()) if self._buffers else array.copy()

    def _code(self, function: types.FunctionType) -> types.CodeType:
        return flattened(function) if self._flat else function.__code__

    def _function(self, function: types.FunctionType) -> Any:
        return _refuse_to_catch if _catches_too_much(function.__code__) else super()._function(function)

    def _builtins(self) -> dict[str, Any]:
        replaced = {kind.__name__: self._of(kind) for kind in _BUILT_INS}
        return super()._builtins() | replaced | HELPERS | {"print": lambda *_, **__: None, "__import__": self._import}

    def _import(self, *arguments: Any, **keywords: Any) -> Any:
        module = super()._builtins()["__import__"](*arguments, **keywords)
        return self._of(module) if isinstance(module, types.ModuleType) and is_library_code(module) else module

    def _library(self, value: Any) -> Any:
        package = _package(value)
        if package in _FOREIGN_CODE:
            raise Untraceable("it calls compiled code")
        if isinstance(value, types.ModuleType):
            return _Module(self, value) if package in _NUMERICAL_PACKAGES else value
        if isinstance(value, np.vectorize):
            return np.vectorize(self._of(value.pyfunc), otypes=[object], excluded=value.excluded)
        if hasattr(value, "py_func"):  # Numba's
            return self._of(value.py_func)
        return self.stand_in(super()._library(value))

    def stand_in(self, value: Any) -> Any:
        if _is_sparse(value):
            return _Sparse(self, value)
        numerical = _package(value) in _NUMERICAL_PACKAGES and callable(value) and not isinstance(value, np.ufunc)
        if (isinstance(value, type) and issubclass(value, BaseException)) or hasattr(type(value), "__enter__"):
            return value
        return _Function(self, value) if numerical or any(value is kind for kind in _BUILT_INS) else value

    def result(self, value: Any) -> Any:
        """What a library has returned."""
        return self.stand_in(roomy(value))


_BUILT_INS = (max, min, float, int, type, isinstance, hasattr)


@functools.lru_cache(maxsize=1024)
def _catches_too_much(code: types.CodeType) -> bool:
    """Whether an `except` could catch what a tracer raises, or wait for what only a number would."""
    return any(
        (first.opname, second.opname) == ("PUSH_EXC_INFO", "POP_TOP")
        or (second.opname == "CHECK_EXC_MATCH" and first.argval not in _HARMLESS_TO_CATCH)
        for inner in nested_code(code)
        for first, second in itertools.pairwise(dis.get_instructions(inner))
    )


def _refuse_to_catch(*arguments: Any, **keywords: Any) -> None:
    CURRENT.get().refuse("it has an `except` that could catch an error of arithmetic, which a trace cannot follow")


def _package(value: Any) -> str:
    name = value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", None)
    return str(name or type(value).__module__).partition(".")[0]


def _is_sparse(value: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def _original(value: Any) -> Any:
    if type(value) in (list, tuple) and any(isinstance(part, _StandIn | list | tuple) for part in value):
        return type(value)(map(_original, value))
    return value.original if isinstance(value, _StandIn) else value


def _like(value: Any) -> Any:
    """A plain value of the type that this one stands for."""
    if isinstance(value, Tracer):
        number = np.float64(0) if value.recorder.uses_state(value.symbol) else 0.0
        return number > 0 if value.is_truth else number
    return np.empty(0) if isinstance(value, TracerArray) else value


class _StandIn:
    __array_ufunc__ = None  # so that an array leaves `array @ self` to us

    def __init__(self, copier: TracingCopier, original: Any) -> None:
        self.copier, self.original = copier, original

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__array"):
            raise AttributeError(name)
        member = getattr(self.original, name)
        return _Function(self.copier, member) if isinstance(member, types.MethodType) else self.copier.result(member)


class _Module(_StandIn):
    def __getattr__(self, name: str) -> Any:
        # np.empty would leave whatever was in memory as constants in the program.
        return self.copier._of(getattr(self.original, name.replace("empty", "zeros") if self.original is np else name))


class _Function(_StandIn):
    """Or a class. Without tracers it does what the original does, and leaves room for them in what it returns."""

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.original)

    def __or__(self, other: Any) -> Any:
        return self.original | _original(other)

    def __ror__(self, other: Any) -> Any:
        return _original(other) | self.original

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        function, arguments = self.original, _original(arguments)
        keywords = {key: _original(value) for key, value in keywords.items()}
        name, package = getattr(function, "__name__", ""), _package(function)
        if function in (isinstance, hasattr):
            return function(_like(arguments[0]), arguments[1])
        if function is type and len(arguments) == 1:
            kind = type(_like(arguments[0]))
            return self.copier._of(kind) if is_library_code(kind) else kind
        if name == "vectorize":
            return function(*arguments, **{**keywords, "otypes": [object]})
        if name == "fsum":
            arguments = (list(arguments[0]),)
        if function not in (max, min) and not holds_tracer([arguments, *keywords.values()]):
            return self._on_numbers(arguments, keywords)
        if package in ("builtins", "math") and name in BUILT_IN:
            return BUILT_IN[name](function, *arguments, **keywords)
        if package == "math" and name in RULES and name != "remainder":  # which is not NumPy's
            return record(name, *arguments)
        if package != "math" and name in NUMERICAL:
            return NUMERICAL[name](function, *arguments, **keywords)
        if type(function).__module__.startswith("scipy.interpolate"):
            return interpolants.evaluate(function, *arguments, **keywords)
        arguments = tuple(object if _is_float_type(value) else value for value in arguments)
        keywords = {key: object if _is_float_type(value) else value for key, value in keywords.items()}
        return self.copier.result(function(*arguments, **keywords))

    def _on_numbers(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        given = plain(arguments)
        result = self.original(*given, **{key: plain(value) for key, value in keywords.items()})
        for ours, theirs in zip(arguments, given, strict=True):
            if isinstance(ours, TracerArray):
                if result is theirs:  # np.asarray
                    return ours
                if result is None:  # np.fill_diagonal
                    ours[...] = theirs
        return self.copier.result(result)


def _is_float_type(value: Any) -> bool:
    return isinstance(value, type | np.dtype | str) and value in (float, np.float64, "float", "float64")


def _sparse_operators(operation: Callable[[Any, Any], Any]) -> list[Callable[..., Any]]:
    return [
        lambda self, other: self.combine(operation, self.original, _original(other)),
        lambda self, other: self.combine(operation, _original(other), self.original),
    ]


class _Sparse(_StandIn):
    def combine(self, operation: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
        if not holds_tracer([left, right]):
            return self.copier.result(operation(plain(left), plain(right)))
        other = right if left is self.original else left
        if operation is operator.mul and isinstance(other, Tracer):
            return _Multiple(self, other)
        is_matrix = sys.modules["scipy.sparse"].isspmatrix(self.original)  # whose * is @
        if operation is operator.matmul or (operation is operator.mul and is_matrix and np.ndim(other)):
            return _product(left, right) if other is right else _product(right.T, np.transpose(left)).T
        return operation(*(roomy(side.toarray() * 1.0) if side is self.original else side for side in (left, right)))

    __add__, __radd__ = _sparse_operators(operator.add)
    __sub__, __rsub__ = _sparse_operators(operator.sub)
    __mul__, __rmul__ = _sparse_operators(operator.mul)
    __matmul__, __rmatmul__ = _sparse_operators(operator.matmul)
    __truediv__ = _sparse_operators(operator.truediv)[0]
    dot = __matmul__

    def __neg__(self) -> Any:
        return self * -1

    def __getitem__(self, key: Any) -> Any:
        return self.copier.result(self.original[key])


class _Multiple:
    """A sparse matrix times a tracer, as in `D * laplacian @ x`, which would otherwise become dense."""

    __array_ufunc__ = None

    def __init__(self, matrix: _Sparse, factor: Tracer) -> None:
        self.matrix, self.factor = matrix, factor

    def __matmul__(self, x: Any) -> Any:
        return self.factor * (self.matrix @ x)

    def __mul__(self, other: Any) -> Any:
        return self.factor * (self.matrix * other) if np.ndim(other) else _Multiple(self.matrix, self.factor * other)

    dot = __matmul__


def _product(matrix: Any, x: Any) -> Any:
    entries, x = matrix.tocoo(), np.asarray(x, dtype=object)
    if len(x) != matrix.shape[1]:
        raise ValueError("the shapes of a product do not match")
    result = np.zeros((matrix.shape[0], *x.shape[1:]), dtype=object)
    for row, column, entry in zip(entries.row, entries.col, entries.data.tolist(), strict=True):
        result[row] += entry * x[column]
    return roomy(result)
