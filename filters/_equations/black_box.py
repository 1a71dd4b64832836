"""A vector field that can only be called. The same kernels run it, calling back into Python."""

import ctypes
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from filters._equations.fields import KernelField, jacobian_slot
from filters._kernels.packing import WIDTH
from filters._limits import DIVERGED_ABOVE, MAX_Q

_NODES = 20
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class BlackBoxField:
    """Offers what `CompiledField` does, with estimated derivatives."""

    f: Callable[..., Any]
    args: tuple[Any, ...]
    order: int
    dimension: int
    fingerprint: str
    typical: float = 1.0  # the size of x, which sets the step of finite differences near zero
    _estimates: dict[Any, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def __call__(self, t: float, x: np.ndarray) -> np.ndarray:
        # The function gets a copy, since it may write to its argument, and gives one, since it may reuse a buffer.
        result = np.array(self.f(t, *np.array(x, dtype=float).reshape(self.order, -1), *self.args)).ravel()
        if np.iscomplexobj(result):  # as from a negative float to a fractional power
            result = np.where(result.imag == 0, result.real, np.nan)
        if len(result) != self.dimension:
            raise ValueError(f"f: expected {self.dimension} values, one for each component, received {len(result)}.")
        return result.astype(float, copy=False)

    def function(self) -> Callable[[float, np.ndarray], np.ndarray]:
        return self

    def jacobian(self) -> Callable[[float, np.ndarray], Any]:
        from scipy.sparse import coo_array

        return lambda t, x: coo_array(self._differences(t, x, self(t, x)))

    def _differences(self, t: float, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        # Stepping away from zero keeps a concentration positive.
        moved = x + np.copysign(math.sqrt(_EPSILON) * np.maximum(np.abs(x), self.typical / 100), x)
        positions = np.arange(len(x))
        columns = [self(t, np.where(positions == i, moved, x)) - value for i in positions]
        return np.transpose(columns) / (moved - x)

    def for_kernel(self, method: str, block: int, cells: int) -> KernelField:
        from filters._equations.native import FIELD_ARGUMENTS

        d, size = self.dimension, self.dimension * (1 if method == "ek0" else 1 + self.order * block)
        rows, columns = np.indices((d, self.order * d) if method != "ek0" else (0, 0))
        wanted = (columns % d == rows) | (method == "ek1")
        slots = jacobian_slot(rows[wanted], columns[wanted], self.order, d, block)
        failures: dict[int, BaseException] = {}

        def call(t: float, x_address: int, _params: int, out_address: int, pack: int) -> None:
            x, out = _lanes_at(x_address, self.order * d), _lanes_at(out_address, size)
            out[:d] = np.nan  # which ends a cell that is skipped
            for lane in np.flatnonzero(np.abs(x).max(axis=0)[: cells - pack * WIDTH] <= DIVERGED_ABOVE).tolist():
                if not all(isinstance(failure, Exception) for failure in failures.values()):
                    return  # interrupted
                try:
                    with np.errstate(all="ignore"):
                        value = self(t, x[:, lane])
                        if method != "ek0":
                            out[slots, lane] = self._differences(t, x[:, lane], value)[wanted]
                    out[:d, lane] = value
                except OverflowError:  # math.exp's way of diverging
                    pass
                except BaseException as error:  # an exception cannot pass through the kernel
                    failures.setdefault(pack * WIDTH + lane, error)

        callback = ctypes.CFUNCTYPE(None, *FIELD_ARGUMENTS)(call)
        address = ctypes.cast(callback, ctypes.c_void_p).value or 0
        return KernelField(address, size, np.empty(0), callback, failures)

    def derivatives(self, t0: float, x0: np.ndarray, q: int, span: float) -> np.ndarray:
        """Those of a polynomial that solves the ODE to rounding error, on as long a start as it can."""
        with np.errstate(all="ignore"):
            known = np.vstack([x0, self(t0, x0)])
            if q == self.order:
                return known
            key = (t0, x0.tobytes(), span)
            if key not in self._estimates:
                self._estimates[key] = self._higher_derivatives(t0, x0, span)
        return np.vstack([known, self._estimates[key][: q - self.order]])

    def _higher_derivatives(self, t0: float, x0: np.ndarray, span: float) -> np.ndarray:
        for length in span / 2.0 ** np.arange(50):
            series = self._collocate(t0, x0, length)
            if series is not None:
                slopes = (chebyshev.chebder(series, j, 2 / length) for j in range(1, MAX_Q))
                return np.array([chebyshev.chebval(-1, slope) for slope in slopes])
        return np.full((MAX_Q, self.dimension), np.nan)

    def _collocate(self, t0: float, x0: np.ndarray, length: float) -> np.ndarray | None:
        """The Chebyshev series of x⁽ᵒʳᵈᵉʳ⁾ on [t0, t0 + length], by Picard iteration; None if that is too long."""
        nodes = chebyshev.chebpts1(_NODES)
        fit = np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1))
        series: np.ndarray = np.zeros((_NODES, self.dimension))
        last_change = math.inf
        for iteration in range(40):
            integral, states = series, []
            for start in x0[::-1]:
                integral = chebyshev.chebint(integral, lbnd=-1, scl=length / 2)
                integral[0] += start
                states.append(chebyshev.chebval(nodes, integral))
            try:
                points = zip(t0 + (nodes + 1) * length / 2, np.vstack(states[::-1]).T, strict=True)
                previous, series = series, fit @ [self(t, x) for t, x in points]
            except Exception:  # a trial may leave the function's domain
                return None
            change, size = np.abs(series - previous).max(), np.abs(series).max()
            if not size < DIVERGED_ABOVE:
                return None
            if iteration and (change <= 4 * _EPSILON * size or last_change <= change <= 1e-10 * size):
                # The last terms are rounding noise, which differentiation would magnify.
                noise = 4 * max(change, _EPSILON * size)
                series[np.maximum.accumulate(np.abs(series[::-1]))[::-1] <= noise] = 0
                return None if series[-3:].any() else series
            last_change = change
        return None


def _lanes_at(address: int, count: int) -> np.ndarray:
    return np.asarray((ctypes.c_double * WIDTH * count).from_address(address))
