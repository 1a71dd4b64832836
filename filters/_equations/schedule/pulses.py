"""The times at which a program has a smooth pulse or a steep rise, whatever x does.

No switch announces these, and a step that is longer than a pulse sees nothing of it. So each term that has t in it is
sampled. At a spacing near the pulse's width, its fourth differences stand out from those just before it. A pulse that
begins at t0 or at a switch has no such calm before it, and is sought at delays that grow geometrically from there.

A switch that mixes t and x, as in max(0, x·(sin t − 0.95)), makes a pulse of any term in t that goes up and down. While
it is off, f shows nothing of that term. So steps end where such terms turn, which is when the switch is nearest to on.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from filters._equations.programs.program import Builder, Program, Step, Symbol, operands
from filters._equations.schedule.switches import SWITCHES, VALUES_AT_ONCE, find_switches, stretches, variables_of

POINTS = 2**17
_SPACINGS = 2 ** np.arange(11)  # in points; a pulse that is too wide for the last is wider than a step
_PEAK = 8  # spacings on either side, in which a peak is the highest
_CALMS = ((10, 11, 12), (14, 15, 16))  # spacings before it; the pulse ahead in a train may lie on one of them
_MARGIN = 20 * _SPACINGS[-1]  # points beyond each end of the span, for a pulse that lies near it
_CONTRAST = 100
_LEAST_HEIGHT = 1e-6  # of the term's largest value; less may be rounding error
_TAME = (*SWITCHES, "where", "take", "sin", "cos")  # these pulse only where an operand does
_TERMS_AT_ONCE = 16
_ROUNDING_ULPS = 64  # what a term may lose in a few operations
_ANY_X = 0.618  # within the domain of most functions, and the root of few
_DELAYS = 2 ** (np.arange(-60, 1) / 2)  # in longest steps
_LEFT_OVER = 0.05  # a term is done with its onset if it moves by less than this share in the second half of that step


@functools.lru_cache(maxsize=32)
def find_pulses(program: Program, params: tuple[float, ...], t_span: tuple[float, float]) -> np.ndarray:
    """One time within each pulse or rise, in order."""
    terms, switching, (t0, t1) = terms_in_time(program), terms_of_mixed_switches(program), t_span
    if not terms.outputs and not switching.outputs:
        return np.empty(0)
    peaks = [_turns(switching, _those_used(switching, params), t_span)] if switching.outputs else [np.empty(0)]
    peaks += _peaks_by_spacing(terms, _those_used(terms, params), t_span) if terms.outputs else []
    switches = find_switches(program, params, t_span)
    ends = np.r_[t0, switches[:, 0], t1]

    # A wider spacing shows a pulse again, but places it less well. It shows a switch too.
    known = np.union1d(ends, _onsets(terms, params, stretches(switches, t_span)))
    for times, reach in zip(peaks, 2.5 * np.r_[1, _SPACINGS] * (t1 - t0) / POINTS, strict=False):
        is_new = known.searchsorted(times - reach) == known.searchsorted(times + reach)
        new = times[is_new & (t0 < times) & (times < t1)]
        known = np.union1d(known, new[np.diff(new, prepend=-np.inf) > reach])
    return np.setdiff1d(known, ends)


def terms_in_time(program: Program) -> Program:
    """The program whose outputs are those factors of this one that might make a pulse, with x held still."""
    if ("t",) not in program.steps:
        return program.part([])
    builder, terms = Builder(), []
    builder.copy(program, lambda _: builder.wrap(_ANY_X))
    program = Program(tuple(builder.steps), ())
    variables = variables_of(program)
    for i, step in enumerate(program.steps):
        if variables[i] == {"t"} and step[0] not in _TAME and not _is_linear(step, variables):
            terms.append(Symbol(builder, i))
        elif step[0] == "div" and variables[step[2]] == {"t"}:
            terms.append(1 / Symbol(builder, step[2]))
    return builder.finish({term.position: term for term in terms}.values())


def terms_of_mixed_switches(program: Program) -> Program:
    """The program whose outputs are what switches in both t and x depend on in time, with x held still.

    Those are the difference of a switch's two sides, and each term in t alone that enters it.
    """
    variables, builder = variables_of(program), Builder(program.steps)
    mixed = [i for i, step in enumerate(program.steps) if step[0] in SWITCHES and variables[i] == {"t", "x"}]
    terms, entering = list[Symbol](), set(mixed)
    for i in mixed:
        sides = [Symbol(builder, side) for side in operands(program.steps[i]) if program.steps[side][0] != "table"]
        terms.append(sides[0] - sides[1] if len(sides) == 2 else sides[0])
    for i in reversed(range(max(mixed, default=-1) + 1)):
        if i in entering and variables[i] == {"t"}:
            terms.append(Symbol(builder, i))
        elif i in entering:
            entering.update(operands(program.steps[i]))
    still = Builder()
    held = still.finish(still.copy(builder.finish(terms), lambda _: still.wrap(_ANY_X)) if terms else [])
    turning = [term for term in dict.fromkeys(held.outputs) if _may_turn(held.part([term]))]
    return held.part(turning)


def _may_turn(term: Program) -> bool:
    """Whether it is more than a straight line in t."""
    variables = variables_of(term)
    return any(variables[i] and not _is_linear(step, variables) for i, step in enumerate(term.steps))


def _is_linear(step: Step, variables: list[set[str]]) -> bool:
    varies = [bool(variables[operand]) for operand in operands(step)]
    is_multiple = (step[0] == "mul" and not all(varies)) or (step[0] == "div" and not varies[1])
    return is_multiple or step[0] in ("t", "add", "sub", "neg")


def _those_used(terms: Program, params: tuple[float, ...]) -> tuple[float, ...]:
    """A change of another parameter needs no new samples."""
    used = {step[1] for step in terms.steps if step[0] == "param"}
    return tuple(value if i in used else 0.0 for i, value in enumerate(params))


@functools.lru_cache(maxsize=32)
@np.errstate(all="ignore")
def _turns(terms: Program, params: tuple[float, ...], t_span: tuple[float, float]) -> np.ndarray:
    """The times of their peaks and troughs."""
    times, turns = np.linspace(*t_span, POINTS + 1), []
    for values in _sampled(terms, params, times):
        rises = np.diff(values)
        moving = np.flatnonzero(np.abs(rises) > _ROUNDING_ULPS * np.spacing(np.abs(values[1:])))
        turned = np.flatnonzero(np.diff(rises[moving] > 0))
        turns.append((times[moving[turned] + 1] + times[moving[turned + 1]]) / 2)
    return np.unique(np.concatenate(turns))


def _sampled(terms: Program, params: tuple[float, ...], times: np.ndarray) -> Iterator[np.ndarray]:
    """Each term at the times, in bounded memory."""
    for first in range(0, len(terms.outputs), _TERMS_AT_ONCE):
        some = terms.part(terms.outputs[first : first + _TERMS_AT_ONCE])
        parts = np.array_split(times, math.ceil(times.size * len(some.steps) / VALUES_AT_ONCE))
        yield from np.concatenate([some.evaluate(part, (), params) for part in parts], axis=1)


@np.errstate(all="ignore")
def _onsets(terms: Program, params: tuple[float, ...], smooth: np.ndarray) -> np.ndarray:
    """Where a term is halfway through a change that it makes early in the first step of a stretch."""
    (_, firsts, lasts), onsets = smooth.T[..., None], []
    longest = np.minimum((lasts - firsts) / 2.8, (lasts[-1] - firsts[0]) / 17)
    all_times = firsts + np.maximum(longest * _DELAYS, np.minimum(1e4 * np.spacing(np.abs(firsts)), longest))
    for times in np.array_split(all_times, math.ceil(all_times.size / POINTS)):
        halfway = np.zeros(times.shape, dtype=bool)
        for values in _sampled(terms, params, times):
            moved = np.abs(values - values[:, :1])
            most, least = moved.max(axis=1), _LEAST_HEIGHT * np.abs(values).max(axis=1)
            is_done = (most > least) & (np.ptp(values[:, -3:], axis=1) < _LEFT_OVER * most)
            halfway[is_done, (moved[is_done] >= most[is_done, None] / 2).argmax(axis=1)] = True
        onsets.append(times[halfway])
    return np.concatenate(onsets)


@functools.lru_cache(maxsize=32)
@np.errstate(all="ignore")
def _peaks_by_spacing(terms: Program, params: tuple[float, ...], t_span: tuple[float, float]) -> list[np.ndarray]:
    (t0, t1), found = t_span, [list[np.ndarray]() for _ in _SPACINGS]
    times = t0 + (t1 - t0) / POINTS * np.arange(-_MARGIN, POINTS + _MARGIN + 1)
    rounding = _ROUNDING_ULPS * math.ulp(max(abs(t0), abs(t1))) * POINTS / (t1 - t0)  # of t, in points
    for values in _sampled(terms, params, times):
        inside = np.where(np.isfinite(values), values, 0)[_MARGIN:-_MARGIN]
        least = _LEAST_HEIGHT * np.abs(inside).max() + rounding * np.abs(np.diff(inside)).max()
        for peaks, spacing in zip(found, _SPACINGS, strict=True):
            peaks.append(times[_sudden_peaks(values[::spacing], least) * spacing])
    return [np.unique(np.concatenate(peaks)) for peaks in found]


def _sudden_peaks(values: np.ndarray, least: float) -> np.ndarray:
    """The positions at which the fourth difference peaks, after a calm."""
    bend, earliest = np.abs(np.diff(values, 4)), np.max(_CALMS)
    peaks = earliest + np.flatnonzero(bend[earliest:-_PEAK] > least)
    for near in range(1, _PEAK + 1):
        peaks = peaks[(bend[peaks] > bend[peaks - near]) & (bend[peaks] >= bend[peaks + near])]
    before = bend[peaks[:, None, None] - _CALMS].max(axis=2).min(axis=1)
    return peaks[before * _CONTRAST < bend[peaks]] + 2
