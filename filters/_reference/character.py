"""What a rough solve shows of a problem's time scales, for choosing a grid."""

from dataclasses import dataclass

import numpy as np

from filters._equations.calculus.jacobian import with_jacobian
from filters._equations.fields import CompiledField
from filters._equations.first_order import DENSE_UP_TO
from filters._problem.problem import Problem
from filters._reference.survey import is_stiff, take_survey
from filters._reference.system import System

_STEPS_PER_RADIAN = 8  # of the survey
_DECADE = 10  # the least width of the range of rates, and how far outside it a mode may lie
_UNKNOWN_WIDTH = 30  # of that range, if the survey fails


@dataclass(frozen=True)
class Character:
    slowest: float  # rate that can matter: one over the span
    fastest: float  # rate at which the solution moves for a good part of the span; a stiff mode is far faster
    modes: tuple[float, ...]  # of a linear problem: its decay rates and frequencies in that range, slowest first
    stiff: bool


def find_character(problem: Problem) -> Character:
    slowest = 1 / (problem.t_span[1] - problem.t_span[0])
    try:
        with np.errstate(all="ignore"):
            system = System(problem)
            survey = take_survey(system, system.stretches(landmarks=False))
            fastest = max(len(survey.mesh) * slowest / _STEPS_PER_RADIAN, _DECADE * slowest)
            modes = [rate for rate in _modes(system) if slowest / _DECADE < rate < _DECADE * fastest]
            return Character(slowest, fastest, tuple(modes), is_stiff(system, survey))
    except Exception:  # its reference will say why
        return Character(slowest, _UNKNOWN_WIDTH * slowest, (), stiff=False)


def _modes(system: System) -> list[float]:
    field = system.problem._field
    if not isinstance(field, CompiledField) or len(system.start) > DENSE_UP_TO:
        return []
    program, _ = with_jacobian(field.program, diagonal=False)
    random = np.random.default_rng(0)
    slopes = [
        program.evaluate(t, random.random(len(system.start)), field.params)[system.d :] for t in system.problem.t_span
    ]
    if not np.array_equal(slopes[0], slopes[1]):
        return []
    poles = np.linalg.eigvals(system.jacobian(system.span[0], system.start))
    return sorted({float(f"{rate:.6g}") for rate in np.maximum(np.abs(poles.real), np.abs(poles.imag))})
