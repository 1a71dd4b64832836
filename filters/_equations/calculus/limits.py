"""Exact derivatives of the solution at its start, by arithmetic on truncated power series.

Differentiating the equations again and again swells without bound. This costs O(q²) for each step.
"""

import math
from itertools import zip_longest
from operator import mul
from typing import Any

import numpy as np

from filters._equations.programs.operations import OPERATIONS
from filters._equations.programs.program import LEAVES, Builder, Program, Step, operands

Series = list[float]  # the coefficients of 1, τ, τ², … found so far
JUMPS = ("sign", "floor", "lt", "le", "eq", "search", "mod")
_HUGE = 1e250
_POWERS = ("sqrt", "cbrt", "pow")
_WITH_OWN_RULE = ("add", "sub", "neg", "mul", "scale", "div", "abs", "min", "max", "where", "isnan", "take", *JUMPS)


def solution_derivatives(program: Program, t0: float, x0: np.ndarray, params: np.ndarray, q: int) -> np.ndarray:
    """(q + 1, d), from x0 (order, d). At a kink they are those just after t0; NaN where there are none."""
    steps, partials = with_partials(program, q - len(x0))
    derivatives, series = _expand(steps, partials, program.outputs, None, t0, x0, params, q)
    if q == len(x0) or not any(_starts_on_edge(step, series) for step in program.steps):
        return derivatives

    # With u(t0) = 0, a coefficient of sign(u) or √u depends on later ones of u. So those are taken from the pass
    # before, which runs to a higher order, until the passes agree.
    deeper = 2 * q + 2
    steps, partials = with_partials(program, deeper - len(x0))
    earlier, series = None, [[] for _ in steps]
    for _ in range(2 * deeper):
        found, series = _expand(steps, partials, program.outputs, series, t0, x0, params, deeper)
        if earlier is not None and np.array_equal(found[: q + 2], earlier[: q + 2], equal_nan=True):
            # A guard such as `if t == 0` gives f a value where its formula for later times has none.
            guarded = ~np.isfinite(found[len(x0)])
            found[len(x0), guarded], found[len(x0) + 1 :, guarded] = derivatives[len(x0), guarded], np.nan
            return found[: q + 1]
        earlier = found
    derivatives[len(x0) + 1 :] = np.nan
    return derivatives


@np.errstate(all="ignore")
def _starts_on_edge(step: Step, series: list[Series]) -> bool:
    """Whether what the step does just after t0 depends on the way that its argument goes."""
    if step[0] in _POWERS:
        return series[step[1]][0] == 0
    if step[0] not in JUMPS:
        return False
    starts = [series[i][0] for i in step[1:]]
    return any(_after(step[0], starts, way) != _after(step[0], starts, 0) for way in (-1, 1))


def _after(name: str, starts: list[Any], way: float) -> float:
    """The value of a jump once its argument has begun to rise (1) or fall (-1), or if it stays (0)."""
    value, moved, moving = OPERATIONS[name].value, list(starts), int(name == "search")
    if abs(way) == 1:
        moved[moving] = math.nextafter(starts[moving], way * math.inf)
    before, after = float(value(*starts)), float(value(*moved))
    if name == "mod":
        return before + starts[1] * np.rint((after - before) / starts[1])
    return after


def _way(name: str, a: Series, b: Series = ()) -> float:  # type: ignore[assignment]
    """Whether the argument of a jump rises or falls against the place where it jumps."""
    if name == "search":
        return _leading_sign(b[1:])
    edge = np.rint(np.divide(a[0], b[0])) if name == "mod" else 1
    return _leading_sign([u - edge * v for u, v in zip_longest(a[1:], b[1:], fillvalue=0.0)])


def with_partials(program: Program, depth: int) -> tuple[list[Step], dict[int, list[tuple[int, int]]]]:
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


