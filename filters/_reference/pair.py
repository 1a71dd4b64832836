"""Solves a problem twice, with the methods and tolerances that a quick survey shows it to need."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from filters._equations.first_order import DENSE_UP_TO
from filters._reference.integration import Path, Stuck, integrate
from filters._reference.solvers import Request, Run
from filters._reference.system import System

_EPSILON = float(np.finfo(float).eps)
_TIGHTEST = 100 * _EPSILON  # the solvers accept no smaller rtol
Result = TypeVar("Result")


class NoReference(Exception):
    """Its message is for the user."""


@dataclass(frozen=True)
class Pair:
    """The two solves."""

    check: Run
    path: Path
    request: Request  # that of the path
    check_request: Request


def solve_twice(system: System, parts: np.ndarray, deep: bool) -> Pair:
    """A `deep` solve follows every component in its own digits, however small it gets."""
    multistep, survey = _multistep(system), take_survey(system, parts, deep)
    # Far from zero, f is asked at rounded times, which is noise that no solver can follow.
    noise = (
        math.ulp(system.origin) * len(survey.mesh) / system.span[1] / 100 if system.origin and system.uses_time else 0
    )
    sizes = np.abs(survey.states).max(axis=0)
    # A small component may matter, as in kinetics, or be rounding error, which no solver can follow.
    tightest = max(_TIGHTEST, noise)
    tolerances = [(tightest, 1e-12), *((tightest * 30**k, 1e-4) for k in range(0 if deep else 3))]
    if is_stiff(system, survey):
        # Radau's own control lets a stiff problem take steps that its cubic interpolant cannot follow. A multistep
        # solver's control is one of interpolation error, so its steps are a safe bound.
        ways = [(first, "Radau", 1e-14, 1000, share) for first, share in ((multistep, 1.0), ("Radau", 0.3))]
    else:
        ways = [("DOP853", "DOP853", 1e-16, 1, 0.4)]

    def attempts() -> Iterable[Callable[[], Pair]]:
        for rtol, floor in tolerances:
            for first, second, least, slack, share in ways:
                atol = least * rtol / _TIGHTEST * tolerance_scales(system.start, sizes, floor)
                atol = _deepened(system, atol) if deep else atol
                check, request = (
                    Request(first, rtol, atol),
                    Request(second, max(rtol, min(slack * rtol, 1e-9)), atol, dense=True),
                )
                yield partial(_pair, system, parts, check, request, share)

    return _first_that_works(attempts())


def _pair(system: System, parts: np.ndarray, first: Request, second: Request, share: float) -> Pair:
    check = integrate(system, parts, first)
    return Pair(check, Path.through(integrate(system, parts, second, check.mesh, share), second.method), second, first)


def take_survey(system: System, parts: np.ndarray, deep: bool = False) -> Run:
    t0, t1 = system.span
    slope = system.f(parts[0, 1], system.start)
    system.raise_failure()
    if not np.isfinite(slope).all():
        raise NoReference(f"The equations have no finite value at or just after the start, t = {system.origin + t0:g}.")
    size = np.abs(system.start).max() or np.abs(slope).max() * (t1 - t0) / 1000 or 1e-3
    scales = tolerance_scales(system.start, np.full(len(slope), size), 1e-4)
    # With too loose a tolerance a tiny concentration turns negative, and a sound problem seems to blow up.
    requests = [Request(_multistep(system), 1e-9, 1e-11 * scales), Request("Radau", 1e-9, 1e-25 * scales)]
    requests.append(Request("Radau", 1e-9, 1e-11 * scales))
    if deep:
        requests = [Request(_multistep(system), 1e-9, _deepened(system, 1e-11 * scales))]
    return _first_that_works(partial(integrate, system, parts, request) for request in requests)


def _multistep(system: System) -> str:
    """LSODA is fast and finds out about stiffness by itself, but takes dense Jacobians only."""
    return "LSODA" if len(system.start) <= DENSE_UP_TO else "BDF"


def _deepened(system: System, atol: np.ndarray) -> np.ndarray:
    """A component that starts at zero has no digits of its own to begin with."""
    return np.where(system.start != 0, 1e-300, atol * 1e-30)


def _first_that_works(attempts: Iterable[Callable[[], Result]]) -> Result:
    """If none does, the one that came furthest says why."""
    failures = []
    for attempt in attempts:
        try:
            return attempt()
        except Stuck as stuck:
            failures.append(stuck)
    raise max(failures, key=lambda stuck: stuck.mesh[-1])


def tolerance_scales(start: np.ndarray, sizes: np.ndarray, floor: float) -> np.ndarray:
    """What each absolute tolerance is relative to: the state's size, or less if it grows from a small seed."""
    sizes = np.maximum(sizes, floor * sizes.max() or 1e-100)
    return np.where(np.abs(start) > 1e-13 * sizes, np.minimum(sizes, 100 * np.abs(start)), sizes)


def is_stiff(system: System, survey: Run) -> bool:
    """Whether following the fastest mode takes many more steps than following the solution does."""
    t0, t1 = system.span
    points = np.maximum(survey.mesh.searchsorted(np.linspace(t0, t1, 18)[1:-1]) - 1, 1)
    fast_steps = (t1 - t0) * np.mean([_fastest_rate(system, survey.mesh[i], survey.states[i]) for i in points])
    return bool(fast_steps > max(500, len(survey.mesh)))


def _fastest_rate(system: System, t: float, y: np.ndarray) -> float:
    """The size of the Jacobian's largest eigenvalue, roughly, by power iteration."""
    value, nudge, rates = system.f(t, y), 1e-8 * (np.linalg.norm(y) or 1), []
    direction = np.cos(np.arange(len(y)) ** 2 + 0.5)
    for _ in range(6):
        direction = (system.f(t, y + nudge * direction / np.linalg.norm(direction)) - value) / nudge
        rates.append(np.linalg.norm(direction))
        if not 0 < rates[-1] < np.inf:
            return 0.0
    return float(np.sqrt(rates[-1] * rates[-2]))
