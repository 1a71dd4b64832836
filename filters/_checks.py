"""Turns arguments into plain numbers, or says which one is wrong."""

import math
import numbers
import reprlib
from typing import Any

import numpy as np


class NotApplicable(ValueError):
    """Each choice is valid alone, but together they have no meaning."""


def finite_number(name: str, value: Any) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and abs(value) < 1.79e308:
        return float(value)
    raise ValueError(f"{name}: expected a finite number, received {reprlib.repr(value)}.")


def positive_number(name: str, value: Any) -> float:
    number = finite_number(name, value)
    if number <= 0:
        raise ValueError(f"{name}: expected a positive number, received {number:g}.")
    return number


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    number = finite_number(name, value)
    if not (number.is_integer() and least <= number <= most):
        bounds = f"from {least} to {most:,}" if most < math.inf else f"of at least {least}"
        raise ValueError(f"{name}: expected a whole number {bounds}, received {number:g}.")
    return int(number)


def finite_array(name: str, value: Any) -> np.ndarray:
    """A read-only copy of `value` as floats."""
    try:
        array = np.asarray(value)
        array = array.astype(float) if array.dtype.kind in "iufO" else None
    except (TypeError, ValueError, OverflowError):
        array = None
    if array is None or not np.isfinite(array).all():
        raise ValueError(f"{name}: expected finite real numbers, received {reprlib.repr(value)}.")
    array.flags.writeable = False
    return array
