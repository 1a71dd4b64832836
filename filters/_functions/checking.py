"""Where a trace or a copy is compared with the user's function, and when a trace agrees with it.

They are compared along a rough solution of the function itself. One of theirs could stall just where they differ.
"""

import contextlib
import warnings
from collections.abc import Callable

import numpy as np

from filters._equations.fields import CompiledField
from filters._equations.first_order import DENSE_UP_TO, LSODA_LOCK, FirstOrder
from filters._equations.schedule.switches import TooManySwitches, stretches
from filters._functions.behaviour import ARITHMETIC, Calls
from filters._functions.black_box import BlackBoxField

_TIMES = 2_000
_LEAST_STEPS, _STEPS = 97, 3_000  # the first is prime, so that the steps do not keep time with a dose
_OFF_CENTRE = (0.618, 0.382)  # a place within a stretch at which no symmetry makes two doses agree

Field = CompiledField | BlackBoxField
Span = tuple[float, float]


@np.errstate(all="ignore")
def points_along(
    own: BlackBoxField, traced: CompiledField | None, x0: np.ndarray, t_span: Span, *, moves: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Times and states: a solver's steps, times all over the span, and one between any two switches."""
    (t0, t1), random, field = t_span, np.random.default_rng(0), traced or own
    mesh, states = _rough_solution(own, field, x0, t_span) if moves else (np.array([t0]), x0.reshape(1, -1))
    count = min(_TIMES, max(200, 100 * _TIMES // x0.size))
    times = [
        *mesh[:: len(mesh) // count + 1],
        mesh[-1],
        *(t0 + (t1 - t0) * (np.arange(count) + random.random(count)) / count),
    ]
    with contextlib.suppress(TooManySwitches):
        times += [*random.permutation(stretches(field.switches(t_span), t_span)[:, 1:] @ _OFF_CENTRE)[:_TIMES]]
    at = np.unique(times)
    found = np.transpose([np.interp(at, mesh, column) for column in states.T])
    beyond = np.flatnonzero(at > mesh[-1])  # where the solver did not get to, its states come round again
    found[beyond] = states[beyond % len(mesh)]
    return at, found


def _rough_solution(own: BlackBoxField, field: Field, x0: np.ndarray, t_span: Span) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobian, which only guides the solver, is that of `field`."""
    from scipy import integrate

    (t0, t1), is_small = t_span, x0.size <= DENSE_UP_TO
    mesh, states = [t0], [x0.ravel()]
    with LSODA_LOCK, warnings.catch_warnings(action="ignore"), contextlib.suppress(Exception):
        system, jacobian = FirstOrder(own, x0, t_span), FirstOrder(field, x0, t_span).jacobian
        size = np.abs(x0).max() or np.abs(system.f(t0, system.start)).max() * (t1 - t0) or 1
        options = {"rtol": 1e-4, "atol": 1e-9 * size, "max_step": (t1 - t0) / _LEAST_STEPS, "jac": jacobian}
        # In Python, a large Jacobian costs more than the solve that is being checked for.
        kind = "LSODA" if is_small else "BDF" if isinstance(field, CompiledField) else "RK45"
        solver = getattr(integrate, kind)(system.f, t0, system.start.copy(), t1, **options)
        while solver.status == "running" and len(mesh) < (_STEPS if is_small else _STEPS // 10):
            if solver.step() or solver.t <= mesh[-1] or not np.isfinite(solver.y).all():
                break
            mesh.append(solver.t)
            states.append(solver.y.copy())
    return np.array(mesh), np.array(states)


@np.errstate(all="ignore")
def fault_of_trace(field: CompiledField, along: Calls, scattered: Calls) -> str:
    """Why it cannot be used, if so. Far from the solution, the function may raise whatever it likes."""
    if (fatal := np.flatnonzero(~np.isin(along.raised, ("", ARITHMETIC)))).size:
        return f"it raises {along.raised[fatal[0]]} at t = {along.times[fatal[0]]:g}"
    calls, traced = along + scattered, field.function()
    calls = calls[calls.raised == ""]
    for t, x, expected in zip(calls.times, calls.states, calls.values, strict=True):
        if not _agree(traced, t, x, expected):
            return f"its trace gives other values than it does, at t = {t:g}"
    return "" if len(calls.times) else "it raises an exception when called with numbers"


def _agree(traced: Callable[[float, np.ndarray], np.ndarray], t: float, x: np.ndarray, expected: np.ndarray) -> bool:
    found = traced(t, x)
    same = (np.abs(found - expected) < 1e-11 * np.abs(expected)) | (found == expected)
    if same.all() or (same := same | (np.isnan(found) & np.isnan(expected))).all():
        return True
    # Summing in another order changes the result by about as much as rounding the inputs does.
    nudges = 1 + 1e-12 * np.random.default_rng(0).uniform(-1, 1, (4, 1 + len(x)))
    nearby = [traced(t * nudge[0], x * nudge[1:]) for nudge in (*nudges, *(2 - nudges))]
    slack = np.nan_to_num(np.fmax.reduce(np.abs(nearby - found)), posinf=0)
    return bool((same | (np.abs(found - expected) <= slack)).all())
