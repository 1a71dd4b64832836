"""The reference solution of a problem: computed once, and as accurate between its steps as on them.

A quick survey finds the solution's size and whether it is stiff. Then the problem is solved twice. The first solve is
adaptive, at the tightest tolerance. Its steps suit the error at their ends, and interpolation inside them is far less
accurate, so the second solve, which is the reference, takes shorter ones. The difference of the two is the error
estimate. Wherever the second does not satisfy the ODE, all is done again with short steps there.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import numpy as np

from filters._equations.first_order import DENSE_UP_TO
from filters._equations.switches import TooManySwitches, stretches
from filters._problem.problem import Problem
from filters._reference.integration import Path, Stuck, integrate
from filters._reference.reasons import why_stuck
from filters._reference.residuals import missed_places, refined
from filters._reference.solvers import Request, Run
from filters._reference.system import System

_EPSILON = float(np.finfo(float).eps)
_TIGHTEST = 100 * _EPSILON  # the solvers accept no smaller rtol
_USELESS = 0.1  # solves that differ by this share of a component's range give no reference
_ROUNDS = 5
Result = TypeVar("Result")


class NoReference(Exception):
    """Its message is for the user."""


@dataclass(frozen=True)
class Reference:
    ranges: np.ndarray  # of each component: the unit of its scaled error
    method: str = "none"
    error: float = np.nan  # an estimate of the largest absolute error
    scaled_error: float = np.nan
    scale: float = np.nan  # the largest |x|
    failure: str | None = None  # why there is no reference
    evaluate: Callable[[np.ndarray], np.ndarray] | None = field(default=None, repr=False)

    def at(self, times: np.ndarray) -> np.ndarray:
        """(time, component); NaN if there is no reference."""
        times = np.asarray(times, dtype=float)
        return self.evaluate(times) if self.evaluate else np.full((len(times), len(self.ranges)), np.nan)


def compute_reference(problem: Problem) -> Reference:
    """Depends on the problem alone, never on a grid, and does not raise."""
    try:
        with np.errstate(all="ignore"):
            system = System(problem)
            try:
                return _reference(system)
            except Stuck as stuck:
                reason = why_stuck(system, stuck)
    except (NoReference, TooManySwitches) as error:
        reason = str(error)
    except Exception as error:
        reason = f"The problem's code raised {type(error).__name__}: {error}"
    return Reference(np.full(problem.dimension, np.nan), failure=reason)


@dataclass(frozen=True)
class _Pair:
    """The two solves."""

    check: Run
    path: Path
    request: Request  # that of the path


def _reference(system: System) -> Reference:
    problem, (t0, t1), d = system.problem, system.span, system.d
    smooth = stretches(problem._field.switches(system.span), system.span)
    parts = np.c_[smooth, np.full(len(smooth), (t1 - t0) / 100)]  # or a flat start leaps over all that follows
    for round_ in range(_ROUNDS):
        pair = _solve_twice(system, parts)
        sizes = _scales(system.start, np.abs(pair.check.states).max(axis=0), 1e-4)
        missed = missed_places(system, pair.path, sizes, 3e4 * _EPSILON + 300 * pair.request.rtol)
        places = np.concatenate([missed[:, :2], _missed_by_the_check(pair, sizes)])
        if not len(places):
            break
        parts = refined(system, parts, places[places[:, 0].argsort()], round_)

    path, mesh = pair.path.of_first(d), pair.check.mesh
    # The check's steps end anywhere within the path's, and seldom just where its interpolation is worst.
    values, gaps = path(_sample_times(path)), 1.25 * np.abs(path(mesh) - pair.check.states[:, :d])
    least = 4 * np.spacing(np.abs(values).max(axis=0)) + _timing_error(system, smooth, pair.path) + missed[:, 2].sum()
    if problem._solution is not None:
        return _closed_form(problem, path, gaps.max() + least.max())
    ranges = _ranges(values)
    if not ((gaps + least) <= _USELESS * ranges + 1e3 * np.spacing(np.abs(values).max())).all():
        raise NoReference(_why_they_differ(system, parts, pair, (gaps + least).max()))
    return _summed_up(pair.request.method, path, values, mesh, gaps + least)


def _missed_by_the_check(pair: _Pair, sizes: np.ndarray) -> np.ndarray:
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
    ranges = _ranges(values)
    scaled = np.sqrt(np.average(((errors / ranges) ** 2).mean(axis=1)[1:], weights=np.diff(mesh)))
    return Reference(ranges, method, float(errors.max()), float(scaled), float(np.abs(values).max()), None, evaluate)


def _ranges(values: np.ndarray) -> np.ndarray:
    ranges, size = np.ptp(values, axis=0), np.abs(values).max()
    varies = ranges > 64 * _EPSILON * np.abs(values).max(axis=0)
    return np.maximum(ranges, 1e-6 * ranges[varies].max()) if varies.any() else np.full(len(ranges), size or 1.0)


def _solve_twice(system: System, parts: np.ndarray) -> _Pair:
    # LSODA is fast and finds out about stiffness by itself, but takes dense Jacobians only.
    multistep = "LSODA" if len(system.start) <= DENSE_UP_TO else "BDF"
    survey = _survey(system, parts, multistep)
    sizes = np.abs(survey.states).max(axis=0)
    # A small component may matter, as in kinetics, or be rounding error, which no solver can follow.
    tolerances = [(_TIGHTEST, 1e-12), *((_TIGHTEST * 30**k, 1e-4) for k in range(3))]
    if _is_stiff(system, survey):
        # Radau's own control lets a stiff problem take steps that its cubic interpolant cannot follow. A multistep
        # solver's control is one of interpolation error, so its steps are a safe bound.
        ways = [(first, "Radau", 1e-14, 1000, share) for first, share in ((multistep, 1.0), ("Radau", 0.3))]
    else:
        ways = [("DOP853", "DOP853", 1e-16, 1, 0.4)]

    def attempts() -> Iterable[Callable[[], _Pair]]:
        for rtol, floor in tolerances:
            for first, second, least, slack, share in ways:
                atol = least * rtol / _TIGHTEST * _scales(system.start, sizes, floor)
                check, request = Request(first, rtol, atol), Request(second, slack * rtol, atol, dense=True)
                yield partial(_pair, system, parts, check, request, share)

    return _first_that_works(attempts())


def _pair(system: System, parts: np.ndarray, first: Request, second: Request, share: float) -> _Pair:
    check = integrate(system, parts, first)
    return _Pair(check, Path.through(integrate(system, parts, second, check.mesh, share), second.method), second)


def _survey(system: System, parts: np.ndarray, multistep: str) -> Run:
    t0, t1 = system.span
    slope = system.f(parts[0, 1], system.start)
    if not np.isfinite(slope).all():
        raise NoReference(f"The equations have no finite value at the start, t = {t0:g}.")
    size = np.abs(system.start).max() or np.abs(slope).max() * (t1 - t0) / 1000 or 1e-3
    scales = _scales(system.start, np.full(len(slope), size), 1e-4)
    # With too loose a tolerance a tiny concentration turns negative, and a sound problem seems to blow up.
    requests = [Request(multistep, 1e-9, 1e-11 * scales), Request("Radau", 1e-9, 1e-25 * scales)]
    requests.append(Request("Radau", 1e-9, 1e-11 * scales))
    return _first_that_works(partial(integrate, system, parts, request) for request in requests)


def _first_that_works(attempts: Iterable[Callable[[], Result]]) -> Result:
    """If none does, the one that came furthest says why."""
    failures = []
    for attempt in attempts:
        try:
            return attempt()
        except Stuck as stuck:
            failures.append(stuck)
    raise max(failures, key=lambda stuck: stuck.mesh[-1])


def _scales(start: np.ndarray, sizes: np.ndarray, floor: float) -> np.ndarray:
    """What each absolute tolerance is relative to: the state's size, or less if it grows from a small seed."""
    sizes = np.maximum(sizes, floor * sizes.max() or 1e-100)
    return np.where(np.abs(start) > 1e-13 * sizes, np.minimum(sizes, 100 * np.abs(start)), sizes)


