"""Functions in the manner of `solve_ivp` users give SciPy's answer, and all but a few are compiled."""

import dataclasses
import enum
import functools
import math
import types
import warnings
from collections import namedtuple
from math import exp

import numba
import numpy as np
import pandas as pd
import pytest
import sympy
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, linalg, ndimage, optimize, signal, sparse, special

from filters import IWP, Problem, solve

KNOTS, LEVELS = np.array([0, 0.5, 1.2, 2, 3]), np.array([0, 1, 0.2, 0.7, 0.0])
ROWS = np.linspace(0, 3, 5000)
LAPLACIAN = sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(3, 3)).tocsr()
OLD_LAPLACIAN = sparse.csr_matrix(LAPLACIAN)
MASS = np.array([[2.0, 1, 0], [1, 3, 0], [0, 0, 1]])
FACTORS, BUFFER = linalg.lu_factor(MASS), np.zeros(3)
TABLE = pd.DataFrame({"t": KNOTS, "u": LEVELS})
Rates = namedtuple("Rates", "gain loss")
RATES, SETTINGS = Rates(0.3, 0.8), types.SimpleNamespace(k=0.4, law=lambda v: math.tanh(v))


def schedule(t, y):
    if t < 0.7:
        dose = 1.0
    elif t < 1.5:
        dose = 0.0
    else:
        dose = 0.5
    return dose - y


def separate_ifs(t, y):
    if 0 <= t < 1:
        k = 1
    if t >= 1:
        k = 2
    return -k * y


def dose_loop(t, y):
    rate = 0
    for start in np.arange(0.1, 3, 0.1):
        if abs(t - start) < 0.02:
            rate += 0.5
    return rate - y


def and_or(t, y):
    heating = (y[0] < 2 and t > 0.4) or not t < 2.5
    return [heating - y[0], y[0] - y[1], -y[2]]


def masked(t, y):
    y = y.copy()
    y[y < 0.4] = 0.4
    return -0.3 * y


def masked_twice(t, y):
    slope, high = -0.2 * y, y > 0.6
    slope[high] = -y[high]
    return slope


def into_a_global_buffer(t, y):
    BUFFER[0], BUFFER[1:] = -y[0], y[:-1] - y[1:]
    return BUFFER.copy()


def with_local_imports(t, y):
    import math
    from math import cos

    return [math.log(1 + y[0], 2) * cos(t), -math.hypot(*y), math.copysign(0.1, t - 1)]


def with_a_varying_mass(t, y):
    c = np.cos(y[0])
    return np.linalg.solve(np.array([[c, 2.0, 0], [2, 1, c], [0, c, 3]], dtype=float), -y)


def with_a_safe_division(t, y):
    return -np.divide(y, y.sum(), out=np.zeros_like(y), where=y.sum() != 0) * y


def with_a_harmless_try(t, y):
    try:
        k = {"a": 1}["b"]
    except KeyError:
        k = 0.5
    with np.errstate(all="ignore"):
        return -k * y


def with_a_guard(t, y):
    if t < 0:
        raise ValueError("before the start")
    return -y


def with_scatter(t, y):
    slope = np.empty(3)
    slope.fill(0.1)
    np.add.at(slope, [0, 0, 2], -y)
    return slope


def with_a_filled_matrix(t, y):
    matrix = np.ones((3, 3)) * 0.1
    np.fill_diagonal(matrix, -1)
    matrix[0, 1] = np.sin(t)
    return linalg.expm(np.zeros((3, 3))) @ matrix @ y


def lane_emden(t, y):
    return [y[1], -y[0] / 3 if t == 0 else -y[0] - 2 * (y[1] - 0.5) / t, 0]


def with_an_assertion(t, y):
    if y[0] < -5:
        raise ValueError("negative")
    return -y


def with_an_iteration(t, y):
    root = 1.0
    while abs(root * root - 1 - y[0] ** 2) > 1e-13:
        root = (root + (1 + y[0] ** 2) / root) / 2
    return -y / root


def timed(function):
    @functools.wraps(function)
    def wrapper(*arguments, **keywords):
        return function(*arguments, **keywords)

    return wrapper


class Kind(enum.Enum):
    FAST, SLOW = 1, 2


class Base:
    __slots__ = ("k",)

    def flux(self, v):
        return self.k * max(0, math.sin(v))

    @staticmethod
    def source(t):
        return exp(-t)


class Reactor(Base):
    def __init__(self):
        self.k, self.kind, self.work = 0.7, Kind.FAST, np.zeros(3)

    @property
    def speed(self):
        return 2 if self.kind is Kind.FAST else 1

    def flux(self, v):
        return self.speed * super().flux(v)

    def rhs(self, t, y):
        for i, v in enumerate(y):
            self.work[i] = self.source(t) - self.flux(v)
        return self.work.copy()


