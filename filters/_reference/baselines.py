"""SciPy's solvers, as a user would call them, measured as the filters are."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from filters._equations.first_order import LSODA_LOCK, FirstOrder
from filters._kernels.layout import Errors
from filters._problem.problem import Problem
from filters._reference.reference import Reference

BASELINES = ("RK23", "RK45", "DOP853", "Radau", "BDF", "LSODA")
_EXPLICIT = BASELINES[:3]
_STEPS_AT_ONCE = 1_000


def measure_baseline(
    problem: Problem, solver: str, rtol: float, atol: np.ndarray, max_steps: int, reference: Reference
) -> tuple[Errors, float]:
    """Its errors at its own steps, and its evaluations of f. All are NaN if it does not reach the end."""
    from filters._kernels.errors import WeightedErrors  # imports Numba

    sums, d, evaluations = WeightedErrors(1, problem.t_span, reference.units), problem.dimension, np.nan
    try:
        with LSODA_LOCK, np.errstate(all="ignore"):
            warnings.filterwarnings("ignore", "lsoda:|At least one element of `rtol`")
            for stepper, t, states in _pieces(problem, solver, rtol, atol, max_steps):
                x = np.ascontiguousarray(states[:, :d])
                sums.add(0, t, x, np.ones_like(x), reference.at(t))
                evaluations = stepper.nfev if stepper.status == "finished" else np.nan
    except Exception:  # the problem's own cells meet it too, and report it
        evaluations = np.nan
    return sums.errors(), evaluations


def _pieces(
    problem: Problem, solver: str, rtol: float, atol: np.ndarray, max_steps: int
) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
    from scipy import integrate

    ode, (t0, t1) = FirstOrder(problem._field, problem._start, problem.t_span), problem.t_span
    options: dict[str, Any] = {"rtol": rtol, "atol": np.tile(atol, problem.order)}
    if solver not in _EXPLICIT:  # ek1 has the Jacobian too
        options["jac"] = ode.dense_jacobian if solver == "LSODA" else ode.jacobian
    stepper = getattr(integrate, solver)(ode.f, t0, ode.start.copy(), t1, **options)
    for done in range(0, max_steps, _STEPS_AT_ONCE):
        t, states = [stepper.t], [stepper.y.copy()]
        for _ in range(min(_STEPS_AT_ONCE, max_steps - done)):
            if stepper.status != "running" or stepper.step():
                break
            t.append(stepper.t)
            states.append(stepper.y.copy())
        yield stepper, np.array(t), np.array(states)
        # An explicit solver on a stiff problem keeps its pace, and would take seconds to run out of steps.
        hopeless = solver in _EXPLICIT and (t1 - t[-1]) * _STEPS_AT_ONCE > 10 * max_steps * (t[-1] - t[0]) and done
        if stepper.status != "running" or hopeless:
            return
