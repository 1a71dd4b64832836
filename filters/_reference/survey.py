"""A quick solve, which shows the size of the solution and whether it is stiff."""

import numpy as np

from filters._equations.first_order import DENSE_UP_TO
from filters._reference.integration import Limit, Stuck, integrate, steps_in_memory
from filters._reference.reasons import why_stuck
from filters._reference.solvers import Request, Run
from filters._reference.system import NoReference, System
from filters._reference.tolerances import NOISE_FLOOR, purely_relative, tolerance_scales

_RTOL, _ATOL = 1e-9, 1e-11
_KINETIC_ATOL = 1e-25  # with the other, a tiny concentration may turn negative, and a sound problem seem to blow up
_SIZE_FROM_ZERO = 1e-3  # a low guess at it: this share of the first slope times the span, or else of 1

_RATE_SAMPLES = 16  # times at which the fastest mode is measured
_LEAST_STIFFNESS = 500  # rate times span; an explicit solver takes that many steps in no time
_MILD_STIFFNESS = 30_000  # up to this, a large system is solved sooner by DOP853 than with sparse Jacobians
_STABLE_STEP = 2  # rate times step: DOP853 is stable up to 6, and the reference takes shorter steps than its check
_POWER_ITERATIONS = 6  # enough for a factor of 2
_DIFFERENCE = 1e-8  # of the state: the root of the rounding error


def multistep_method(system: System) -> str:
    """LSODA is fast and finds out about stiffness by itself, but takes dense Jacobians only."""
    return "LSODA" if len(system.start) <= DENSE_UP_TO else "BDF"


def take_survey(system: System, stretches: np.ndarray) -> Run:
    """By the first of these solvers that reaches the end."""
    scales, multistep, failures = _first_scales(system, stretches), multistep_method(system), list[Stuck]()
    for method, atol in (
        (multistep, _ATOL * scales),
        ("Radau", _KINETIC_ATOL * scales),
        ("Radau", _ATOL * scales),
        (multistep, purely_relative(system.start, _ATOL * scales)),
    ):
        try:
            return integrate(system, stretches, Request(method, _RTOL, atol))
        except Stuck as stuck:
            failures.append(stuck)
            if stuck.limit is Limit.MEMORY:
                break
    raise NoReference(why_stuck(system, failures))


def explicit_survey(system: System, stretches: np.ndarray) -> Run | None:
    """For a large system that can do without Jacobians, which may cost far more than the solve."""
    if len(system.start) <= DENSE_UP_TO:
        return None
    (t0, t1), scales = system.span, _first_scales(system, stretches)
    if _fastest_rate(system, stretches[0, 1], system.start) * (t1 - t0) > _MILD_STIFFNESS:
        return None
    try:
        survey = integrate(system, stretches, Request("DOP853", _RTOL, _ATOL * scales, most_steps=_MILD_STIFFNESS))
    except Stuck as stuck:
        t, y = stuck.mesh[-1], stuck.states[-1]
        if stuck.limit is Limit.MEMORY and _fastest_rate(system, t, y) * (t - stuck.mesh[-2]) < _STABLE_STEP:
            raise NoReference(why_stuck(system, [stuck])) from None  # stiffness did not make the steps short
        return None
    return survey if is_mild(system, survey) or not is_stiff(system, survey) else None


def is_stiff(system: System, survey: Run) -> bool:
    """Whether following the fastest mode takes more steps than following the solution does."""
    return _stiffness(system, survey) > max(_LEAST_STIFFNESS, len(survey.mesh))


def is_mild(system: System, survey: Run) -> bool:
    """Whether DOP853 can afford to follow the fastest mode."""
    return _stiffness(system, survey) <= min(_MILD_STIFFNESS, _STABLE_STEP * steps_in_memory(system, "DOP853"))


def _first_scales(system: System, stretches: np.ndarray) -> np.ndarray:
    (t0, t1), slope = system.span, system.f(stretches[0, 1], system.start)
    system.raise_failure()
    if not np.isfinite(slope).all():
        raise NoReference(f"The equations have no finite value at or just after the start, t = {system.origin + t0:g}.")
    size = np.abs(system.start).max() or _SIZE_FROM_ZERO * (np.abs(slope).max() * (t1 - t0) or 1)
    return tolerance_scales(system.start, np.full(len(slope), size), NOISE_FLOOR)


def _stiffness(system: System, survey: Run) -> float:
    """The mean rate of the fastest mode, times the span."""
    t0, t1 = system.span
    points = np.maximum(survey.mesh.searchsorted(np.linspace(t0, t1, _RATE_SAMPLES + 2)[1:-1]) - 1, 1)
    return float((t1 - t0) * np.mean([_fastest_rate(system, survey.mesh[i], survey.states[i]) for i in points]))


def _fastest_rate(system: System, t: float, y: np.ndarray) -> float:
    """The size of the Jacobian's largest eigenvalue, roughly, by power iteration."""
    value, nudge, rates = system.f(t, y), _DIFFERENCE * (np.linalg.norm(y) or 1), []
    direction = np.cos(np.arange(len(y)) ** 2 + 0.5)  # has a part of every mode
    for _ in range(_POWER_ITERATIONS):
        direction = (system.f(t, y + nudge * direction / np.linalg.norm(direction)) - value) / nudge
        rates.append(np.linalg.norm(direction))
        if not 0 < rates[-1] < np.inf:
            return 0.0
    return float(np.sqrt(rates[-1] * rates[-2]))
