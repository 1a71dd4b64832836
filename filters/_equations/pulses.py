"""The times at which a program has a smooth pulse or a steep rise, whatever x does.

No switch announces these, and a step that is longer than a pulse sees nothing of it. So each term in t alone is
sampled. At a spacing near the pulse's width, its fourth differences stand out from those just before it.
"""

import functools
import math

import numpy as np

from filters._equations.program import Program, operands
from filters._equations.switches import SWITCHES, VALUES_AT_ONCE, find_switches, variables_of

POINTS = 2**17
_SPACINGS = 2 ** np.arange(11)  # in points; a pulse that is too wide for the last is wider than a step
_PEAK = 8  # spacings on either side, in which a peak is the highest
_CALMS = ((10, 11, 12), (14, 15, 16))  # spacings before it; the pulse ahead in a train may lie on one of them
_MARGIN = 20 * _SPACINGS[-1]  # points beyond each end of the span, for a pulse that lies near it
_CONTRAST = 100
_LEAST_HEIGHT = 1e-6  # of the term's largest value; less may be rounding error
_TAME = (*SWITCHES, "add", "sub", "neg", "where", "take", "sin", "cos")  # these pulse only where an operand does
_TERMS_AT_ONCE = 16


@functools.lru_cache(maxsize=32)
def find_pulses(program: Program, params: tuple[float, ...], t_span: tuple[float, float]) -> np.ndarray:
    """One time within each pulse or rise, in order."""
    terms, (t0, t1) = _terms_in_time(program), t_span
    if not terms.outputs:
        return np.empty(0)
    used = {step[1] for step in terms.steps if step[0] == "param"}  # a change of another needs no new samples
    peaks = _peaks_by_spacing(terms, tuple(value if i in used else 0.0 for i, value in enumerate(params)), t_span)

    # A wider spacing shows a pulse again, but places it less well. It shows a switch too.
    known = ends = np.r_[t0, find_switches(program, params, t_span)[:, 0], t1]
    for times, reach in zip(peaks, 2.5 * _SPACINGS * (t1 - t0) / POINTS, strict=True):
        is_new = known.searchsorted(times - reach) == known.searchsorted(times + reach)
        new = times[is_new & (t0 < times) & (times < t1)]
        known = np.union1d(known, new[np.diff(new, prepend=-np.inf) > reach])
    return np.setdiff1d(known, ends)


def _terms_in_time(program: Program) -> Program:
    """The program whose outputs are those steps of this one that depend on t alone, and might make a pulse."""
    variables, positions = variables_of(program), []
    for i, step in enumerate(program.steps):
        varies = [bool(variables[operand]) for operand in operands(step)]
        is_multiple = (step[0] == "mul" and not all(varies)) or (step[0] == "div" and not varies[1])
        if variables[i] == {"t"} and varies and step[0] not in _TAME and not is_multiple:
            positions.append(i)
    return program.part(positions)


@functools.lru_cache(maxsize=32)
@np.errstate(all="ignore")
def _peaks_by_spacing(terms: Program, params: tuple[float, ...], t_span: tuple[float, float]) -> list[np.ndarray]:
    (t0, t1), found = t_span, [list[np.ndarray]() for _ in _SPACINGS]
    times = t0 + (t1 - t0) / POINTS * np.arange(-_MARGIN, POINTS + _MARGIN + 1)
    rounding = 64 * math.ulp(max(abs(t0), abs(t1))) * POINTS / (t1 - t0)  # of t, in points
    for first in range(0, len(terms.outputs), _TERMS_AT_ONCE):
        some = terms.part(terms.outputs[first : first + _TERMS_AT_ONCE])
        parts = np.array_split(times, math.ceil(len(times) * len(some.steps) / VALUES_AT_ONCE))
        for values in np.hstack([some.evaluate(part, (), params) for part in parts]):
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