def _timing_error(system: System, smooth: np.ndarray, path: Path) -> np.ndarray:
    """What it does to x that a switch is placed to a rounding error only, which both solves have in common."""
    sides = np.c_[smooth[:-1, 2], smooth[1:, 1]][:: len(smooth) // 200 + 1]
    errors = [
        np.abs(system.f(after, y) - system.f(before, y))[: system.d] * (after - before)
        for (before, after), y in zip(sides, path(sides[:, 0]), strict=True)
    ]
    return np.nan_to_num(np.max([np.zeros(system.d), *errors], axis=0), posinf=0)


def _closed_form(problem: Problem, path: Path, uncertainty: float) -> Reference:
    """An independent solve checks it, since a slip in a formula would spoil every error without a sign."""
    times = _sample_times(path)
    values = problem._closed_form(times)
    gaps, size = np.abs(values - path(times)), np.abs(values).max()
    if not gaps.max() <= 100 * uncertainty + 1e-8 * size:
        raise NoReference(
            f"The given solution differs from a numerical one by {gaps.max():.2g}, so it does not solve the "
            "equations. Correct it, or leave it out."
        )
    rounding = np.maximum(2 * np.spacing(np.abs(values).max(axis=0)), gaps[0])
    return _summed_up("closed form", problem._closed_form, values, times, np.maximum(gaps - 3 * uncertainty, rounding))


def _why_they_differ(system: System, parts: np.ndarray, pair: _Pair, gap: float) -> str:
    start = system.start
    system.start = start + 1e-14 * np.abs(pair.check.states[: len(pair.check.mesh) // 10 + 2]).max(axis=0)
    try:
        nudged = integrate(system, parts, pair.request, pair.check.mesh, 0.4)
        moved = np.abs(nudged.states - pair.path(nudged.mesh))[:, : system.d].max()
    except Stuck:
        moved = np.inf
    told = f"Two solves at the tightest tolerance differ by {gap:.2g}"
    if not moved > 1e-3 * gap:
        return f"{told}, so neither can be trusted."
    return f"{told}: the solution is too sensitive to be followed this far in double precision. Shorten t_span."


def _is_stiff(system: System, survey: Run) -> bool:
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


def _sample_times(path: Path) -> np.ndarray:
    """The mesh, and times within its steps as far as memory allows."""
    steps = len(path.mesh) - 1
    within = min(4, max(1, 1_000_000 // (steps * path.coefficients.shape[1])))
    return np.interp(np.arange(steps * within + 1) / within, np.arange(steps + 1), path.mesh)
