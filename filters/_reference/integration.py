"""A solve over the whole span: from stretch to stretch, and across the jumps of f that no switch announced."""

import enum
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from filters._reference.path import DEGREES
from filters._reference.solvers import Request, Run, run_solver
from filters._reference.system import System

MOST_VALUES = 100_000_000  # that one solve may keep: 800 MB
_MOST_STEPS, _MOST_STEPS_IN_PYTHON = 4_000_000, 500_000  # seconds of work, or minutes in Python
_STEPS_AT_ONCE, _VALUES_AT_ONCE = 20_000, 4_000_000  # in one run of a solver, between looks at the limits
_PATIENCE = 100  # see `_Progress.is_crawling`

_STEPS_PER_JUMP = 1_000  # about what it costs to close in on one, which sets the limit on their number
_CROSSING_ULPS, _CROSSING_GROWTH = 256, 16  # of t: the length of a first crossing, and the factor to the next in a row
_MOST_CROSSINGS = 4  # in a row
_CLEAR_ULPS = 1e6  # of t: a run this long ends a row of crossings
_CROSSING_STEPS = 2_000  # enough for a jump, but not for sliding along one
_CROSSING_ATOL = 1e-12  # of the change in a crossing: a state that leaves zero has no digits to be relative to
_POLE_LEADS, _POLE_FALL = (10, 1000), 2  # in crossings: between these f falls by this factor after a pole
_LEAST_ULP = 1e-100  # of the span; t = 0 has no last digit

_WINDOW = 8  # steps of a guide, at least, for which there is one bound
_BOUNDS_PER_DOUBLING = 3  # windows whose bounds are closer than this are one, since each restarts the solver
_LEAST_BOUND_ULPS = 1_000  # of t; a solver refuses a step of a few

Between = Callable[[float, np.ndarray], np.ndarray]  # from the state at the end of a stretch to that of the next


class Limit(enum.Enum):
    MEMORY = enum.auto()
    STEPS = enum.auto()
    PACE = enum.auto()
    JUMPS = enum.auto()


class Stuck(Exception):
    """A solve ended early: at one of our limits, or else because the solver could not go on."""

    def __init__(self, run: Run, limit: Limit | None) -> None:
        self.mesh, self.states, self.limit = run.mesh, run.states, limit


@dataclass(frozen=True)
class Guide:
    """Steps keep to a share of those of an earlier solve."""

    mesh: np.ndarray
    share: float


def step_limit(system: System) -> int:
    return _MOST_STEPS_IN_PYTHON if system.problem.estimated else _MOST_STEPS


def steps_in_memory(system: System, dense_method: str | None = None) -> int:
    """How many a solve has room for: with the polynomials of this method, or else with their ends alone."""
    return MOST_VALUES // (len(system.start) * (DEGREES[dense_method] + 1 if dense_method else 1))


def integrate(
    system: System,
    stretches: np.ndarray,
    request: Request,
    guide: Guide | None = None,
    between: Between | None = None,
    *,
    patient: bool = False,
) -> Run:
    """`stretches` has rows (end, first, last, longest step). At the end of each, events act, and then `between`.

    A `patient` solve gets all of its steps, however poor its pace. The request's `most_steps` replace the usual limit.
    """
    progress = _Progress(system, request, patient)
    try:
        for end, first, last, longest in stretches.tolist():
            system.keep_times(first, last)
            for window_end, max_step in _windows(progress.t, end, guide) if guide else [(end, longest)]:
                progress.advance(window_end, request._replace(max_step=max_step, starts_long=guide is not None))
            progress.y = system.after_events(end, progress.y)
            if between and end < system.span[1]:
                progress.y = between(end, progress.y)
    finally:
        system.keep_times(*system.span)
    return progress.joined()


