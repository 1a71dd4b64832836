"""Evaluates a reference solution, and holds it to its ODE.

Within step i of its mesh, at the share s of the way, a state is c₀ + s·(c₁ + (s − node₁)·(c₂ + …)): Newton's form,
with c = coefficients[i, state].
"""

import math

import numpy as np

from filters._kernels.compiler.compiling import kernel
from filters._kernels.simd.lanes import any_lane, lane, splat, where
from filters._kernels.simd.packing import WIDTH
from filters._kernels.simd.views import call_field, view

_BLUR = 2.0**-46  # of a time, by its rounding and what interpolation makes of that
_SHORTEST = 2e-12  # of its time. In a shorter step, rounding may put a point on the wrong side of a switch.
_TRIALS = 7  # neighbours in a stencil are moved apart


@kernel
def evaluate(mesh: np.ndarray, coefficients: np.ndarray, nodes: np.ndarray, times: np.ndarray, x: np.ndarray) -> None:
    """Fill x (time, component). Times that follow one another are found at once, and any others by bisection."""
    i, last = 0, len(mesh) - 2
    for point in range(len(times)):
        t = times[point]
        if not mesh[i] <= t < mesh[i + 1]:
            i, above = (i + 1, i + 2) if i < last and mesh[i + 1] <= t < mesh[i + 2] else (0, last + 1)
            while above - i > 1:
                middle = (i + above) // 2
                i, above = (middle, above) if mesh[middle] <= t else (i, middle)
        share = (t - mesh[i]) / (mesh[i + 1] - mesh[i])
        for c in range(x.shape[1]):
            value = coefficients[i, c, len(nodes) - 1]
            for k in range(len(nodes) - 2, -1, -1):
                value = value * (share - nodes[k]) + coefficients[i, c, k]
            x[point, c] = value


@kernel
def find_residuals(
    field: int, params: int, origin: float, mesh: np.ndarray, coefficients: np.ndarray, nodes: np.ndarray,
    spacing: float,  # the most between two points
    absolute: np.ndarray, relative: float,  # how far each state may be off
    lanes: np.ndarray,  # (2, 1): 0.5, 1.5, …; and room for t
    y_array: np.ndarray,  # work (4, state): the value, the slope or residual, the residual allowed, and an earlier f
    f_array: np.ndarray,  # work
    found: np.ndarray,  # out (place, 2): from and to
    missing: np.ndarray,  # out (component): what the residuals there add up to
) -> int:  # fmt: skip
    """Where the slope of the highest derivative is not f. Returns the number of such places."""
    y, f, t, n, count = view(y_array), view(f_array), view(lanes)[1], len(absolute), 0
    d = len(missing)
    for i in range(len(mesh) - 1):
        h = mesh[i + 1] - mesh[i]
        packs = math.ceil(h / (spacing * WIDTH)) if h > _SHORTEST * abs(mesh[i] + origin) else 0
        for p in range(packs):
            t[0] = (view(lanes)[0, 0] + float(p * WIDTH)) * (h / (packs * WIDTH)) + (mesh[i] + origin)
            share = ((t[0] - origin) - mesh[i]) / h
            for c in range(n):
                value, slope = splat(coefficients[i, c, len(nodes) - 1]), splat(0.0)
                for k in range(len(nodes) - 2, -1, -1):
                    slope = slope * (share - nodes[k]) + value
                    value = value * (share - nodes[k]) + coefficients[i, c, k]
                y[0, c], y[1, c] = value, slope * (1 / h)
            call_field(field, t, y[0], params, f, 0)
            doubtful = False
            for c in range(n - d, n):
                y[2, c] = (abs(y[0, c]) * relative + absolute[c] + abs(y[1, c] * t[0]) * _BLUR) * (1 / h)
                y[1, c] = abs(y[1, c] - f[c - n + d])
                doubtful |= any_lane(y[1, c] > y[2, c])
            if not doubtful:
                continue
            # A stiff f magnifies what the state may be off by. Moving each state by that much shows how far.
            for c in range(d):
                y[3, c] = f[c]
            for moved in range(min(n, _TRIALS)):
                for c in range(moved, n, _TRIALS):
                    y[0, c] += abs(y[0, c]) * relative + absolute[c]
                call_field(field, t, y[0], params, f, 0)
                for c in range(d):
                    y[2, n - d + c] += abs(f[c] - y[3, c])
                    y[3, c] = f[c]
            is_missed = False
            for c in range(n - d, n):
                excess = where(y[1, c] > y[2, c], y[1, c] * (h / (packs * WIDTH)), 0.0)
                is_missed |= any_lane(excess > 0.0)
                for k in range(WIDTH):
                    missing[c - n + d] += lane(excess, k)
            if is_missed and count < len(found):
                found[count, 0], found[count, 1] = mesh[i] + h * p / packs, mesh[i] + h * (p + 1) / packs
                count += 1
    return count
