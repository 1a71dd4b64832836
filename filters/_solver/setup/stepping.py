"""How steps are chosen: equal ones of at most h, or adaptive ones for a tolerance."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from filters._input.checks import finite_array, in_full, positive_number, whole_number
from filters._input.limits import LEAST_RTOL, MAX_STEPS
from filters._problem.arguments import by_state_name
from filters._problem.problem import Problem
from filters._solver.setup.options import Options

DEFAULT_MAX_STEPS = 200_000
_ATOL_SHARE = 1e-3  # of rtol times a size


class Tolerance(NamedTuple):
    rtol: float
    atol: np.ndarray  # (component,); NaN where it is left to the default
    max_steps: int


Steps = float | Tolerance


def checked_steps(problem: Problem, h: Any, rtol: Any, atol: Any, max_steps: Any) -> Steps:
    if (h is None) == (rtol is None):
        found = "neither" if h is None else "both"
        raise ValueError(f"h: give either h, for equal steps, or rtol, for adaptive ones; received {found}.")
    if rtol is None:
        if extra := [name for name, value in (("atol", atol), ("max_steps", max_steps)) if value is not None]:
            raise ValueError(f"{extra[0]}: it goes with rtol. With h, all steps are equal.")
        return positive_number("h", h)
    rtol = checked_rtol(rtol)
    absolute = per_component("atol", atol, problem)
    return Tolerance(rtol, absolute, checked_max_steps(DEFAULT_MAX_STEPS if max_steps is None else max_steps))


def checked_rtol(value: Any) -> float:
    rtol = positive_number("rtol", value)
    if rtol < LEAST_RTOL:
        raise ValueError(
            f"rtol: {in_full(rtol)} is below what rounding allows in double precision; the least is {LEAST_RTOL:g}."
        )
    return rtol


def checked_max_steps(value: Any) -> int:
    return whole_number("max_steps", value, 1, MAX_STEPS)


def first_tolerances(
    problem: Problem, derivatives: np.ndarray, steps: Steps, options: Options
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The atol at the start (cell, component), the share of the largest |x| that it keeps up with, and first steps."""
    (cells, _, d), (t0, t1) = derivatives.shape, problem.t_span
    rtol, given = (steps.rtol, steps.atol) if isinstance(steps, Tolerance) else (1.0, np.full(d, np.nan))
    atol, first_steps, componentwise = np.zeros((cells, d)), np.zeros(cells), options.componentwise
    if componentwise or isinstance(steps, Tolerance):
        from filters._kernels.control.first_step import choose_first  # imports Numba

        choose_first(derivatives, problem.order, componentwise, t1 - t0, rtol, _ATOL_SHARE, given, atol, first_steps)
    return atol, np.isnan(given) * (_ATOL_SHARE * rtol * componentwise), first_steps


def default_atol_ratios(problem: Problem, ranges: np.ndarray | None = None) -> np.ndarray:
    """atol / rtol. Given the components' ranges, it is about what componentwise calibration comes to."""
    largest = np.abs(problem._start).max(axis=1)
    sizes = np.zeros(problem.dimension) if ranges is None else np.fmax(np.abs(problem._start[0]), ranges)
    return _ATOL_SHARE * np.where(sizes > 0, sizes, largest[0] or largest.max() or 1)


def per_component(name: str, given: Any, problem: Problem) -> np.ndarray:
    """An absolute tolerance, with NaN for the default. A table may leave some components to that."""
    d = problem.dimension
    if given is None:
        return np.full(d, np.nan)
    if isinstance(given, Mapping):
        table = by_state_name(name, given, problem.components, 1)
        values = per_component(name, [table.get(component, 1) for component in problem.components], problem)
        return np.where([component in table for component in problem.components], values, np.nan)
    values = finite_array(name, given)
    if values.shape not in ((), (d,)):
        raise ValueError(f"{name}: expected one number, or {d}, one for each component; received {values.size}.")
    if (values <= 0).any():
        raise ValueError(
            f"{name}: expected positive numbers, received {values.min():g}. It bounds the error where x is 0."
        )
    return np.full(d, values)


def checked_times(times: Any, t_span: tuple[float, float], *, ordered: bool) -> np.ndarray:
    wanted, (t0, t1) = finite_array("times", times), t_span
    if ordered and (wanted.ndim != 1 or not wanted.size):
        raise ValueError(f"times: expected a list of at least one time, received shape {wanted.shape}.")
    if ordered and (back := (wanted[1:] < wanted[:-1]).nonzero()[0]).size:
        earlier, later = map(in_full, wanted[back[0] : back[0] + 2])
        raise ValueError(f"times: they are out of order, with {later} after {earlier}.")
    slack = 4 * math.ulp(max(abs(t0), abs(t1)))
    for time in (wanted[0], wanted[-1]) if ordered else (wanted.min(initial=t0), wanted.max(initial=t1)):
        if not t0 - slack <= time <= t1 + slack:
            raise ValueError(f"times: {float(time)!r} is outside the span [{in_full(t0)}, {in_full(t1)}].")
    return wanted
