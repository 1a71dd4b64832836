"""Exact derivatives of the solution at its start, by arithmetic on truncated power series.

Differentiating the equations again and again swells without bound. This costs O(q²) for each step.
"""

import math
from operator import mul

import numpy as np

from filters._equations.operations import OPERATIONS
from filters._equations.program import LEAVES, Builder, Program, Step, operands

Series = list[float]  # the coefficients of 1, τ, τ², … found so far
_WITH_OWN_RULE = ("add", "sub", "neg", "mul", "scale", "div", "abs", "sign", "floor", "min", "max")


def solution_derivatives(program: Program, t0: float, x0: np.ndarray, params: np.ndarray, q: int) -> np.ndarray:
    """(q + 1, d), from x0 (order, d). At a kink they are those just after t0; NaN where there are none."""
    steps, partials = _with_partials(program, q - len(x0))
    signs: dict[int, float] = {}
    while True:
        with np.errstate(all="ignore"):
            derivatives, series = _expand(steps, partials, program.outputs, signs, t0, x0, params, q)
        # sign(u) with u(t0) = 0 takes the side to which u moves, which is known only now.
        leaving = {
            position: _leading_sign(series[step[1]])
            for position, step in enumerate(steps)
            if step[0] == "sign" and position not in signs and series[step[1]][0] == 0 and any(series[step[1]])
        }
        if not leaving:
            return derivatives
        signs |= leaving


def _with_partials(program: Program, depth: int) -> tuple[list[Step], dict[int, list[tuple[int, int]]]]:
    """Add steps for the slope of each function, and for their slopes in turn, `depth` times.

    Returns for each such step its (argument, slope) pairs, leaving out arguments that are constant in time.
    """
    builder, varies, partials = Builder(program.steps), list[bool](), {}
    for _ in range(depth):
        for position in range(len(varies), len(builder.steps)):
            step = builder.steps[position]
            moving = [(argument, i) for argument, i in enumerate(operands(step)) if varies[i]]
            varies.append(step[0] in ("t", "x") or bool(moving))
            if step[0] not in _WITH_OWN_RULE:
                partials[position] = [(i, builder.partial(position, argument).position) for argument, i in moving]
    return builder.steps, partials


def _expand(
    steps: list[Step], partials: dict[int, list[tuple[int, int]]], outputs: tuple[int, ...],
    signs: dict[int, float], t0: float, x0: np.ndarray, params: np.ndarray, q: int,
) -> tuple[np.ndarray, list[Series]]:  # fmt: skip
    order, d = x0.shape
    derivatives = x0.ravel().tolist()
    series: list[Series] = [[] for _ in steps]
    for k in range(q + 1 - order):
        for position, (name, *arguments) in enumerate(steps):
            if name == "x":
                value = derivatives[arguments[0] + k * d] / math.factorial(k)
            elif name == "t":
                value = t0 if k == 0 else k == 1
            elif name in LEAVES:
                value = 0 if k else params[arguments[0]] if name == "param" else arguments[0]
            elif k == 0:
                value = signs.get(position, OPERATIONS[name].value(*(series[i][0] for i in arguments)))
            elif name in _WITH_OWN_RULE:
                value = _next_coefficient(name, series[position], *(series[i] for i in arguments))
            else:  # y′ = Σ (∂y/∂u)·u′, which needs the slopes only to the order before
                pairs = partials.get(position, ())
                value = sum(j * series[u][j] * series[p][k - j] for u, p in pairs for j in range(1, k + 1)) / k
            series[position].append(float(value))
        derivatives += [series[output][k] * math.factorial(k) for output in outputs]
    return np.reshape(derivatives, (q + 1, d)), series


def _next_coefficient(name: str, y: Series, a: Series, b: Series = ()) -> float:  # type: ignore[assignment]
    match name:
        case "add":
            return a[-1] + b[-1]
        case "sub":
            return a[-1] - b[-1]
        case "neg":
            return -a[-1]
        case "mul":
            return sum(map(mul, a, reversed(b)))
        case "scale":
            return sum(u * v for u, v in zip(a, reversed(b), strict=True) if u)
        case "div":
            return np.divide(a[-1] - sum(map(mul, y, reversed(b))), b[0])
        case "abs":
            return _leading_sign(a) * a[-1]
        case "min":
            return min(a, b)[-1]  # lists compare as the series do just after t0
        case "max":
            return max(a, b)[-1]
    return 0.0  # sign and floor are flat


def _leading_sign(series: Series) -> float:
    return float(np.sign(next((c for c in series if c), 0.0)))
