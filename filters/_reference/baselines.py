"""SciPy's solvers, told what the filter is told and measured as it is."""

import contextlib
import itertools
import math
from collections.abc import Generator
from typing import Any

import numpy as np

from filters._equations.first_order import FirstOrder
from filters._equations.schedule.stretches import NO_ACTION
from filters._input.limits import NEAR_ZERO
from filters._kernels.layout import Errors
from filters._problem.problem import Problem
from filters._reference.integration import Limit, Stuck, integrate
from filters._reference.reference import Reference
from filters._reference.scipy_steps import EXPLICIT, TIGHTEST_RTOL, scipy_steps
from filters._reference.solvers import Request, has_compiled_solvers
from filters._reference.system import System, resting_states, schedule_of, state_after

BASELINES = (*EXPLICIT, "Radau", "BDF", "LSODA")
_STEPS_AT_ONCE = 1_000  # that are held in memory
# These see f at the ends of their steps only, and a dose may be 0 at both of its switches. The filter does the same.
_MULTISTEP, _STEPS_PER_STRETCH = ("BDF", "LSODA"), 2.8  # three steps, and no sliver for a fourth
_TRIAL_MARGIN = 1.1  # of max_steps: CyRK rounds otherwise than SciPy, which changes the steps by a few in a hundred


def measure_baseline(
    problem: Problem, solver: str, rtol: float, atol: np.ndarray, max_steps: int, reference: Reference
) -> tuple[Errors, float]:
    """Its errors at its own steps, and its calls of f. All are NaN if it does not reach the end in `max_steps`."""
    from filters._kernels.measure.errors import WeightedErrors  # imports Numba

    (t0, t1), d = problem.t_span, problem.dimension
    sums = WeightedErrors(1, problem.t_span, reference.units)
    # The problem's own cells meet an exception too, and report it.
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        baseline = _Baseline(problem, solver, rtol, np.tile(atol, problem.order))
        last = t0, baseline.ode.start
        with contextlib.closing(baseline.steps()) as steps:
            for done in range(0, max_steps, _STEPS_AT_ONCE):
                piece = [last, *itertools.islice(steps, min(_STEPS_AT_ONCE, max_steps - done))]
                if len(piece) == 1:
                    break
                t, x, last = np.array([t for t, _ in piece]), np.array([y[:d] for _, y in piece]), piece[-1]
                sums.add(0, t, x, np.ones_like(x), reference.at(t))
                if t[-1] == t1:
                    return sums.errors(), baseline.calls
                if done == 0 and baseline.runs_out_of(max_steps):
                    break
    return sums.errors(), np.nan


class _Baseline:
    def __init__(self, problem: Problem, solver: str, rtol: float, atol: np.ndarray) -> None:
        self.problem, self.solver, self.rtol, self.atol = problem, solver, max(rtol, TIGHTEST_RTOL), atol
        self.ode, self.calls = FirstOrder(problem._field, problem._start, problem.t_span), 0
        self.first, self.last = problem.t_span  # f sees no time outside these, and so feels no switch early
        self.stretches, self.actions, self.programs = schedule_of(problem, landmarks=True)
        self.resting, self.held = resting_states(problem), self.ode.start  # f sees those as the events have left them
        self.has_resting = self.resting.any()
        # An exact Jacobian is free, as it is for ek1. Otherwise SciPy estimates one, with calls that count.
        self.has_jacobian = solver not in EXPLICIT and not problem.estimated

    def f(self, t: float, y: np.ndarray) -> np.ndarray:
        self.calls += 1
        t, y = min(max(t, self.first), self.last), np.where(self.resting, self.held, y) if self.has_resting else y
        slope = self.ode.f(t, y)
        if math.isnan(slope.sum()):  # as in the filter, an amount just below 0 then counts as 0
            undefined, slope = np.isnan(slope), slope.copy()  # the others keep what pulls them back to 0
            slope[undefined] = self.ode.f(t, np.where((y < 0) & (y > -NEAR_ZERO * self.atol), 0, y))[undefined]
        return slope

    def jacobian(self, t: float, y: np.ndarray) -> Any:
        jacobian = self.ode.dense_jacobian if self.solver == "LSODA" else self.ode.jacobian
        return jacobian(min(max(t, self.first), self.last), y)

    def steps(self) -> Generator[tuple[float, np.ndarray], None, None]:
        """The end of each step and the state there, while the solver goes on. It starts anew in each stretch."""
        t, y = self.problem.t_span[0], self.ode.start
        options: dict[str, Any] = {"jac": self.jacobian} if self.has_jacobian else {}
        for (end, first, last), action in zip(self.stretches.tolist(), self.actions, strict=True):
            self.first, self.last, self.held = first, last, y
            if self.solver in _MULTISTEP and len(self.stretches) > 1:
                options["max_step"] = (end - t) / _STEPS_PER_STRETCH
            steps = scipy_steps(self.solver, self.f, t, y, end, rtol=self.rtol, atol=self.atol, **options)
            with contextlib.closing(steps):
                for solver in steps:
                    t, y = solver.t, np.where(self.resting, self.held, solver.y)
                    if t < end:
                        yield t, y
            if t < end:
                return
            if action != NO_ACTION:
                y = state_after(self.problem, self.programs[action], t, y)
            yield t, y  # this is also the start of the next stretch

    def runs_out_of(self, max_steps: int) -> bool:
        """By a trial of the same explicit method, compiled: SciPy would take a hundred times as long to fail."""
        if self.solver not in EXPLICIT or self.problem.estimated or not has_compiled_solvers():
            return False
        system = System(self.problem)
        stretches = np.c_[self.stretches - system.origin, np.full(len(self.stretches), np.inf)]
        request = Request(self.solver, self.rtol, self.atol, most_steps=int(_TRIAL_MARGIN * max_steps))
        try:
            integrate(system, stretches, request, patient=True)
        except Stuck as stuck:
            return stuck.limit is Limit.STEPS
        return False
