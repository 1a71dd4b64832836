"""Bounds on an operation, given bounds on its arguments. They hold for the values as doubles round them.

Each bound is a pair of arrays. Both are NaN where all values are, and one is where some are.
"""

import math
from typing import Any

import numpy as np

from filters._equations.programs.operations import ON_TABLES, OPERATIONS

Bounds = tuple[Any, Any]
_EVEN = ("abs", "cosh")


def bounds_of(name: str, *arguments: Bounds) -> Bounds:
    low, high = _from_ends(name, *arguments)
    a, partly = arguments[0], np.isnan(low) != np.isnan(high)
    for ends in arguments[name in ON_TABLES :]:
        partly = partly | (np.isnan(ends[0]) != np.isnan(ends[1]))
    if name in ("lt", "le", "eq", "isnan"):
        return _widened((low, high), partly, 0, 1)
    if name in ("asin", "acos", "atanh"):  # both ends may be outside the domain, and the middle inside
        partly = partly | (np.isnan(low) & _holds_zero(a))
    return (low, high) if name == "where" else _widened((low, high), partly, -np.inf, np.nan)


def _from_ends(name: str, *arguments: Bounds) -> Bounds:
    value, a, b = OPERATIONS[name].value, arguments[0], arguments[-1]
    if name in _EVEN:
        return value(np.maximum(np.maximum(a[0], -a[1]), 0)), value(np.maximum(-a[0], a[1]))
    if name == "where":
        certain, never = (a[0] > 0) | (a[1] < 0), (a[0] == 0) & (a[1] == 0)
        either = np.fmin(arguments[1][0], b[0]), np.maximum(arguments[1][1], b[1])
        low, high = (np.where(certain, arguments[1][i], np.where(never, b[i], either[i])) for i in (0, 1))
        return low, high
    if name == "take":
        return _widened(_at_corners(value, (a[0],), b), b[0] != b[1], min(a[0]), max(a[0]))
    corners = _at_corners(value, *((a,) if len(arguments) == 1 else ((a[0],) if name == "search" else a, b)))
    if name in ("sin", "cos"):
        peak = math.pi / 2 if name == "sin" else 0
        low, high = (_passes(a, peak + shift, 2 * math.pi) for shift in (math.pi, 0))
        return np.where(low, -1, corners[0]), np.where(high, 1, corners[1])
    if name == "tan":
        return _widened(corners, _passes(a, math.pi / 2, math.pi))
    if name == "div":
        return _widened(corners, _holds_zero(b), high=np.where(_holds_zero(a), np.nan, np.inf))
    if name == "atan2":
        return _widened(corners, _holds_zero(a) & (b[0] <= 0), -math.pi, math.pi)
    if name == "pow":
        is_whole = (b[0] == b[1]) & (b[0] == np.floor(b[0]))
        negative = (a[0] < 0) | ((a[0] == 0) & np.signbit(a[0]) & (b[0] < 0))  # a power of −0 may be −∞
        return _widened(corners, negative & ((a[1] >= 0) | (b[0] != b[1])), high=np.where(is_whole, np.inf, np.nan))
    if name == "mod":
        first, last = _at_corners(np.floor_divide, a, b)
        high = np.where(_holds_zero(b), np.nan, np.maximum(b[1], 0))
        return _widened(corners, (first != last) | np.isinf(first) | _holds_zero(b), np.minimum(b[0], 0), high)
    if name == "eq":
        return _widened(corners, (a[0] <= b[1]) & (b[0] <= a[1]) & ((a[0] != a[1]) | (b[0] != b[1])), 0, 1)
    return corners  # it is monotonic in each argument


def pieces_of(name: str, *arguments: Bounds) -> Bounds:
    """The first and the last smooth piece of a switch that its arguments may lie in."""
    a, b = arguments[0], arguments[-1]
    if name in ("floor", "search", "isnan"):
        return bounds_of(name, *arguments)
    if name == "mod":
        return _at_corners(np.floor_divide, a, b)
    if name in ("sign", "abs", "where"):
        b = (0, 0)
    return np.sign(a[0] - b[1]), np.sign(a[1] - b[0])


def _at_corners(value: Any, a: Any, b: Any = None) -> Bounds:
    corners = [value(u) for u in a] if b is None else [value(u, v) for u in a for v in b]
    stacked = np.array(np.broadcast_arrays(*corners))
    return np.fmin.reduce(stacked), stacked.max(axis=0)


def _widened(bounds: Bounds, where: Any, low: Any = -np.inf, high: Any = np.inf) -> Bounds:
    return np.where(where, low, bounds[0]), np.where(where, high, bounds[1])


def _holds_zero(a: Bounds) -> Any:
    return (a[0] <= 0) & (a[1] >= 0)


def _passes(a: Bounds, point: float, period: float) -> Any:
    return (np.floor((a[0] - point) / period) != np.floor((a[1] - point) / period)) | ~(a[1] - a[0] < period)