class _Progress:
    """The runs so far, held to the limits."""

    def __init__(self, system: System, request: Request, patient: bool) -> None:
        self.system, self.t, self.y = system, system.span[0], system.start
        self.runs, self.steps, self.jumps = list[Run](), 0, 0
        self.most_steps, self.patient = request.most_steps or step_limit(system), patient
        self.room = steps_in_memory(system, request.method if request.dense else None)
        self.at_once = min(_STEPS_AT_ONCE, max(self.room * _VALUES_AT_ONCE // MOST_VALUES, _WINDOW))

    def advance(self, end: float, request: Request) -> None:
        in_a_row = 0
        while self.t < end:
            run = run_solver(self.system, self.t, end, self.y, request._replace(most_steps=self.at_once))
            self.add(run)
            if self.t == end:
                return
            if len(run.mesh) >= self.at_once:  # it only paused
                if not self.patient and self.is_crawling(run):
                    raise Stuck(self.joined(), Limit.PACE)
                continue
            in_a_row = in_a_row if self.t - run.mesh[0] < _CLEAR_ULPS * math.ulp(self.t) else 0
            self.cross_jump(end, request, in_a_row)
            in_a_row += 1

    def add(self, run: Run) -> None:
        self.runs.append(run)
        self.t, self.y, self.steps = run.mesh[-1], run.states[-1], self.steps + len(run.mesh) - 1
        if self.t < self.system.span[1] and self.steps > min(self.room, self.most_steps):
            raise Stuck(self.joined(), Limit.MEMORY if self.steps > self.room else Limit.STEPS)

    def is_crawling(self, run: Run) -> bool:
        """A solver that follows noise keeps its pace, but a burst ends. So the worse the pace, the sooner we stop.

        A solve that would need `_PATIENCE` times the limit still gets all of it, and one ten times slower a tenth.
        """
        needed = len(run.mesh) * (self.system.span[1] - self.t) / (self.t - run.mesh[0])
        return bool(self.steps > _STEPS_AT_ONCE and needed * self.steps > _PATIENCE * self.most_steps**2)

    def cross_jump(self, end: float, request: Request, in_a_row: int) -> None:
        self.jumps += 1
        if self.jumps > step_limit(self.system) // _STEPS_PER_JUMP:
            raise Stuck(self.joined(), Limit.JUMPS)
        ulp = max(math.ulp(self.t), _LEAST_ULP * (self.system.span[1] - self.system.span[0]))
        later = min(self.t + _CROSSING_ULPS * _CROSSING_GROWTH**in_a_row * ulp, end)
        run = _crossing(self.system, self.t, later, self.y, request)
        if run is None or (in_a_row == _MOST_CROSSINGS and later < end):
            raise Stuck(self.joined(), None)
        self.add(run)

    def joined(self) -> Run:
        """Where two runs meet, the state is that of the later."""
        return Run(
            np.concatenate([*(run.mesh[:-1] for run in self.runs), [self.t]]),
            np.concatenate([*(run.states[:-1] for run in self.runs), [self.y]]),
            np.concatenate([run.coefficients for run in self.runs]),
        )


def _crossing(system: System, t: float, later: float, y: np.ndarray, request: Request) -> Run | None:
    """Across a jump that needs steps below the last digit of t, with time counted from there."""
    slope, length = system.f(t, y), later - t
    near, far = (np.abs(system.f(t + lead * length, y + lead * length * slope)).max() for lead in _POLE_LEADS)
    if near > _POLE_FALL * far > 0:
        return None
    with system.counting_from(t):
        atol = np.maximum(request.atol, _CROSSING_ATOL * length * np.abs(system.f(length, y)))
        run = run_solver(system, 0, length, y, request._replace(atol=atol, most_steps=_CROSSING_STEPS))
    if run.mesh[-1] < length:
        return None
    mesh = np.r_[np.minimum(t + run.mesh[:-1], later), later]
    has_length = np.diff(mesh) > 0
    kept = np.r_[has_length, True]
    return Run(mesh[kept], run.states[kept], run.coefficients[has_length])


def _windows(start: float, end: float, guide: Guide) -> Iterator[tuple[float, float]]:
    """The end of each part of a stretch in which the guide's steps are much alike, and a bound for ours there."""
    mesh = guide.mesh[guide.mesh.searchsorted(start, side="right") : guide.mesh.searchsorted(end)]
    mesh = np.r_[start, mesh, end]
    steps = np.diff(mesh)
    # A solver feels its way at a start, and so do steps at a jump. The error control repeats that where it is needed.
    padded = np.pad(steps, (0, -len(steps) % _WINDOW), mode="edge").reshape(-1, _WINDOW)
    bounds = guide.share * np.maximum(np.median(padded, axis=1), padded.mean(axis=1) / 2)
    firsts = np.flatnonzero(np.diff(np.floor(_BOUNDS_PER_DOUBLING * np.log2(bounds)), prepend=np.inf))
    ends = [*mesh[firsts[1:] * _WINDOW].tolist(), end]
    for window_end, bound in zip(ends, np.minimum.reduceat(bounds, firsts).tolist(), strict=True):
        # Equal steps that end just past the window, so that the last is no sliver.
        length = window_end - start
        unit = math.ulp(max(abs(start), abs(window_end)))  # times add up exactly in multiples of this
        yield window_end, max(math.ceil(length / math.ceil(length / bound) / unit) + 1, _LEAST_BOUND_ULPS) * unit
        start = window_end
