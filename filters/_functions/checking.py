"""Holds a trace to its function. One that asks for types, keeps state or catches errors can have a trace that lies.

The two are compared along a rough solution of the trace. Up to the first place where they differ, that is the
function's own solution, so the place is met.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from filters._equations.fields import CompiledField
from filters._equations.first_order import DENSE_UP_TO, LSODA_LOCK, FirstOrder
from filters._equations.switches import TooManySwitches, stretches
from filters._functions.black_box import BlackBoxField
from filters._functions.calling import ComplexValues
from filters._tracing.recorder import Untraceable

_TIMES = 2_000
_STEPS = 3_000

Field = Callable[[float, np.ndarray], np.ndarray]


@np.errstate(all="ignore")
def check_trace(
    field: CompiledField, box: BlackBoxField, x0: np.ndarray, t_span: tuple[float, float], solve: bool
) -> None:
    """Raises Untraceable. Without `solve`, x stays at x0."""
    traced, compared = field.function(), 0
    mesh, states = _rough_solution(field, x0, t_span) if solve else (np.array(t_span[:1]), x0.reshape(1, -1))
    along = _along(mesh, states, t_span, _between_switches(field, t_span))
    scattered = zip(box.behaviour.times, box.behaviour.states, strict=True)
    for points in (along, scattered):
        call = box.snapshot.caller()
        for t, x in points:
            try:
                expected = call(t, x)
            except Exception as error:
                if points is along and not _is_arithmetic(error):
                    raise Untraceable(f"it raises {type(error).__name__} at t = {t:g}") from error
                continue
            if not _agree(traced, t, x, expected):
                raise Untraceable(f"its trace gives other values than it does, at t = {t:g}")
            compared += 1
    if not compared:
        raise Untraceable("it raises an exception when called with numbers")


def _is_arithmetic(error: Exception) -> bool:
    """Where Python's arithmetic raises, the program gives NaN or infinity, and a solve ends as diverged."""
    return isinstance(error, ArithmeticError | ComplexValues) or str(error).startswith(("math domain", "expected a "))


def _agree(traced: Field, t: float, x: np.ndarray, expected: np.ndarray) -> bool:
    found = traced(t, x)
    same = (np.abs(found - expected) < 1e-11 * np.abs(expected)) | (found == expected)
    if same.all() or (same := same | (np.isnan(found) & np.isnan(expected))).all():
        return True
    # Summing in another order changes the result by about as much as rounding the inputs does.
    nudges = 1 + 1e-12 * np.random.default_rng(0).uniform(-1, 1, (4, 1 + len(x)))
    nearby = [traced(t * nudge[0], x * nudge[1:]) for nudge in (*nudges, *(2 - nudges))]
    slack = np.nan_to_num(np.fmax.reduce(np.abs(nearby - found)), posinf=0)
    return bool((same | (np.abs(found - expected) <= slack)).all())


def _between_switches(field: CompiledField, t_span: tuple[float, float]) -> np.ndarray:
    try:
        middles = stretches(field.switches(t_span), t_span)[:, 1:].mean(axis=1)
    except TooManySwitches:
        return np.empty(0)
    return np.random.default_rng(0).permutation(middles)[:_TIMES]


def _along(
    mesh: np.ndarray, states: np.ndarray, t_span: tuple[float, float], also: np.ndarray
) -> Iterator[tuple[float, np.ndarray]]:
    """The solver's own steps, and times all over the span. Where it did not get to, the states come round again."""
    (t0, t1), count = t_span, min(_TIMES, max(200, 100 * _TIMES // states.shape[1]))
    spread = t0 + (t1 - t0) * (np.arange(count) + np.random.default_rng(0).random(count)) / count
    for number, t in enumerate(np.unique([*mesh[:: len(mesh) // count + 1], *spread, *also, mesh[-1]]).tolist()):
        if t >= mesh[-1]:
            yield t, states[-1 if t == mesh[-1] else number % len(mesh)]
        else:
            i = mesh.searchsorted(t, side="right") - 1
            yield t, states[i] + (states[i + 1] - states[i]) * ((t - mesh[i]) / (mesh[i + 1] - mesh[i]))


def _rough_solution(field: CompiledField, x0: np.ndarray, t_span: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    from scipy import integrate

    (t0, t1), system = t_span, FirstOrder(field, x0, t_span)
    mesh, states = [t0], [system.start]
    size = np.abs(system.start).max() or np.abs(system.f(t0, system.start)).max() * (t1 - t0) or 1
    kind = integrate.LSODA if x0.size <= DENSE_UP_TO else integrate.BDF
    with LSODA_LOCK, warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError, RuntimeError):
        options = {"rtol": 1e-4, "atol": 1e-9 * size, "max_step": (t1 - t0) / 100, "jac": system.jacobian}
        solver = kind(system.f, t0, system.start.copy(), t1, **options)
        while solver.status == "running" and len(mesh) < (_STEPS if kind is integrate.LSODA else _STEPS // 10):
            if solver.step() or solver.t <= mesh[-1] or not np.isfinite(solver.y).all():
                break
            mesh.append(solver.t)
            states.append(solver.y.copy())
    return np.array(mesh), np.array(states)
