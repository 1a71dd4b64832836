"""A problem as y′ = f(t, y) behind a C function, which a compiled solver calls without Python."""

import ctypes
import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from filters._equations.fields import CompiledField, KernelField
from filters._equations.first_order import FirstOrder
from filters._equations.programs.native import Compiled, compile_source
from filters._equations.programs.program import Program
from filters._equations.schedule.stretches import Schedule, find_schedule
from filters._input.limits import NEAR_ZERO
from filters._kernels.simd.packing import WIDTH, zeros
from filters._problem.problem import Problem

_FEWEST_STEPS = 100  # over the span, which keeps a flat start from leaping over all that follows
_FAR_FROM_ZERO = 2  # spans; from there on, t - t0 is exact

# void slope(double *dy, double t, double *y, Setting *setting): calls the kernels' own vector field with y in every
# lane, and with origin + t kept between `first` and `last`. Where `held` is a number, f sees that in place of y. Where
# f has no value, it is asked once more, with 0 for each entry of y that lies between its `lowest` and 0.
_SOURCE = """
%Setting = type { ptr, ptr, ptr, ptr, ptr, ptr, ptr, i64, i64, double, double, double }
define void @field(ptr %dy, double %t, ptr %y, ptr %setting) nounwind {
start:
  %all = load %Setting, ptr %setting, align 1
  MEMBERS
  %own = fadd double %origin, %t
  %early = fcmp olt double %own, %first
  %raised = select i1 %early, double %first, double %own
  %late = fcmp ogt double %raised, %last
  %time = select i1 %late, double %last, double %raised
  %time0 = insertelement LANES poison, double %time, i32 0
  %times = shufflevector LANES %time0, LANES poison, <WIDTH x i32> zeroinitializer
  store LANES %times, ptr %t_lanes, align 8
  br label %ask
ask:
  %again = phi i1 [false, %start], [true, %judge]
  br label %spread
spread:
  %i = phi i64 [0, %ask], [%next_i, %spread]
  %from_y = getelementptr double, ptr %y, i64 %i
  %from_held = getelementptr double, ptr %held, i64 %i
  %from_lowest = getelementptr double, ptr %lowest, i64 %i
  %given = load double, ptr %from_y
  %kept = load double, ptr %from_held
  %bound = load double, ptr %from_lowest
  %is_negative = fcmp olt double %given, 0.0
  %is_near = fcmp ogt double %given, %bound
  %undershoots = and i1 %is_negative, %is_near
  %is_raised = and i1 %undershoots, %again
  %free = select i1 %is_raised, double 0.0, double %given
  %is_held = fcmp ord double %kept, %kept
  %value = select i1 %is_held, double %kept, double %free
  %value0 = insertelement LANES poison, double %value, i32 0
  %values = shufflevector LANES %value0, LANES poison, <WIDTH x i32> zeroinitializer
  %to_x = getelementptr LANES, ptr %x, i64 %i
  store LANES %values, ptr %to_x, align 8
  %next_i = add i64 %i, 1
  %spread_all = icmp eq i64 %next_i, %n
  br i1 %spread_all, label %call, label %spread
call:
  call void %function(ptr %t_lanes, ptr %x, ptr %params, ptr %f, i64 0)
  br label %gather
gather:
  %j = phi i64 [0, %call], [%next_j, %gather]
  %lacked = phi i1 [false, %call], [%lacks, %gather]
  %higher = add i64 %j, %d
  %from_x = getelementptr LANES, ptr %x, i64 %higher
  %slope = load double, ptr %from_x
  %to_dy = getelementptr double, ptr %dy, i64 %j
  %before = load double, ptr %to_dy
  %had_value = fcmp ord double %before, %before
  %stays = select i1 %again, i1 %had_value, i1 false
  %entry = select i1 %stays, double %before, double %slope
  store double %entry, ptr %to_dy
  %is_nan = fcmp uno double %slope, %slope
  %lacks = or i1 %lacked, %is_nan
  %next_j = add i64 %j, 1
  %gathered_all = icmp eq i64 %next_j, %n
  br i1 %gathered_all, label %judge, label %gather
judge:
  %retries = select i1 %again, i1 false, i1 %lacks
  br i1 %retries, label %ask, label %done
done:
  ret void
}"""


