"""Calls a user's function with numbers."""

import numbers
import pickle
import threading
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from filters._functions.tracing.copying import Copier

_ROUNDING = 1e-12  # of the largest value: an imaginary part below this is what an FFT leaves behind
_ONE_AT_A_TIME = threading.RLock()  # for users' own functions, any two of which may share a buffer


class ComplexValues(ValueError):
    def __init__(self, t: float) -> None:
        super().__init__(
            f"f returns complex values at t = {t:g}, and the solver takes real ones. Write the real and the "
            "imaginary part as components of their own, or keep roots and powers from negative numbers."
        )


@dataclass(frozen=True, eq=False)
class Function:
    """The user's own function with its `args`, or a copy. A copy is never called itself, so it stays as it was."""

    f: Callable[..., Any]
    args: tuple[Any, ...]
    order: int
    dimension: int
    is_copy: bool = False
    places: tuple[int, ...] = ()  # of the `args` that are parameters, in the order of those

    def copy(self) -> "Function":
        """Itself, if it cannot be copied."""
        try:
            f, args = Copier(share_large=self.is_copy).copy((self.f, self.args))
        except Exception:
            return self
        return replace(self, f=f, args=args, is_copy=True)

    @property
    def params(self) -> tuple[float, ...]:
        return tuple(float(self.args[place]) for place in self.places)

    def with_params(self, params: Iterable[float]) -> "Function":
        return replace(self, args=_with_values(self.args, self.places, params))

    def caller(self) -> "Caller":
        return Caller(self.copy(), nullcontext()) if self.is_copy else Caller(self, _ONE_AT_A_TIME)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # plain pickle refuses a copy of a function, as it is not the one of that name

        return _unpickled, (cloudpickle.dumps(vars(self)),)


def _with_values(args: tuple[Any, ...], places: tuple[int, ...], values: Iterable[float]) -> tuple[Any, ...]:
    """A whole number stays an `int` if it was one."""
    changed = list(args)
    for place, value in zip(places, map(float, values), strict=True):
        if value != args[place]:
            changed[place] = int(value) if isinstance(args[place], numbers.Integral) and value.is_integer() else value
    return tuple(changed)


def _unpickled(content: bytes) -> Function:
    return Function(**pickle.loads(content))


class Caller:
    """f(t, x) for one state, its derivatives end to end. It is for one thread, since f may reuse a buffer."""

    def __init__(self, function: Function, lock: AbstractContextManager[Any]) -> None:
        self.f, self.args, self.order, self.dimension = function.f, function.args, function.order, function.dimension
        self._places, self._lock = function.places, lock

    def take(self, params: Iterable[float]) -> None:
        """These values from now on."""
        self.args = _with_values(self.args, self._places, params)

    def __call__(self, t: float, x: np.ndarray) -> np.ndarray:
        with self._lock:
            return self.checked(t, self.raw(t, x))

    def raw(self, t: float, x: np.ndarray) -> Any:
        # The function gets a copy, since it may write to its argument.
        return self.f(float(t), *np.array(x, dtype=float).reshape(self.order, -1), *self.args)

    def checked(self, t: float, result: Any) -> np.ndarray:
        try:
            values = np.array(result).ravel()
        except ValueError:  # numbers beside arrays of one number, as in [x[1], u(t)]
            values = np.concatenate([np.ravel(part) for part in result])
        if result is None or len(values) != self.dimension:
            received = "None" if result is None else len(values)
            raise ValueError(f"f: expected {self.dimension} values, one for each component of x0, received {received}.")
        if np.iscomplexobj(values):
            if (np.abs(values.imag) > _ROUNDING * np.abs(values.real).max()).any():
                raise ComplexValues(t)
            values = values.real
        return values.astype(float, copy=False)
