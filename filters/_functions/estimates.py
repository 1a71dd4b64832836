"""Derivatives of a function that can only be called."""

import math

import numpy as np
from numpy.polynomial import chebyshev

from filters._functions.calling import Caller
from filters._input.limits import DIVERGED_ABOVE, MAX_Q

_NODES = 20
_EPSILON = float(np.finfo(float).eps)


def differences(call: Caller, t: float, x: np.ndarray, value: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """The Jacobian. `typical` is the size of each entry of x, which sets the step near zero."""
    own = math.sqrt(_EPSILON) * np.abs(x)
    steps = np.maximum(own, math.sqrt(_EPSILON) * typical / 100)
    slopes = np.transpose([_slope(call, t, x, value, i, step) for i, step in enumerate(steps)])
    # That step is too long for a component that is small by nature. One of its own size may drown in rounding, so
    # it is believed only where it shows more than that.
    if (small := np.flatnonzero((own > 0) & (steps > 1e3 * own))).size:
        rounding = 8 * _EPSILON * (np.abs(value) + np.abs(np.nan_to_num(slopes)) @ np.abs(x))
        for i in small.tolist():
            finer = _slope(call, t, x, value, i, own[i])
            slopes[:, i] = np.where(np.abs(finer - slopes[:, i]) * own[i] <= rounding, slopes[:, i], finer)
    return slopes


def _slope(call: Caller, t: float, x: np.ndarray, value: np.ndarray, i: int, step: float) -> np.ndarray:
    moved = x.copy()
    moved[i] += math.copysign(step, x[i])  # away from zero, which keeps a concentration positive
    return (call(t, moved) - value) / (moved[i] - x[i])


@np.errstate(all="ignore")
def start_derivatives(call: Caller, t0: float, x0: np.ndarray, span: float) -> np.ndarray:
    """f and its first derivatives along the solution just after t0, (MAX_Q, component); NaN where there are none.

    They are those of a polynomial that solves the ODE to rounding error, on as long a start as it can.
    """
    at_start, found = call(t0, x0), np.full((MAX_Q, call.dimension), np.nan)
    for length in span / 2.0 ** np.arange(50):
        if (series := _collocate(call, t0, x0, length)) is not None:
            found = _at_start(series, length)
            if length < span * 1e-3:
                found[_depend_on_length(found, call, t0, x0, length, span)] = np.nan
            break
    jumps = np.abs(found[0] - at_start) > 1e-6 * np.abs(series).max() if series is not None else False
    found[0] = np.where(jumps, found[0], at_start)
    return found


def _at_start(series: np.ndarray, length: float) -> np.ndarray:
    return np.array([chebyshev.chebval(-1, chebyshev.chebder(series, j, 2 / length)) for j in range(MAX_Q)])


def _depend_on_length(
    found: np.ndarray, call: Caller, t0: float, x0: np.ndarray, length: float, span: float
) -> np.ndarray:
    """On a short enough start even t^1.5 is a polynomial to rounding error, but another one on each."""
    series = _collocate(call, t0, x0, 0.7 * length)
    gap = np.abs(found - _at_start(series, 0.7 * length)) if series is not None else np.inf
    neighbours = np.sqrt(np.abs(np.roll(found, 1, axis=0))) * np.sqrt(np.abs(np.roll(found, -1, axis=0)))
    harmless = 1e-6 * np.abs(found[0]).max() / span ** np.arange(MAX_Q)[:, None]
    return np.logical_or.accumulate(gap > 0.03 * np.maximum(np.abs(found), neighbours) + harmless)


def _collocate(call: Caller, t0: float, x0: np.ndarray, length: float) -> np.ndarray | None:
    """The Chebyshev series of x⁽ᵒʳᵈᵉʳ⁾ on [t0, t0 + length], by Picard iteration; None if that is too long."""
    nodes = chebyshev.chebpts1(_NODES)
    fit = np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1))
    series: np.ndarray = np.zeros((_NODES, call.dimension))
    last_change = math.inf
    for iteration in range(40):
        integral, states = series, []
        for start in x0[::-1]:
            integral = chebyshev.chebint(integral, lbnd=-1, scl=length / 2)
            integral[0] += start
            states.append(chebyshev.chebval(nodes, integral))
        if not np.abs(states[-1]).max() < DIVERGED_ABOVE:
            return None
        try:
            points = zip(t0 + (nodes + 1) * length / 2, np.vstack(states[::-1]).T, strict=True)
            previous, series = series, fit @ [call(t, x) for t, x in points]
        except Exception:  # a trial may leave the function's domain
            return None
        change, size = np.abs(series - previous).max(), np.abs(series).max()
        if iteration and (change <= 4 * _EPSILON * size < math.inf or last_change <= change <= 1e-10 * size < math.inf):
            # The last terms are rounding noise, which differentiation would magnify.
            noise = 4 * max(change, _EPSILON * size)
            series[np.maximum.accumulate(np.abs(series[::-1]))[::-1] <= noise] = 0
            return None if series[-3:].any() else series
        last_change = change
    return None