@dataclasses.dataclass(frozen=True)
class Pump:
    rate: float = 0.5

    def __call__(self, t, y):
        return [min(self.rate, v) * -1 for v in y]


@functools.lru_cache
def cached_rate(t):
    return 1 + math.sin(t)


def lambdified():
    t, *y = sympy.symbols("t a b c")
    sides = [sympy.Piecewise((-y[0], t < 1), (y[1], True)), -sympy.Max(y[1], 0.3), sympy.exp(-t) - y[2]]
    return sympy.lambdify((t, y), sides)


def forced(u):
    return lambda t, y: u(t) - y


COMPILED = {
    "elif": schedule,
    "separate ifs": separate_ifs,
    "29 doses": dose_loop,
    "and, or, not": and_or,
    "any": lambda t, y: any(a <= t < a + 0.2 for a in (0.5, 1.5)) - y,
    "float of a comparison": lambda t, y: float(t > 1) - y * int(t < 2),
    "sum of comparisons": lambda t, y: np.sum(y > 0.4) - sum(y > 0.3) - y,
    "NumPy's sum of two truths": lambda t, y: ((y[0] > 0.5) + (y[1] > 0.3)) * -y,
    "& and ~": lambda t, y: -y * ((y > 0.3) & ~(y > 0.7) | (t > 2)),
    "max and min": lambda t, y: [-max(y), min(y[0], 0.5, t), -max(0, y[2] - 0.1)],
    "max of a generator": lambda t, y: -max(abs(v) for v in y) * y,
    "array max": lambda t, y: y.min() - np.max(y) * y,
    "fmax": lambda t, y: -np.fmax(np.sqrt(y - 0.3), 0.1),
    "square wave": lambda t, y: (1 if t % 1 < 0.5 else -1) - y,
    "floor division": lambda t, y: (-1) ** (t // 0.7) - y,
    "divmod": lambda t, y: divmod(t, 0.8)[1] + math.fmod(-t, 0.7) - y,
    "rounding": lambda t, y: round(t) + np.round(t, 1) + math.ceil(t) - math.trunc(t - 1.5) - y,
    "list by day": lambda t, y: [1, 0, 2][min(int(t), 2)] - y,
    "dict by day": lambda t, y: {0: 1.0, 1: 0.5}.get(int(t), 0) - y,
    "searchsorted": lambda t, y: LEVELS[np.searchsorted(KNOTS, t, side="right") - 1] - y,
    "where": lambda t, y: np.where(y > 0.3, -np.sqrt(y - 0.29), -0.1),
    "select": lambda t, y: np.select([t < 1, t < 2], [1, y], default=-1) - y,
    "piecewise": lambda t, y: np.piecewise(t, [t < 1, t >= 2], [lambda s: s**2, 2, 0.5]) - y,
    "piecewise in y": lambda t, y: np.piecewise(y, [y < 0.4], [lambda v: -v, lambda v: -2 * v]),
    "clip": lambda t, y: np.clip(-3 * y, -1, None) + np.clip([t, t, t], 0, 0.2) + y.clip(0, 0.1),
    "heaviside": lambda t, y: np.heaviside(t - 1, 0.5) - np.heaviside(y - 0.1, 0) * y,
    "nan_to_num": lambda t, y: -np.nan_to_num(np.log(y - 0.1), nan=0.0).clip(0, 1) - 0.2,
    "isnan": lambda t, y: [-0.2 if np.isnan(np.sqrt(v)) else -0.3 for v in y],
    "mask": masked,
    "mask on both sides": masked_twice,
    "interp": forced(lambda t: np.interp(t, KNOTS[1:-1], LEVELS[1:-1], left=2, right=-1)),
    "interp in y": lambda t, y: -np.interp(y, [0, 0.5, 1], [0, 0.1, 1]),
    "periodic interp": forced(lambda t: np.interp(t, [0.2, 0.7], [0, 1], period=1)),
    "interp of 5,000 rows": forced(functools.partial(np.interp, xp=ROWS, fp=ROWS**2)),
    "interp of a table": lambda t, y: np.interp(t, TABLE["t"], TABLE.u) - y,
    "interp1d": forced(interpolate.interp1d(KNOTS, LEVELS)),
    "interp1d, filled": forced(interpolate.interp1d(KNOTS[1:4], LEVELS[1:4], bounds_error=False, fill_value=(1, 2))),
    **{f"interp1d, {kind}": forced(interpolate.interp1d(KNOTS, LEVELS, kind, fill_value="extrapolate"))
       for kind in ("cubic", "previous", "next", "nearest", "zero")},
    "CubicSpline": forced(interpolate.CubicSpline(KNOTS / 2, LEVELS, bc_type="periodic")),
    "Pchip of vectors": forced(interpolate.PchipInterpolator(KNOTS, np.c_[LEVELS, KNOTS, -LEVELS])),
    "B-spline": forced(interpolate.make_interp_spline(KNOTS, LEVELS)),
    "UnivariateSpline": forced(interpolate.UnivariateSpline(KNOTS, LEVELS, s=0)),
    "sparse array": lambda t, y: (0.5 * LAPLACIAN.T) @ y + y @ LAPLACIAN,
    "sparse matrix": lambda t, y: OLD_LAPLACIAN * y + OLD_LAPLACIAN.dot(y**2),
    "sparse, made inside": lambda t, y: (1 + t) * sparse.diags_array([-1.0, -2, -3]) @ y,
    "constant mass matrix": lambda t, y: np.linalg.solve(MASS, -y) + linalg.lu_solve(FACTORS, -y),
    "varying mass matrix": with_a_varying_mass,
    "stencil": lambda t, y: np.roll(y, 1) - y + 0.1 * np.gradient(y, 0.5) + np.diff(np.pad(y, 1), 2),
    "cross and outer": lambda t, y: np.cross(y, [0, 0, 1]) - np.outer(y, y).sum(axis=1),
    "einsum and norm": lambda t, y: -np.einsum("ij,j->i", MASS, y) / (1 + np.linalg.norm(y, 1)),
    "polynomials": lambda t, y: np.polyval([0.1, -1, 0], y) + np.poly1d([1, 0])(t),
    "special functions": lambda t, y: special.expit(900 * (t - 1)) - special.erfc(y) * np.logaddexp(0, y),
    "float and item": lambda t, y: [-float(y[0]), -y[1].item(), -np.float64(y[2])],
    "isinstance and type": lambda t, y: -y * (isinstance(t, float) + np.isscalar(t) + (type(y) is np.ndarray)),
    "global buffer": into_a_global_buffer,
    "local imports": with_local_imports,
    "safe division": with_a_safe_division,
    "harmless try": with_a_harmless_try,
    "guard outside the span": with_a_guard,
    "add.at": with_scatter,
    "filled matrix": with_a_filled_matrix,
    "singular start": lane_emden,
    "method with a buffer": Reactor().rhs,
    "dataclass": Pump(),
    "named tuple and namespace": lambda t, y: RATES.gain - RATES.loss * y + SETTINGS.k * SETTINGS.law(y[0]),
    "decorator": timed(schedule),
    "partial": functools.partial(lambda t, y, law: [law(-v) for v in y], law=math.atan),
    "function in args": (lambda t, y, u, k: u(t) - k["loss"] * y, (lambda t: math.cos(t) if t < 2 else 0, {"loss": 2})),
    "vectorize": lambda t, y: np.vectorize(lambda v: -v if v > 0.4 else -0.1)(y),
    "lru_cache": lambda t, y: -cached_rate(t) * y,
    "njit": numba.njit(lambda t, y: -np.sin(y) * t),
    "row of 5,000": lambda t, y: ROWS[int(t * 1000)] - y,
    "sinc, square and laplace": lambda t, y: np.sinc(t) + signal.square(3 * t, 0.3) + ndimage.laplace(y),
    "lambdify": lambdified(),
}  # fmt: skip
IN_PYTHON = {
    "Bessel function": lambda t, y: -special.j1(y),
    "FFT": lambda t, y: np.fft.ifft(np.fft.fft(y) * [0, -1, -1]).real,
    "root finder": lambda t, y: -optimize.brentq(lambda z: z**3 + z - y[0], -9, 9, xtol=1e-15) * y,
    "eigenvalues": lambda t, y: -np.linalg.eigvalsh(MASS + np.diag(y))[0] * y,
    "guard on y": with_an_assertion,
    "iteration": with_an_iteration,
    "row of a table": lambda t, y: TABLE.u[TABLE.t <= t].iloc[-1] - y,
}


@pytest.mark.parametrize("name", [*COMPILED, *IN_PYTHON])
def test_an_idiom_agrees_with_scipy(name):
    idiom, start = (COMPILED | IN_PYTHON)[name], [1.0, 0.5, 0.25]
    f, args = idiom if isinstance(idiom, tuple) else (idiom, None)
    with warnings.catch_warnings(record=True) as notices, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        problem = Problem(f, start, (0, 3), args=args)
        assert problem.estimated == (name in IN_PYTHON), [str(notice.message) for notice in notices]
        post = solve(problem, IWP(2), 1e-3 if problem.estimated else 1e-5, method="ek1")
        times = post.t[:: len(post.t) // 30]
        exact = integrate.solve_ivp(f, (0, 3), start, t_eval=times, args=args, rtol=1e-9, atol=1e-11, max_step=0.01)
    # A step across a jump costs about h.
    assert_allclose(post.mean[:: len(post.t) // 30], exact.y.T, atol=2e-3 if problem.estimated else 1e-4, rtol=0)
