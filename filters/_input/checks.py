"""Turns arguments into plain numbers, or says which one is wrong."""

import contextlib
import math
import numbers
import reprlib
import sys
from typing import Any

import numpy as np


class NotApplicable(ValueError):
    """Each choice is valid alone, but together they have no meaning."""


def in_full(number: float, *, grouped: bool = False) -> str:
    """A number for a message. It keeps every digit that it has, since the last may be the one that makes it wrong."""
    return format(float(number), "," * grouped).removesuffix(".0")


def finite_number(name: str, value: Any) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_real and -sys.float_info.max <= value <= sys.float_info.max:
        return float(value)
    raise ValueError(f"{name}: expected a finite number, received {reprlib.repr(value)}.")


def positive_number(name: str, value: Any) -> float:
    number = finite_number(name, value)
    if number <= 0:
        raise ValueError(f"{name}: expected a positive number, received {in_full(number)}.")
    return number


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    number = finite_number(name, value)
    if not (number.is_integer() and least <= number <= most):
        bounds = f"from {least} to {most:,}" if most < math.inf else f"of at least {least}"
        raise ValueError(f"{name}: expected a whole number {bounds}, received {in_full(number, grouped=True)}.")
    return int(number)


def finite_array(name: str, value: Any) -> np.ndarray:
    """A read-only copy of `value` as floats."""
    hint = ""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if np.asarray(value).dtype.kind in "iufO" and np.isfinite(array := np.array(value, dtype=float)).all():
            array.flags.writeable = False
            return array
        if np.iscomplexobj(value):
            hint = " For complex values, make the real and the imaginary part components of their own."
    raise ValueError(f"{name}: expected finite real numbers, received {reprlib.repr(value)}.{hint}")
