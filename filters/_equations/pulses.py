"""The times at which a program has a smooth pulse or a steep rise, whatever x does.

No switch announces these, and a step that is longer than a pulse sees nothing of it. So each term that has t in it is
sampled. At a spacing near the pulse's width, its fourth differences stand out from those just before it. A pulse that
begins at t0 or at a switch has no such calm before it, and is sought at delays that grow geometrically from there.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from filters._equations.program import Builder, Program, Symbol, operands
from filters._equations.switches import SWITCHES, VALUES_AT_ONCE, find_switches, stretches, variables_of

POINTS = 2**17
_SPACINGS = 2 ** np.arange(11)  # in points; a pulse that is too wide for the last is wider than a step
_PEAK = 8  # spacings on either side, in which a peak is the highest
_CALMS = ((10, 11, 12), (14, 15, 16))  # spacings before it; the pulse ahead in a train may lie on one of them
_MARGIN = 20 * _SPACINGS[-1]  # points beyond each end of the span, for a pulse that lies near it
_CONTRAST = 100
_LEAST_HEIGHT = 1e-6  # of the term's largest value; less may be rounding error
_TAME = (*SWITCHES, "add", "sub", "neg", "where", "take", "sin", "cos")  # these pulse only where an operand does
_TERMS_AT_ONCE = 16
_ANY_X = 0.618  # within the domain of most functions, and the root of few
_DELAYS = 2 ** (np.arange(-60, 1) / 2)  # in longest steps
_LEFT_OVER = 0.05  # a term is done with its onset if it moves by less than this share in the second half of that step


@functools.lru_cache(maxsize=32)
def find_pulses(program: Program, params: tuple[float, ...], t_span: tuple[float, float]) -> np.ndarray:
    """One time within each pulse or rise, in order."""
    terms, (t0, t1) = terms_in_time(program), t_span
    if not terms.outputs:
        return np.empty(0)
    used = {step[1] for step in terms.steps if step[0] == "param"}  # a change of another needs no new samples
    peaks = _peaks_by_spacing(terms, tuple(value if i in used else 0.0 for i, value in enumerate(params)), t_span)
    switches = find_switches(program, params, t_span)
    ends = np.r_[t0, switches[:, 0], t1]

    # A wider spacing shows a pulse again, but places it less well. It shows a switch too.
    known = np.union1d(ends, _onsets(terms, params, stretches(switches, t_span)))
    for times, reach in zip(peaks, 2.5 * _SPACINGS * (t1 - t0) / POINTS, strict=True):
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
        varies = [bool(variables[operand]) for operand in operands(step)]
        is_multiple = (step[0] == "mul" and not all(varies)) or (step[0] == "div" and not varies[1])
        if variables[i] == {"t"} and varies and step[0] not in _TAME and not is_multiple:
            terms.append(Symbol(builder, i))
        elif step[0] == "div" and variables[step[2]] == {"t"}:
            terms.append(1 / Symbol(builder, step[2]))
    return builder.finish({term.position: term for term in terms}.values())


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
    rounding = 64 * math.ulp(max(abs(t0), abs(t1))) * POINTS / (t1 - t0)  # of t, in points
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
