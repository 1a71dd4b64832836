"""One run of a classical solver over a stretch in which f is smooth.

CyRK's compiled solvers do nearly all of it. SciPy's, which are the same methods, take large stiff systems, for
which they have sparse Jacobians, and processors that CyRK is not built for.
"""

import contextlib
import ctypes
import functools
import itertools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from filters._equations.first_order import DENSE_UP_TO
from filters._reference.path import coefficients_through, nodes
from filters._reference.scipy_steps import EXPLICIT, scipy_steps
from filters._reference.system import System

_LARGEST_STATE = 1e300  # a larger one would overflow in the interpolant
_FIRST_STORAGE = 32  # steps for which CyRK makes room at first; most runs are short
_CYRK_MEGABYTES = 8000  # so much that `most_steps` is the only limit


class Request(NamedTuple):
    method: str
    rtol: float
    atol: np.ndarray
    max_step: float = np.inf
    most_steps: int = 0
    dense: bool = False  # keep each step's polynomial
    starts_long: bool = False  # with `max_step`, which is known to suit


class Run(NamedTuple):
    """As far as the solver came."""

    mesh: np.ndarray
    states: np.ndarray  # (time, state)
    coefficients: np.ndarray  # of a `Path`; it has no powers unless the request was dense


def run_solver(system: System, t0: float, t1: float, y0: np.ndarray, request: Request) -> Run:
    sparse = len(y0) > DENSE_UP_TO and request.method not in EXPLICIT
    system.begin_run(y0, request.atol)
    run = (_by_cyrk if has_compiled_solvers() and not sparse else _by_scipy)(system, t0, t1, y0, request)
    # An implicit solver's linear algebra moves them by rounding.
    run.states[:, system.resting], run.coefficients[:, system.resting] = y0[system.resting], 0
    run.coefficients[:, system.resting, :1] = y0[system.resting, None]
    return run


def has_compiled_solvers() -> bool:
    return _cyrk() is not None


def _as_run(mesh: np.ndarray, states: np.ndarray, request: Request, dense: Callable[[np.ndarray], np.ndarray]) -> Run:
    sound = (np.abs(states) < _LARGEST_STATE).all(axis=1) & (np.diff(mesh, prepend=-np.inf) > 0)
    sound = np.logical_and.accumulate(sound)
    mesh, states = mesh[sound], states[sound]
    if not request.dense:
        return Run(mesh, states, np.empty((len(mesh) - 1, states.shape[1], 0)))
    inner, steps, changes = nodes(request.method)[1:-1], np.diff(mesh)[:, None], np.diff(states, axis=0)[:, None]
    times = np.minimum(mesh[:-1, None] + steps * inner, mesh[1:, None])
    samples = (dense(times.ravel()) if times.size else np.empty(0)).reshape(*times.shape, states.shape[1])
    # The times are rounded, which in a short step late in the span is a good part of it.
    samples += (inner - (times - mesh[:-1, None]) / steps)[..., None] * changes
    if not np.isfinite(samples).all():  # the interpolant has stages of its own, which may leave f's domain
        samples = np.where(np.isfinite(samples), samples, states[:-1, None] + changes * inner[:, None])
    values = np.concatenate([states[None, :-1], samples.swapaxes(0, 1), states[None, 1:]])
    return Run(mesh, states, coefficients_through(values, nodes(request.method)))


@functools.cache
def _cyrk() -> SimpleNamespace | None:
    """The C functions behind CyRK's `nbsolve2_ivp`. That one would take seconds to compile in each process."""
    try:
        from CyRK import find_ode_method_int
        from CyRK.nb import numba_c_api, numba_solver
    except ImportError:  # it needs AVX2 on x86-64, and has no wheel for Linux on ARM
        return None

    def function(name: str, result: Any, *arguments: Any) -> Any:
        address = getattr(numba_c_api, f"get_{name}_func_ptr")()
        return ctypes.CFUNCTYPE(result, ctypes.c_void_p, *arguments)(address)

    doubles = ctypes.POINTER(ctypes.c_double)
    return SimpleNamespace(
        method=find_ode_method_int,
        solve=numba_solver.solve_func_sig(numba_c_api.get_solve_func_ptr()),
        size=function("size", ctypes.c_size_t),
        t=function("t", doubles),
        y=function("y", doubles),
        dense=function("call_call_vectorize", ctypes.c_int32, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_void_p),
        free=function("free", None),
    )


def _by_cyrk(system: System, t0: float, t1: float, y0: np.ndarray, request: Request) -> Run:
    cyrk, n, rtol, y0 = _cyrk(), len(y0), np.full(len(y0), request.rtol), y0.copy()
    assert cyrk
    result = None

    def dense(times: np.ndarray) -> np.ndarray:
        values = np.full((len(times), n), np.nan)
        cyrk.dense(result, times.ctypes.data, len(times), values.ctypes.data)
        return values

    try:
        with system.running():
            result = cyrk.solve(
                system.address, t0, t1, y0.ctypes.data, n, cyrk.method(request.method), _FIRST_STORAGE, 0,
                ctypes.addressof(system.setting), ctypes.sizeof(system.setting), request.most_steps, _CYRK_MEGABYTES,
                request.dense, None, 0, None, None, 0, rtol.ctypes.data, n, request.atol.ctypes.data, n,
                request.max_step, min(request.max_step, (t1 - t0) / 2) * request.starts_long, True,
            )  # fmt: skip
        if not (size := cyrk.size(result)):
            return _as_run(np.array([t0]), y0[None], request, dense)
        mesh, states = (
            np.ctypeslib.as_array(*found) for found in ((cyrk.t(result), (size,)), (cyrk.y(result), (size, n)))
        )
        if request.dense and t0 < mesh[-1] < t1:  # a run that stops early has no interpolant
            return _by_cyrk(system, t0, mesh[-1], y0, request._replace(most_steps=2 * request.most_steps))
        return _as_run(mesh, states, request, dense)
    finally:
        if result:
            cyrk.free(result)


def _by_scipy(system: System, t0: float, t1: float, y0: np.ndarray, request: Request) -> Run:
    from scipy.integrate import OdeSolution

    options: dict[str, Any] = {"rtol": request.rtol, "atol": request.atol, "max_step": request.max_step}
    options |= {} if request.method in EXPLICIT else {"jac": system.jacobian}
    options |= {"first_step": min(request.max_step, t1 - t0)} if request.starts_long else {}
    mesh, states, pieces = [t0], [y0], []
    with contextlib.closing(scipy_steps(request.method, system.f, t0, y0, t1, **options)) as steps:
        for solver in itertools.islice(steps, request.most_steps):
            mesh.append(solver.t)
            states.append(solver.y.copy())
            pieces += [solver.dense_output()] if request.dense else []
    return _as_run(np.array(mesh), np.array(states), request, lambda times: OdeSolution(mesh, pieces)(times).T)
