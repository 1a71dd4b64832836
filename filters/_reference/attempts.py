"""The ways to solve a problem twice, best first.

The check is adaptive. Its steps suit the error at their ends, and interpolation inside them is far less accurate, so
the path, which becomes the reference, takes shorter ones.
"""

import math
from dataclasses import dataclass

import numpy as np

from filters._reference.integration import Guide, integrate, step_limit, steps_in_memory
from filters._reference.path import DEGREES, Path, nodes
from filters._reference.scipy_steps import TIGHTEST_RTOL
from filters._reference.solvers import Request, Run
from filters._reference.survey import explicit_survey, is_mild, is_stiff, multistep_method, take_survey
from filters._reference.system import System
from filters._reference.tolerances import NOISE_FLOOR, purely_relative, tolerance_scales

# A small state may matter, as in kinetics, or be rounding error, which no solver can follow. So each is first held to
# its own size, down to these shares of the largest.
_FLOORS = (1e-30, 1e-12, NOISE_FLOOR)
# An attempt that follows noise may take minutes, for nothing. So while there is a higher floor to fall back on, its
# check gets this many steps, or so many times the survey's.
_TRIAL_STEPS, _TRIAL_SURVEYS = 100_000, 100
_LOOSENINGS = (30, 900)  # of the tightest tolerance, for an f with noise of its own
_TIME_NOISE = 0.01  # the rtol that can be met, over the rounding of t as a share of a step
_LOOSEST_SLACK = 1e-9  # the rtol beyond which a path gets no slack
_UNLIKE = 1.4  # the least ratio of the two solves' steps: one method on like steps would agree with its own errors
_FILL = 0.7  # of the steps that a path may take; the rest is for the windows, which round its steps down


@dataclass(frozen=True)
class Methods:
    check: str
    path: str
    share: float  # the path's steps over the check's
    atol: float  # at the tightest rtol, relative to each state's scale
    slack: float  # the path's rtol over the check's


# The interpolation error goes with the eighth power of the step, so this share gains three digits.
_EXPLICIT = Methods("DOP853", "DOP853", share=0.4, atol=1e-16, slack=1)
# Radau is of order 5 but controls an error of order 3, so it needs the slack. That control lets a stiff problem take
# steps that its cubic cannot follow. A multistep solver controls interpolation error, so its steps are a safe bound.
_STIFF = {name: Methods(name, "Radau", share=1, atol=1e-14, slack=1000) for name in ("LSODA", "BDF")}
_RADAU_ALONE = Methods("Radau", "Radau", share=0.3, atol=1e-14, slack=1000)


@dataclass(frozen=True)
class Attempt:
    methods: Methods
    rtol: float
    floor: float  # see `tolerance_scales`
    sizes: np.ndarray  # of the states, in the survey
    most_steps: int = 0  # of the check, if it has fewer than the limit
    is_relative: bool = False  # purely, for a state that sinks below its atol and then grows again


@dataclass(frozen=True)
class Pair:
    """The two solves, and how they were made."""

    check: Run
    check_request: Request
    path: Path
    request: Request
    guide: Guide
    is_coarse: bool  # its steps are longer than it would like, to keep within the limits


def plan_attempts(system: System, stretches: np.ndarray) -> list[Attempt]:
    explicit = explicit_survey(system, stretches)
    survey = explicit or take_survey(system, stretches)
    stiff = not explicit and is_stiff(system, survey)
    sizes, tightest = np.abs(survey.states).max(axis=0), TIGHTEST_RTOL
    if system.origin and system.uses_time:  # far from zero, f is asked at rounded times
        tightest = max(tightest, _TIME_NOISE * math.ulp(system.origin) * len(survey.mesh) / system.span[1])
    # A floor that no state is below repeats the attempt before it.
    floors = [_FLOORS[0], *(floor for floor in _FLOORS[1:] if sizes.min() < floor * sizes.max())]
    usual = [_STIFF[multistep_method(system)], _RADAU_ALONE] if stiff else [_EXPLICIT]
    # A decay that is followed in its own digits needs short steps anyway, so mild stiffness no longer counts.
    relative = _EXPLICIT if stiff and is_mild(system, survey) else usual[0]
    trial = min(max(_TRIAL_STEPS, _TRIAL_SURVEYS * len(survey.mesh)), step_limit(system))
    rows = [
        *((tightest, floor, trial) for floor in floors[:-1]),
        (tightest, floors[-1], 0),
        *((tightest * factor, NOISE_FLOOR, 0) for factor in _LOOSENINGS),
    ]
    attempts = [Attempt(methods, rtol, floor, sizes, steps) for rtol, floor, steps in rows for methods in usual]
    return [*attempts, Attempt(relative, tightest, _FLOORS[1], sizes, is_relative=True)]


def solve_twice(system: System, stretches: np.ndarray, attempt: Attempt) -> Pair:
    methods, rtol = attempt.methods, attempt.rtol
    atol = methods.atol * rtol / TIGHTEST_RTOL * tolerance_scales(system.start, attempt.sizes, attempt.floor)
    atol = purely_relative(system.start, atol) if attempt.is_relative else atol
    check_request = Request(methods.check, rtol, atol, most_steps=attempt.most_steps)
    check = integrate(system, stretches, check_request)

    # Where the path would not fit, it takes longer steps at a tolerance to match. The check shows what that costs.
    allowed = _FILL * min(step_limit(system), steps_in_memory(system, methods.path))
    longer = max(1, len(check.mesh) / methods.share / allowed)
    if methods.check == methods.path and 1 / _UNLIKE < longer * methods.share < _UNLIKE:
        longer = _UNLIKE / methods.share
    looser = longer ** (DEGREES[methods.path] + 1)
    path_rtol = max(rtol, min(methods.slack * rtol, _LOOSEST_SLACK))
    request = Request(methods.path, looser * path_rtol, looser * atol, dense=True)
    guide = Guide(check.mesh, longer * methods.share)
    run = integrate(system, stretches, request, guide)
    final = run.states[-1] if system.span[1] in system.actions else None
    path = Path(run.mesh, run.coefficients, nodes(methods.path), final=final)
    return Pair(check, check_request, path, request, guide, is_coarse=longer > 1)
