"""How far a path may be off, and whether that leaves it any use."""

import math
from dataclasses import dataclass

import numpy as np

from filters._equations.schedule.switches import cut_at
from filters._reference.attempts import Pair
from filters._reference.integration import Guide, Stuck, integrate
from filters._reference.path import Path
from filters._reference.reasons import TOO_SENSITIVE, too_long
from filters._reference.solvers import Request
from filters._reference.system import System

ROUNDING_ULPS = 1e3  # of a state: rounding alone may add up to this over a solve
_OWN_ULPS = 4  # of a state: what one step and its interpolant lose
_MARGIN = 1.25  # the check's steps seldom end just where the path's interpolation is worst
_USELESS = 0.1  # of a component's range: with such an error there is no reference
_NOISE_RANGE = 1e-11  # of the largest range: a component below it may be all error, and spoils nothing
_MOST_COMPARED, _MOST_SAMPLED, _SAMPLES_PER_STEP = 10_000_000, 1_000_000, 4  # values, for the sake of memory
_SWITCH_SAMPLES = 200  # enough to find a typical one

_RESTING_LOSSES = 100  # a state rests if a step moves it by no more than so many rounding errors and atols
_RESTING_STEP = 1e-5  # of the span; any state rests in a short enough step
_NUDGES = 16  # over the span, so that one falls into any long rest
_REGROWN = 100  # times the error that the two solves show: a nudge has grown to what both have lost
_HARMLESS = 1e-10  # of a component's range: a nudge that grows to less is not worth another attempt
_EXPLAINS = 1e-3  # of the gap between the solves. They err at every step, and the nudges are few.


@dataclass(frozen=True)
class Estimate:
    path: Path  # of x alone, in the problem's time
    method: str
    times: np.ndarray  # from `sample_times`
    values: np.ndarray  # the path there
    mesh: np.ndarray
    errors: np.ndarray  # (mesh, component)
    has_regrown: bool
    failure: str | None  # why it is of no use


def estimate_errors(system: System, stretches: np.ndarray, pair: Pair, missed: np.ndarray) -> Estimate:
    """`missed` is what the residuals come to in each component."""
    path, check = pair.path.of_first(system.d), pair.check
    times, every = sample_times(path), math.ceil(check.states.size / _MOST_COMPARED)
    compared = np.r_[0 : len(check.mesh) - 1 : every, -1]
    values, mesh = path(times), check.mesh[compared]
    ranges, ulps = np.ptp(values, axis=0), np.spacing(np.abs(values).max(axis=0))
    errors = _MARGIN * np.abs(path(mesh) - check.states[compared, : system.d])
    errors += _OWN_ULPS * ulps * (ranges > 0) + _timing_error(system, pair.path) + missed

    useless = _USELESS * np.maximum(ranges, _NOISE_RANGE * ranges.max()) + ROUNDING_ULPS * ulps
    gaps, differ = errors.max(axis=0), ~(errors <= useless).all(axis=0)
    harmless = np.minimum(_REGROWN * gaps + _HARMLESS / _USELESS * useless, useless)
    moved = np.zeros((1, system.d))
    if not differ.any() and _comes_to_rest(system, pair):
        # The check is quick, but chooses other steps when it is nudged, and may pass over a pulse. So it only suspects.
        moved = _effect_of_nudges(system, stretches, pair.path, pair.check_request, None, mesh)
    if differ.any() or (moved[-1] > harmless).any():
        moved = _effect_of_nudges(system, stretches, pair.path, pair.request, pair.guide, mesh)
    regrown = moved[-1] > harmless

    failure = None
    if differ.any():
        failure = f"Two solves differ by {gaps[differ].max():.2g}"
        if pair.is_coarse:
            failure += f", since one had to take long steps. {too_long(system)}"
        elif (moved[-1] > _EXPLAINS * gaps)[differ].any():
            failure += f": {TOO_SENSITIVE}"
        else:
            failure += ", so neither can be trusted."
    elif (lost := moved[-1] > useless).any():
        failure = f"A rounding error on the way would grow to {moved[-1, lost].max():.2g}: {TOO_SENSITIVE}"
    errors = np.maximum(errors, moved * regrown)
    path = path.of_first(system.d, system.origin)
    return Estimate(path, pair.request.method, times + system.origin, values, mesh, errors, regrown.any(), failure)


def sample_times(path: Path) -> np.ndarray:
    """The mesh, and times within its steps as far as memory allows."""
    steps = len(path.mesh) - 1
    within = min(_SAMPLES_PER_STEP, max(1, _MOST_SAMPLED // (steps * path.coefficients.shape[1])))
    return np.interp(np.arange(steps * within + 1) / within, np.arange(steps + 1), path.mesh)


def _timing_error(system: System, path: Path) -> np.ndarray:
    """What it does to x that a switch is placed to a rounding error only, which both solves have in common."""
    smooth = system.stretches(landmarks=False)
    sides = np.c_[smooth[:-1, 2], smooth[1:, 1]][np.diff(smooth[:, 1]) > 0]  # an event's time is exact
    sides = sides[:: (len(sides) + 1) // _SWITCH_SAMPLES + 1]
    errors = [
        np.abs(system.f(after, y) - system.f(before, y))[: system.d] * (after - before)
        for (before, after), y in zip(sides, path(sides[:, 0]), strict=True)
    ]
    return np.nan_to_num(np.max([np.zeros(system.d), *errors], axis=0), posinf=0)


def _comes_to_rest(system: System, pair: Pair) -> bool:
    """Two solves agree if both lose a deviation there that should grow back, as when the rest turns unstable."""
    states, (t0, t1) = pair.check.states, system.span
    losses = np.spacing(np.abs(states[1:])) + pair.check_request.atol
    rests = np.abs(np.diff(states, axis=0)) <= _RESTING_LOSSES * losses
    had_moved = np.logical_or.accumulate(~rests)
    return bool((rests & had_moved)[np.diff(pair.check.mesh) > _RESTING_STEP * (t1 - t0)].any())


def _effect_of_nudges(
    system: System, stretches: np.ndarray, path: Path, request: Request, guide: Guide | None, times: np.ndarray
) -> np.ndarray:
    """(time, component): the most that a nudged solve has parted from the path by then.

    Each nudge is what a solver may lose, and goes back the way that the state came.
    """
    back, came_from = np.zeros(len(system.start)), system.start

    def nudge(_t: float, y: np.ndarray) -> np.ndarray:
        nonlocal back, came_from
        loss = _OWN_ULPS * (np.spacing(np.abs(y)) + request.atol)
        back, came_from = np.where(np.abs(y - came_from) > ROUNDING_ULPS * loss, np.sign(came_from - y), back), y
        return y + back * loss * ~system.resting

    stretches = cut_at(stretches, np.linspace(*system.span, _NUDGES + 1)[1:-1])
    try:
        mesh, states, _ = integrate(system, stretches, request._replace(dense=False), guide, nudge)
    except Stuck as stuck:
        mesh, states = stuck.mesh, stuck.states
    moved = np.maximum.accumulate(np.abs(path(mesh) - states)[:, : system.d])
    return moved[np.minimum(mesh.searchsorted(times), len(mesh) - 1)]