class _Setting(ctypes.Structure):
    """f lies right after x, so that y′ is what follows the first d entries."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("function", "params", "t_lanes", "x", "f", "held", "lowest")),
        *((name, ctypes.c_int64) for name in ("d", "n")),
        *((name, ctypes.c_double) for name in ("first", "last", "origin")),
    )


@functools.cache
def _slope_function() -> Compiled:
    members = (f"%{name} = extractvalue %Setting %all, {i}" for i, (name, *_) in enumerate(_Setting._fields_))
    source = _SOURCE.replace("MEMBERS", "\n".join(members)).replace("LANES", "<WIDTH x double>")
    return compile_source(source.replace("WIDTH", str(WIDTH)), 0)


def schedule_of(problem: Problem, *, landmarks: bool) -> Schedule:
    return find_schedule(problem._field, problem._start, problem.t_span, problem._events, landmarks=landmarks)


def resting_states(problem: Problem) -> np.ndarray:
    """Over the state: what is known to change by events alone. Of a function that runs in Python, nothing is."""
    resting = problem._resting & (not problem.estimated)
    return np.tile(resting, problem.order)


class NoReference(Exception):
    """Its message is for the user."""


def state_after(problem: Problem, action: Program, t: float, y: np.ndarray) -> np.ndarray:
    after = np.array(action.evaluate(t, y, list(problem.params.values())), dtype=float)
    if not np.isfinite(after).all():
        name = problem._values.states[np.isfinite(after).argmin()]
        raise NoReference(f"An event at t = {t:g} sets {name} to a value that is not finite.")
    return after


class System:
    """For one thread. If the span lies far from zero, time counts from its start, and so keeps its digits."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.start, self.d, (t0, t1) = problem, problem._start.ravel(), problem.dimension, problem.t_span
        self.origin = t0 if abs(t0) > _FAR_FROM_ZERO * (t1 - t0) else 0.0
        self.span = t0 - self.origin, t1 - self.origin
        self._field, n = self.kernel_field(cells=1), len(self.start)
        self._work = zeros(1 + n + self._field.out_size)
        self.resting = resting_states(problem)
        self._held, self._lowest = np.where(self.resting, self.start, np.nan), np.zeros(n)
        places = (part.ctypes.data for part in (*(self._work[i:] for i in (0, 1, 1 + n)), self._held, self._lowest))
        self.setting = _Setting(
            self._field.address, self._field.params.ctypes.data, *places, self.d, n, t0, t1, self.origin
        )
        self.address = _slope_function().address
        self._slope = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_double, *[ctypes.c_void_p] * 2)(self.address)

    def kernel_field(self, cells: int) -> KernelField:
        return self.problem._field.for_kernel("ek0", 1, cells, 1.0, own_times=True)

    @property
    def uses_time(self) -> bool:
        field = self.problem._field
        return not isinstance(field, CompiledField) or ("t",) in field.program.steps

    def stretches(self, *, landmarks: bool) -> np.ndarray:
        """Rows (end, first, last, longest step): those of the schedule, in our time."""
        found = schedule_of(self.problem, landmarks=landmarks).stretches - self.origin
        return np.c_[found, np.full(len(found), (self.span[1] - self.span[0]) / _FEWEST_STEPS)]

    @functools.cached_property
    def actions(self) -> dict[float, Program]:
        """What the events do, by their times in our time."""
        times, actions, programs = self.problem._timetable
        return {t: programs[action] for t, action in zip((times - self.origin).tolist(), actions, strict=True)}

    def after_events(self, t: float, y: np.ndarray) -> np.ndarray:
        return state_after(self.problem, self.actions[t], t + self.origin, y) if t in self.actions else y

    @functools.cached_property
    def in_python(self) -> FirstOrder:
        return FirstOrder(self.problem._field, self.problem._start, self.problem.t_span)

    def keep_times(self, first: float, last: float) -> None:
        """From now on f sees no time outside these, so a step may end on a switch and not feel it."""
        self.setting.first, self.setting.last = first + self.origin, last + self.origin

    def begin_run(self, y: np.ndarray, atol: np.ndarray) -> None:
        """From now on f sees the resting states as they are in y, and takes one just below 0 for 0 if it must."""
        self._held[self.resting], self._lowest[:] = y[self.resting], -NEAR_ZERO * atol

    @contextmanager
    def counting_from(self, t: float) -> Iterator[None]:
        self.setting.origin = self.origin + t
        try:
            yield
        finally:
            self.setting.origin = self.origin

    def jacobian(self, t: float, y: np.ndarray) -> Any:
        return self.in_python.jacobian(min(max(self.setting.origin + t, self.setting.first), self.setting.last), y)

    @contextmanager
    def running(self) -> Iterator[None]:
        with self._field.running():
            yield

    def raise_failure(self) -> None:
        """What a Python function raised at its last call, if it did. At an earlier one, a shorter step was the cure."""
        for failure in self._field.failures.values():
            raise NoReference(f"The problem's code raised {type(failure).__name__}: {failure}")

    def f(self, t: float, y: np.ndarray) -> np.ndarray:
        y, slope = np.ascontiguousarray(y, dtype=float), np.empty(len(y))
        with self.running():
            self._slope(slope.ctypes.data, t, y.ctypes.data, ctypes.byref(self.setting))
        return slope