@np.errstate(all="ignore")
def _expand(
    steps: list[Step], partials: dict[int, list[tuple[int, int]]], outputs: tuple[int, ...],
    before: list[Series] | None, t0: float, x0: np.ndarray, params: np.ndarray, q: int,
) -> tuple[np.ndarray, list[Series]]:  # fmt: skip
    order, d = x0.shape
    derivatives = x0.ravel().tolist()
    series: list[Series] = [[] for _ in steps]
    on_edge, huge = set[int](), set[int]()
    for k in range(q + 1 - order):
        for position, (name, *arguments) in enumerate(steps):
            if before and k == 0 and _starts_on_edge(steps[position], series):
                on_edge.add(position)
            if name == "x":
                value = derivatives[arguments[0] + k * d] / math.factorial(k)
            elif name == "t":
                value = t0 if k == 0 else k == 1
            elif name in LEAVES:
                value = 0 if k else params[arguments[0]] if name == "param" else arguments[0]
            elif before and position in on_edge and name in JUMPS and k == 0:
                ahead = [series[i] + before[i][1:] for i in arguments]
                value = _after(name, [u[0] for u in ahead], _way(name, *ahead))
            elif before and position in on_edge and name in _POWERS:
                u = series[arguments[0]] + before[arguments[0]][k + 1 :]
                value = _from_zero(name, k, u, *(series[i] for i in arguments[1:]))
            elif k == 0:
                value = OPERATIONS[name].value(*(series[i][0] for i in arguments))
            elif name in _WITH_OWN_RULE:
                value = _next_coefficient(name, series[position], *(series[i] for i in arguments))
            else:  # y′ = Σ (∂y/∂u)·u′, which needs the slopes only to the order before
                pairs = partials.get(position, ())
                value = sum(j * series[u][j] * series[p][k - j] for u, p in pairs for j in range(1, k + 1)) / k
            if k == 0 and name not in LEAVES and _overflows(name, value, arguments, series, huge):
                huge.add(position)
            elif position in huge and not math.isfinite(value):
                value = 0.0
            series[position].append(value if name == "table" else float(value))
        derivatives += [series[output][k] * math.factorial(k) for output in outputs]
    return np.reshape(derivatives, (q + 1, d)), series


def _overflows(name: str, value: float, arguments: list[int], series: list[Series], huge: set[int]) -> bool:
    """Whether a value is too large for its series, and yet no pole: what is divided by it stays 0, as in a sigmoid."""
    if not abs(value) > _HUGE:
        return False
    from_pole = name not in ("add", "sub") and any(series[i][0] == 0 for i in arguments)
    return not from_pole and all(i in huge or np.isfinite(series[i][0]).all() for i in arguments)


def _next_coefficient(name: str, y: Series, a: Series, b: Series = (), c: Series = ()) -> float:  # type: ignore[assignment]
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
        case "where":
            return (b if a[0] else c)[-1]
        case "mod":
            return a[-1] - np.rint(np.divide(a[0] - y[0], b[0])) * b[-1]
    return 0.0  # the rest are flat


def _from_zero(name: str, k: int, u: Series, exponent: Series | None = None) -> float:
    """Coefficient k of a power of u, where u = τ^m·w with m > 0."""
    power = exponent[0] if exponent else 1 / 2 if name == "sqrt" else 1 / 3
    if power <= 0 or (exponent and any(exponent[1:])):
        return float(np.power(0.0, power)) if k == 0 else math.nan if power else 0.0
    m = next((i for i, c in enumerate(u) if c), math.inf)
    if k < m * power:
        return 0.0
    if not (m * power).is_integer():
        return math.nan
    w = u[int(m) :] + [0.0] * k
    y = [float(np.cbrt(w[0]) if name == "cbrt" else np.power(w[0], power))]
    for n in range(1, k - round(m * power) + 1):  # from w·y′ = power·w′·y
        y.append(sum((power * j - (n - j)) * w[j] * y[n - j] for j in range(1, n + 1)) / (n * w[0]))
    return y[-1]


def _leading_sign(series: Series) -> float:
    return float(np.sign(next((c for c in series if c), 0.0)))
