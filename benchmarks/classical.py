"""The time to a given accuracy, beside SciPy's solvers on a Python function and CyRK's on a compiled one.

Each solver takes the loosest power of ten for rtol at which no component is off by more than 1e-5 of its range, at 40
times. The others are told each component's size, for their atol, and estimate the Jacobian. Compiling is not counted.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from CyRK import nb_diffeq_addr, nbsolve2_ivp
from peers.plain_problems import hires, populations
from scipy.integrate import solve_ivp
from timing import best_seconds

from filters import IWP, Problem, problems, solve

ACCURACY, POINTS = 1e-5, 40
MESH = 150  # points of the Brusselator with diffusion, each with two components
DENSE_UP_TO = 20  # components, for ek1
Field = Callable[[Any], Any]


def oregonator(x: Any) -> list[Any]:
    a, b, c = x
    return [77.27 * (b + a * (1 - 8.375e-6 * a - b)), (c - (1 + a) * b) / 77.27, 0.161 * (a - c)]


def robertson(x: Any) -> list[Any]:
    a, b, c = x
    return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b]


def brusselator(x: Any) -> Any:
    """From Hairer and Wanner, Solving ODEs II, section IV.1. The two species alternate, so the Jacobian is banded."""
    padded = np.concatenate((np.array([1.0, 3.0]), x, np.array([1.0, 3.0])))
    slopes = (padded[:-4] - 2 * x + padded[4:]) * ((MESH + 1) ** 2 / 50)
    u, v = x[::2], x[1::2]
    slopes[::2] += 1 + u * u * v - 4 * u
    slopes[1::2] += 3 * u - u * u * v
    return slopes


def cases() -> dict[str, tuple[Problem, Field]]:
    fields = {"detest_b1": populations, "hires": hires, "oregonator": oregonator, "robertson": robertson}
    start = np.c_[1 + np.sin(2 * np.pi * np.arange(1, MESH + 1) / (MESH + 1)), np.full(MESH, 3)].ravel()
    large = Problem(lambda t, x: brusselator(x), start, (0, 10))
    return {name: (problems.get(name), f) for name, f in fields.items()} | {"Brusselator": (large, brusselator)}


def solvers(problem: Problem, f: Field, times: np.ndarray, sizes: np.ndarray) -> dict[str, Callable[[float], Any]]:
    x0, span, compiled = np.array(problem.x0, dtype=float), problem.t_span, numba.njit(f)
    is_large = len(x0) > DENSE_UP_TO
    in_python = (lambda t, x: f(x)) if is_large else (lambda t, x: f(x.tolist()))

    def in_place(dx: Any, t: Any, x: Any, args: Any) -> None:
        for i, slope in enumerate(compiled(numba.carray(x, size))):
            dx[i] = slope

    size = len(x0)
    address = nb_diffeq_addr(in_place)

    def ours(method: str, rtol: float) -> np.ndarray:
        return solve(problem, IWP(5), rtol=rtol, method=method, calibration="componentwise", times=times).mean

    def by_scipy(method: str, rtol: float, **options: Any) -> np.ndarray:
        return solve_ivp(in_python, span, x0, method, times, rtol=rtol, atol=rtol * sizes / 1000, **options).y.T

    def by_cyrk(method: str, rtol: float) -> np.ndarray:
        found = nbsolve2_ivp(address, span, x0, method, times, rtols=np.full(size, rtol), atols=rtol * sizes / 1000)
        values = found.y.T.copy()
        found.free()
        return values

    band = {"jac_sparsity": sum(np.eye(size, k=k) for k in range(-2, 3))} if is_large else {}
    return {
        "ek1_block": partial(ours, "ek1_block"),
        **({} if is_large else {"ek1": partial(ours, "ek1")}),
        "LSODA": partial(by_scipy, "LSODA"),
        **({"LSODA, told the band": partial(by_scipy, "LSODA", lband=2, uband=2)} if is_large else {}),
        "BDF": partial(by_scipy, "BDF", **band),
        "CyRK LSODA": partial(by_cyrk, "LSODA"),
        "CyRK BDF": partial(by_cyrk, "BDF"),
    }


def seconds_to_reach(solver: Callable[[float], Any], exact: np.ndarray, ranges: np.ndarray) -> float:
    for rtol in 10.0 ** -np.arange(3, 12):
        found = solver(rtol)
        if found.shape == exact.shape and (np.abs(found - exact) / ranges).max() < ACCURACY:
            return best_seconds(partial(solver, rtol), repeats=3)
    return np.inf


def main() -> None:
    for name, (problem, f) in cases().items():
        t0, t1 = problem.t_span
        times = np.geomspace(1e-4, t1, POINTS) if name == "robertson" else np.linspace(t0, t1, POINTS + 1)[1:]
        truth = solve_ivp(
            lambda t, x, f=f: f(x), (t0, t1), problem.x0, "LSODA", rtol=1e-13, atol=1e-20, dense_output=True
        )
        timed = solvers(problem, f, times, np.abs(truth.y).max(axis=1))
        seconds = {key: seconds_to_reach(timed[key], truth.sol(times).T, np.ptp(truth.y, axis=1)) for key in timed}
        print(f"{name}, d = {problem.dimension}, in ms:", "; ".join(f"{k} {1e3 * s:.3g}" for k, s in seconds.items()))


if __name__ == "__main__":
    main()
