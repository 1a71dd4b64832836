"""The reference solution of a problem: computed once, and as accurate between its steps as on them.

A quick survey finds the solution's size and whether it is stiff. Then the problem is solved twice. The first solve is
adaptive, at the tightest tolerance. Its steps suit the error at their ends, and interpolation inside them is far less
accurate, so the second solve, which is the reference, takes shorter ones. The difference of the two is the error
estimate. Wherever the second does not satisfy the ODE, all is done again with short steps there.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from filters._equations.switches import TooManySwitches, cut_at
from filters._problem.problem import Problem
from filters._reference.integration import Path, Stuck, integrate
from filters._reference.pair import NoReference, Pair, solve_twice, tolerance_scales
from filters._reference.reasons import why_stuck
from filters._reference.residuals import missed_places, refined
from filters._reference.scaling import floored_units, ranges_of, scaled_units
from filters._reference.solvers import Run
from filters._reference.system import System

_EPSILON = float(np.finfo(float).eps)
_USELESS = 0.1  # solves that differ by this share of a component's range give no reference
_ROUNDS = 5
_SENSITIVE = "the solution is too sensitive to be followed this far in double precision. Shorten t_span."


class Unsure(NoReference):
    """There are two solves, but they cannot be trusted."""


@dataclass(frozen=True)
class Reference:
    ranges: np.ndarray  # of each component; 0 for one that stands still
    units: np.ndarray  # of each one's scaled error: see `scaling`
    method: str = "none"
    error: float = np.nan  # an estimate of the largest absolute error
    scaled_error: float = np.nan
    scale: float = np.nan  # the largest |x|
    failure: str | None = None  # why there is no reference
    evaluate: Callable[[np.ndarray], np.ndarray] | None = field(default=None, repr=False)
    _grids: dict[int, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_grids": {}}

    @property
    def largest_range(self) -> float:
        """Or the largest |x|, if nothing moves."""
        return float(self.ranges.max() or self.units.max())

    def with_floor(self) -> "Reference":
        """For the scaled error of format 2."""
        return replace(self, units=floored_units(self.ranges, self.scale))

    def on_grid(self, t_span: tuple[float, float], n_steps: int) -> np.ndarray:
        """At equal steps. The last two grids are kept, since a study's batches come in their order."""
        values = self._grids.get(n_steps)
        if values is None:
            values = self._grids[n_steps] = self.at(np.linspace(*t_span, n_steps + 1))
            for old in list(self._grids)[:-2]:
                self._grids.pop(old, None)
        return values

    def at(self, times: np.ndarray) -> np.ndarray:
        """(time, component); NaN if there is no reference."""
        times = np.asarray(times, dtype=float)
        return self.evaluate(times) if self.evaluate else np.full((len(times), len(self.ranges)), np.nan)


def compute_reference(problem: Problem) -> Reference:
    """Depends on the problem alone, never on a grid, and does not raise."""
    try:
        with np.errstate(all="ignore"):
            return _best_reference(System(problem))
    except (NoReference, TooManySwitches) as error:
        reason = str(error)
    except Exception as error:
        reason = f"The problem's code raised {type(error).__name__}: {error}"
    return Reference(*np.full((2, problem.dimension), np.nan), failure=reason)


def _best_reference(system: System) -> Reference:
    """A component that sinks below the absolute tolerance and then grows again needs a second, deeper try."""
    try:
        return _reference(system, deep=False)
    except (Stuck, Unsure) as first:
        try:
            return _reference(system, deep=True)
        except (Stuck, Unsure) as second:
            failure = second if isinstance(first, Stuck) and isinstance(second, Unsure) else first
    raise NoReference(why_stuck(system, failure)) if isinstance(failure, Stuck) else failure


def _reference(system: System, deep: bool) -> Reference:
    problem, d = system.problem, system.d
    parts = smooth = system.smooth_stretches()
    for round_ in range(_ROUNDS):
        pair = solve_twice(system, parts, deep)
        sizes = tolerance_scales(system.start, np.abs(pair.check.states).max(axis=0), 1e-4)
        missed = missed_places(system, pair.path, sizes, 3e4 * _EPSILON + 300 * pair.request.rtol)
        places = np.concatenate([missed[:, :2], _missed_by_the_check(pair, sizes)])
        if not len(places):
            break
        parts = refined(system, parts, places[places[:, 0].argsort()], round_)

    path, mesh = pair.path.of_first(d), pair.check.mesh
    # The check's steps end anywhere within the path's, and seldom just where its interpolation is worst.
    values, gaps = path(_sample_times(path)), 1.25 * np.abs(path(mesh) - pair.check.states[:, :d])
    own_ranges, magnitudes = np.ptp(values, axis=0), np.abs(values).max(axis=0)
    errors = (
        gaps
        + 4 * np.spacing(magnitudes) * (own_ranges > 0)
        + _timing_error(system, smooth, pair.path)
        + missed[:, 2].sum()
    )
    useless = _USELESS * np.maximum(own_ranges, 1e-11 * own_ranges.max()) + 1e3 * np.spacing(magnitudes)
    regrown = _regrowth(system, parts, pair)
    if problem._solution is not None:
        return _closed_form(problem, path.of_first(d, system.origin), np.maximum(errors.max(axis=0), regrown))
    if not (errors <= useless).all():
        raise Unsure(_why_they_differ(system, parts, pair, errors.max()))
    if not (regrown <= (useless if deep else 100 * errors.max(axis=0) + 1e-9 * useless)).all():
        raise Unsure(f"A rounding error on the way would grow to {regrown.max():.2g}: {_SENSITIVE}")
    errors[-1] = np.maximum(errors[-1], regrown * (regrown > 100 * errors.max(axis=0)))
    return _summed_up(pair.request.method, path.of_first(d, system.origin), values, mesh, errors)


