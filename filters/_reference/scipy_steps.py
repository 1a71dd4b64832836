"""SciPy's solvers, a step at a time. They are given no cause to warn, since all threads share the warning filters."""

import contextlib
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from filters._equations.first_order import LSODA_LOCK

EXPLICIT = ("RK23", "RK45", "DOP853")
TIGHTEST_RTOL = 100 * float(np.finfo(float).eps)  # SciPy warns of a smaller one, and takes this


def scipy_steps(
    method: str, f: Callable[..., np.ndarray], t0: float, y0: np.ndarray, t1: float, *, rtol: float, **options: Any
) -> Generator[Any, None, None]:
    """The solver after each step, until t1 or until it fails. Close the iterator, which may hold a lock."""
    from scipy import integrate

    with LSODA_LOCK if method == "LSODA" else contextlib.nullcontext():
        solver = getattr(integrate, method)(f, t0, y0.copy(), t1, rtol=max(rtol, TIGHTEST_RTOL), **options)
        if method == "LSODA":
            _raise_in_place_of_warning(solver)
        # With no finite slope at its start, a Runge–Kutta method would shorten a step of NaN for ever.
        while solver.status == "running" and not np.isnan(getattr(solver, "h_abs", 0)):
            try:
                failure = solver.step()
            except (ValueError, RuntimeError):  # from LSODA, or from factorising what is singular or not finite
                return
            if failure or solver.t == solver.t_old or not np.isfinite(solver.y).all():
                return
            yield solver


def _raise_in_place_of_warning(lsoda: Any) -> None:
    """LSODA warns when it fails, and has no option against that. If SciPy renames these members, it warns again."""
    with contextlib.suppress(AttributeError):
        integrator = lsoda._lsoda_solver._integrator
        run = integrator.runner

        def checked(*arguments: Any) -> Any:
            *_, status = result = run(*arguments)
            if status < 0:
                raise RuntimeError(f"LSODA failed with status {status}")
            return result

        integrator.runner = checked
