"""One run of a classical solver over a stretch in which f is smooth.

CyRK's compiled solvers do nearly all of it. SciPy's, which are the same methods, take large stiff systems, for
which they have sparse Jacobians, and processors that CyRK is not built for.
"""

import contextlib
import ctypes
import functools
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from filters._equations.first_order import DENSE_UP_TO, LSODA_LOCK
from filters._reference.system import System

_DEGREES = {"DOP853": 7, "Radau": 3}  # of their interpolants


class Request(NamedTuple):
    method: str
    rtol: float
    atol: np.ndarray
    max_step: float = np.inf
    most_steps: int = 0
    dense: bool = False  # also sample each step at its `nodes`; it then starts with the longest step that it may


class Run(NamedTuple):
    """As far as the solver came."""

    mesh: np.ndarray
    states: np.ndarray  # (time, state)
    samples: np.ndarray  # (step, inner node, state)


@functools.cache
def nodes(method: str) -> np.ndarray:
    """Shares of a step, from 0 to 1, at which to interpolate."""
    return (1 - np.cos(np.linspace(0, np.pi, _DEGREES[method] + 1))) / 2


def run_solver(system: System, t0: float, t1: float, y0: np.ndarray, request: Request) -> Run:
    sparse = len(y0) > DENSE_UP_TO and request.method != "DOP853"
    return (_by_scipy if sparse or _cyrk() is None else _by_cyrk)(system, t0, t1, y0, request)


def _sampled(mesh: np.ndarray, states: np.ndarray, request: Request, dense: Callable[[np.ndarray], np.ndarray]) -> Run:
    sound = np.logical_and.accumulate((np.abs(states) < 1e300).all(axis=1) & (np.diff(mesh, prepend=-np.inf) > 0))
    mesh, states = mesh[sound], states[sound]
    inner = nodes(request.method)[1:-1] if request.dense else np.empty(0)
    times = np.minimum(mesh[:-1, None] + np.diff(mesh)[:, None] * inner, mesh[1:, None])
    samples = dense(times.ravel()) if times.size else np.empty(0)
    samples = samples.reshape(*times.shape, states.shape[1])
    # The times are rounded, which in a short step late in the span is a good part of it.
    shares = (times - mesh[:-1, None]) / np.diff(mesh)[:, None]
    samples += (inner - shares)[..., None] * np.diff(states, axis=0)[:, None]
    if not np.isfinite(samples).all():  # the interpolant has stages of its own, which may leave f's domain
        lines = states[:-1, None] + np.diff(states, axis=0)[:, None] * inner[:, None]
        samples = np.where(np.isfinite(samples), samples, lines)
    return Run(mesh, states, samples)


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
                system.address, t0, t1, y0.ctypes.data, n, cyrk.method(request.method), 32, 0,
                ctypes.addressof(system.setting), ctypes.sizeof(system.setting), request.most_steps, 8000,
                request.dense, None, 0, None, None, 0, rtol.ctypes.data, n, request.atol.ctypes.data, n,
                request.max_step, min(request.max_step, (t1 - t0) / 2) * request.dense, True,
            )  # fmt: skip
        if not (size := cyrk.size(result)):
            return _sampled(np.array([t0]), y0[None], request, dense)
        mesh, states = (
            np.ctypeslib.as_array(*found) for found in ((cyrk.t(result), (size,)), (cyrk.y(result), (size, n)))
        )
        if request.dense and t0 < mesh[-1] < t1:  # a run that stops early has no interpolant
            return _by_cyrk(system, t0, mesh[-1], y0, request._replace(most_steps=2 * request.most_steps))
        return _sampled(mesh, states, request, dense)
    finally:
        if result:
            cyrk.free(result)


def _by_scipy(system: System, t0: float, t1: float, y0: np.ndarray, request: Request) -> Run:
    from scipy import integrate

    options: dict[str, Any] = {"rtol": request.rtol, "atol": request.atol, "max_step": request.max_step}
    options |= {} if request.method == "DOP853" else {"jac": system.jacobian}
    options |= {"first_step": min(request.max_step, t1 - t0)} if request.dense else {}
    mesh, states, pieces = [t0], [y0], []
    with LSODA_LOCK if request.method == "LSODA" else contextlib.nullcontext():
        warnings.filterwarnings("ignore", "lsoda:")  # its failure shows in how far it came
        solver = getattr(integrate, request.method)(system.f, t0, y0.copy(), t1, **options)
        while solver.status == "running" and len(mesh) <= request.most_steps:
            if solver.step() or solver.t == mesh[-1] or not np.isfinite(solver.y).all():
                break
            mesh.append(solver.t)
            states.append(solver.y.copy())
            pieces += [solver.dense_output()] if request.dense else []
    return _sampled(
        np.array(mesh), np.array(states), request, lambda times: integrate.OdeSolution(mesh, pieces)(times).T
    )