def _regrowth(system: System, parts: np.ndarray, pair: Pair) -> np.ndarray:
    """For each component, what comes of a deviation that both solves have lost, as at a rest that turns unstable."""
    states, (t0, t1) = pair.check.states, system.span
    still = np.abs(np.diff(states, axis=0)) <= 100 * (np.spacing(np.abs(states[1:])) + pair.check_request.atol)
    had_moved = np.logical_or.accumulate(~still)
    if not (still & had_moved & (np.diff(pair.check.mesh) > 1e-5 * (t1 - t0))[:, None]).any():
        return np.zeros(system.d)
    try:
        kicked = integrate(system, cut_at(parts, np.linspace(t0, t1, 17)[1:-1]), pair.check_request, kicked=True)
    except Stuck as stuck:
        kicked = Run(stuck.mesh, stuck.states, np.empty(0))
    return np.abs(pair.path(kicked.mesh) - kicked.states)[:, : system.d].max(axis=0)


def _missed_by_the_check(pair: Pair, sizes: np.ndarray) -> np.ndarray:
    """(place, 2): the steps of the check in which the path met something, and parted from it."""
    mesh = pair.check.mesh
    crowded = np.flatnonzero(np.diff(pair.path.mesh.searchsorted(mesh)) > 20)
    before, after = (np.abs(pair.path(mesh[i]) - pair.check.states[i]) for i in (crowded, crowded + 1))
    parted = crowded[(after > 100 * before + 1e-11 * sizes).any(axis=1)]
    return np.c_[mesh[parted], mesh[parted + 1]]


def _summed_up(
    method: str, evaluate: Callable[[np.ndarray], np.ndarray], values: np.ndarray, mesh: np.ndarray, errors: np.ndarray
) -> Reference:
    """`errors` are over (mesh, component)."""
    ranges, scale = ranges_of(values), float(np.abs(values).max())
    units = scaled_units(ranges, errors.max(axis=0), scale)
    scaled = np.sqrt(np.average(((errors / units) ** 2).mean(axis=1)[1:], weights=np.diff(mesh)))
    return Reference(ranges, units, method, float(errors.max()), float(scaled), scale, None, evaluate)


def _timing_error(system: System, smooth: np.ndarray, path: Path) -> np.ndarray:
    """What it does to x that a switch is placed to a rounding error only, which both solves have in common."""
    sides = np.c_[smooth[:-1, 2], smooth[1:, 1]][:: len(smooth) // 200 + 1]
    errors = [
        np.abs(system.f(after, y) - system.f(before, y))[: system.d] * (after - before)
        for (before, after), y in zip(sides, path(sides[:, 0]), strict=True)
    ]
    return np.nan_to_num(np.max([np.zeros(system.d), *errors], axis=0), posinf=0)


def _closed_form(problem: Problem, path: Path, uncertainty: np.ndarray) -> Reference:
    """An independent solve checks it, since a slip in a formula would spoil every error without a sign."""
    times = np.unique(_sample_times(path) + path.origin)
    values = problem._closed_form(times)
    gaps, magnitudes = np.abs(values - path(times)), np.abs(values).max(axis=0)
    if not (
        gaps
        <= 100 * uncertainty
        + 1e-8 * floored_units(ranges_of(values), magnitudes.max())
        + 1e3 * np.spacing(magnitudes)
        + gaps[0]
    ).all():
        raise NoReference(
            f"The given solution differs from a numerical one by {gaps.max():.2g}, so it does not solve the "
            "equations. Correct it, or leave it out."
        )
    rounding = np.maximum(2 * np.spacing(magnitudes), gaps[0])
    return _summed_up(
        "closed form", problem._closed_form, values, times, np.maximum(gaps - 3 * uncertainty.max(), rounding)
    )


def _why_they_differ(system: System, parts: np.ndarray, pair: Pair, gap: float) -> str:
    start = system.start
    system.start = start + 1e-14 * np.abs(pair.check.states[: len(pair.check.mesh) // 10 + 2]).max(axis=0)
    try:
        nudged = integrate(system, parts, pair.request, pair.check.mesh, 0.4)
        moved = np.abs(nudged.states - pair.path(nudged.mesh))[:, : system.d].max()
    except Stuck:
        moved = np.inf
    system.start = start
    told = f"Two solves at the tightest tolerance differ by {gap:.2g}"
    if not moved > 1e-3 * gap:
        return f"{told}, so neither can be trusted."
    return f"{told}: {_SENSITIVE}"


def _sample_times(path: Path) -> np.ndarray:
    """The mesh, and times within its steps as far as memory allows."""
    steps = len(path.mesh) - 1
    within = min(4, max(1, 1_000_000 // (steps * path.coefficients.shape[1])))
    return np.interp(np.arange(steps * within + 1) / within, np.arange(steps + 1), path.mesh)
