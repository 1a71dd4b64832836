"""Stand-ins for floats and for arrays of them."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from filters._equations.programs.program import Builder, Symbol
from filters._functions.tracing.recorder import Recorder, Untraceable
from filters._functions.tracing.rules import ON_TRUTHS_ONLY, RULES, TESTS

_NEEDS_NUMBER = "it passes t or x to code that needs a plain number"
_WITHOUT_EFFECT = ("dtype", "casting", "subok", "order")  # keywords of a ufunc, when all is double precision


def record(name: str, *values: Any) -> Any:
    """Apply a rule to tracers and plain numbers."""
    values = tuple(value.item() if isinstance(value, np.ndarray) else value for value in values)
    tracer = next((value for value in values if isinstance(value, Tracer)), None)
    builder = tracer.recorder if tracer is not None else Builder()
    if name in ON_TRUTHS_ONLY and not all(map(is_truth, values)):
        raise TypeError(f"{name} needs truth values")
    # NumPy's True + True is True, and Python's is 2. What comes from x is NumPy's.
    if name in ("add", "multiply") and all(map(is_truth, values)) and any(map(_is_numpy, values)):
        name = "logical_or" if name == "add" else "logical_and"
    result = RULES[name](*(builder.wrap(symbol_of(value)) for value in values))
    if tracer is None:
        return np.bool_(result.constant) if name in TESTS else result.constant
    return Tracer(result, is_truth=name in TESTS or (name == "where" and all(map(is_truth, values[1:]))))


def symbol_of(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.item()
    return value.symbol if isinstance(value, Tracer) else value


def is_truth(value: Any) -> bool:
    return value.is_truth if isinstance(value, Tracer) else isinstance(value, bool | np.bool_)


def _is_numpy(value: Any) -> bool:
    return value.recorder.uses_state(value.symbol) if isinstance(value, Tracer) else isinstance(value, np.generic)


def as_number(value: Any) -> Any:
    return Tracer(value.symbol) if isinstance(value, Tracer) else float(value)


def holds_tracer(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(holds_tracer, value.flat))
    return any(map(holds_tracer, value)) if isinstance(value, list | tuple) else isinstance(value, Tracer)


def roomy(value: Any) -> Any:
    """`value`, with room for tracers wherever it has an array of floats."""
    if type(value) in (list, tuple):
        return type(value)(map(roomy, value))
    if type(value) in (np.ndarray, TracerArray) and value.dtype in (float, object):
        return value.astype(object, copy=False).view(TracerArray)
    return value


def plain(value: Any) -> Any:
    """The inverse of `roomy`, for a value that holds no tracer."""
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    return np.array(value.tolist()).reshape(value.shape) if isinstance(value, TracerArray) else value


def each(function: Callable[..., Any], *values: Any) -> Any:
    """Apply a function of single values to arrays, as a ufunc would."""
    return roomy(np.frompyfunc(function, len(values), 1)(*(np.asarray(value, dtype=object) for value in values)))


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    return each(lambda *values: record("where", *values), condition, if_true, if_false)


def _ufunc(self: Any, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **keywords: Any) -> Any:
    name, wanted = ufunc.__name__, keywords.pop("where", True)
    arrays = [np.asarray(value, dtype=object) for value in inputs]
    if method == "at":
        return ufunc.at(arrays[0], plain(inputs[1]), *arrays[2:])
    if not holds_tracer(inputs):
        result = getattr(ufunc, method)(*plain(inputs), **keywords)
    elif name not in RULES:  # matmul works on objects as they are
        result = getattr(ufunc, method)(*arrays, **keywords)
    else:
        keywords = {key: value for key, value in keywords.items() if key not in _WITHOUT_EFFECT}
        if name == "add" and method in ("reduce", "accumulate"):  # these count truth values
            result = getattr(ufunc, method)(np.asarray(each(as_number, arrays[0])), **keywords)
        else:
            recording = np.frompyfunc(lambda *values: record(name, *values), ufunc.nin, 1, identity=None)
            result = getattr(recording, method)(*arrays, **keywords)
    if wanted is not True:
        if out is None or method != "__call__":
            raise TypeError(f"{name} with `where` needs `out`")
        result = where(wanted, result, out[0])
    if out is None:
        return roomy(result)
    out[0][...] = result
    return out[0]


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Tracer", *others: Any) -> Any:
        if others and type(others[0]) in (float, int) and others[0] == 0 and name in ("add", "multiply"):
            # A large matrix is mostly zeros, and each must be quick.
            return 0.0 if name == "multiply" else as_number(self)
        values = (*others, self) if reflected else (self, *others)
        if others and isinstance(others[0], np.ndarray):
            return getattr(np, name)(*values)
        return record(name, *values) if not others or isinstance(others[0], numbers.Real | np.bool_) else NotImplemented

    return method


def _operators(name: str) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return _operator(name), _operator(name, reflected=True)


class Tracer:
    """Stands for a float whose value is not known, or for the outcome of a comparison."""

    __slots__ = ("is_truth", "symbol")
    shape, ndim, size, imag = (), 0, 1, 0.0

    def __init__(self, symbol: Symbol, is_truth: bool = False) -> None:
        self.symbol, self.is_truth = symbol, is_truth

    @property
    def recorder(self) -> Recorder:
        return self.symbol.builder  # type: ignore[return-value]

    def __getattr__(self, name: str) -> Any:
        # On a plain array of objects, np.sin calls each element's method `sin`.
        if name not in RULES:
            raise AttributeError(name)
        return lambda *others: record(name, self, *others)

    __array_ufunc__ = _ufunc
    __add__, __radd__ = _operators("add")
    __sub__, __rsub__ = _operators("subtract")
    __mul__, __rmul__ = _operators("multiply")
    __truediv__, __rtruediv__ = _operators("divide")
    __floordiv__, __rfloordiv__ = _operators("floor_divide")
    __mod__, __rmod__ = _operators("remainder")
    __pow__, __rpow__ = _operators("power")
    __and__, __rand__ = _operators("bitwise_and")
    __or__, __ror__ = _operators("bitwise_or")
    __xor__, __rxor__ = _operators("bitwise_xor")
    __lt__, __gt__ = _operators("less")
    __le__, __ge__ = _operators("less_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")
    __neg__, __pos__, __abs__, __invert__ = map(_operator, ("negative", "positive", "absolute", "invert"))
    __floor__, __ceil__, __trunc__ = map(_operator, ("floor", "ceil", "trunc"))
    real = property(as_number)

    def item(self, *ignored: Any) -> "Tracer":
        return self

    copy = __copy__ = __deepcopy__ = any = all = item

    def astype(self, kind: Any) -> "Tracer":
        if np.dtype(kind) == bool:
            return self != 0
        if np.dtype(kind) == float or self.is_truth:
            return as_number(self)
        return self.trunc() if np.dtype(kind).kind == "i" else self._refuse()

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    def __round__(self, digits: int | None = None) -> "Tracer":
        return (self * 10.0 ** (digits or 0)).rint() / 10.0 ** (digits or 0)

    def __bool__(self) -> bool:
        return self.recorder.decide(self.symbol)

    def __index__(self) -> int:
        return int(bool(self)) if self.is_truth else self.recorder.whole_number(self.symbol)

    def __float__(self) -> float:
        return float(bool(self)) if self.is_truth else self._refuse()

    def __int__(self) -> int:
        return int(float(self))

    def __hash__(self) -> int:
        return hash(self.__index__())

    def _refuse(self, *ignored: Any) -> Any:
        self.recorder.refuse(_NEEDS_NUMBER)

    __complex__ = __str__ = __format__ = _refuse


numbers.Real.register(Tracer)  # for np.isscalar


class TracerArray(np.ndarray):
    """An array of objects that stands for one of floats, or of truth values."""

    __array_ufunc__ = _ufunc

    def astype(self, kind: Any, *arguments: Any, **keywords: Any) -> Any:  # type: ignore[override]
        if np.dtype(kind) == object:
            return super().astype(kind, *arguments, **keywords)
        return each(lambda value: (value if isinstance(value, Tracer) else np.float64(value)).astype(kind), self)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, Tracer) and not key.is_truth and self.ndim == 1 and not holds_tracer(self):
            places = key.recorder.over_span(key.symbol)
            if places is not None and np.isin(places, np.arange(len(self))).all():
                entry = Tracer(key.recorder.table(self).apply("take", key.symbol))
                return record("where", (key >= 0) & (key < len(self)), entry, np.nan)
        return super().__getitem__(_decided(key))

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, TracerArray) and key.shape == self.shape and np.ndim(value) == 0:
            if all(map(is_truth, key.flat)):  # x[x < 0] = 0 needs no branch
                key, value = ..., where(key, value, self)
        elif isinstance(value, np.ndarray) and value.size == 1:  # or the array itself would become the element
            value = value.item()
        super().__setitem__(_decided(key), each(as_number, value) if is_truth(value) else value)

    def _refuse(self, *ignored: Any) -> Any:
        # Compiled code would take the addresses in here for numbers, or write over them.
        tracer = next((value for value in self.flat if isinstance(value, Tracer)), None)
        raise Untraceable(_NEEDS_NUMBER) if tracer is None else tracer._refuse()

    tobytes = _refuse  # type: ignore[assignment]
    ctypes = data = property(_refuse)


def _decided(key: Any) -> Any:
    """An index without tracers. Each element of a mask is a branch."""
    if isinstance(key, tuple):
        return tuple(map(_decided, key))
    if isinstance(key, Tracer):
        return bool(key) if key.is_truth else key.__index__()
    if isinstance(key, TracerArray):
        return np.reshape([_decided(value) for value in key.flat], key.shape)
    return key
