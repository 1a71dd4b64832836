"""Calls a user's function with numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np

_ROUNDING = 1e-12  # of the largest value: an imaginary part below this is what an FFT leaves behind


class ComplexValues(ValueError):
    def __init__(self, t: float) -> None:
        super().__init__(
            f"f returns complex values at t = {t:g}, and the solver takes real ones. Write the real and the "
            "imaginary part as components of their own, or keep roots and powers from negative numbers."
        )


class Caller:
    """f(t, x) for one state, its derivatives end to end. It is for one thread, since f may reuse a buffer."""

    def __init__(self, f: Callable[..., Any], args: tuple[Any, ...], order: int, dimension: int) -> None:
        self.f, self.args, self.order, self.dimension = f, args, order, dimension

    def __call__(self, t: float, x: np.ndarray) -> np.ndarray:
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
