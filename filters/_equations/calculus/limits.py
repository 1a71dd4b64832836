"""The solution's derivatives at a start that lies on a jump of f or on a root of zero: their limits from the right.

The rules for the series are the kernels'. Here they run in Python, and the steps on such an edge get other values.
"""

import math
from itertools import zip_longest
from typing import Any

import numpy as np

from filters._equations.calculus.series import JUMPS, series_code
from filters._equations.programs.operations import OPERATIONS
from filters._equations.programs.program import LEAVES, Program, Step
from filters._kernels.layout import Rule

Series = list[float]  # the coefficients of 1, τ, τ², … found so far
_HUGE = 1e250
_POWERS = ("sqrt", "cbrt", "pow")


def solution_derivatives(program: Program, t0: float, x0: np.ndarray, params: np.ndarray, q: int) -> np.ndarray:
    """(q + 1, d), from x0 (order, d). At a kink they are those just after t0; NaN where there are none."""
    derivatives, series = _expand(program, None, t0, x0, params, q)
    if q == len(x0) or not any(_starts_on_edge(step, series) for step in program.steps):
        return derivatives

    # With u(t0) = 0, a coefficient of sign(u) or √u depends on later ones of u. So those are taken from the pass
    # before, which runs to a higher order, until the passes agree.
    deeper = 2 * q + 2
    earlier, series = None, [[] for _ in series_code(program, deeper - len(x0))[0].steps]
    for _ in range(2 * deeper):
        found, series = _expand(program, series, t0, x0, params, deeper)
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


@np.errstate(all="ignore")
def _expand(
    program: Program, before: list[Series] | None, t0: float, x0: np.ndarray, params: np.ndarray, q: int
) -> tuple[np.ndarray, list[Series]]:
    """The derivatives, and each step's series. Limits are taken only with the series of a pass `before`."""
    from filters._kernels.restart.taylor import coefficient  # imports Numba

    (order, d), derivatives = x0.shape, x0.ravel().tolist()
    values, code, _ = series_code(program, q - order)
    steps, firsts, roots, huge = values.steps, *_first_values(values.steps, before, t0, derivatives, params)
    y = np.zeros((q + 1 - order, len(steps)))
    y[0] = [0 if step[0] == "table" else first for step, (first,) in zip(steps, firsts, strict=True)]
    for k in range(len(y)):
        for rule, i, a, b, c in code.tolist() if k else ():
            if rule in (Rule.T, Rule.X):
                y[k, i] = k == 1 if rule == Rule.T else derivatives[a + k * d] / math.factorial(k)
            elif before and i in roots:
                u, *exponent = (y[: k + 1, source].tolist() for source in steps[i][1:])
                y[k, i] = _from_zero(steps[i][0], k, u + before[steps[i][1]][k + 1 :], *exponent)
            else:
                y[k, i] = coefficient(y, k, rule, i, a, b, c)
            if i in huge and not math.isfinite(y[k, i]):
                y[k, i] = 0
        derivatives += (y[k, list(program.outputs)] * math.factorial(k)).tolist()
    return np.reshape(derivatives, (q + 1, d)), [
        first + rest for first, rest in zip(firsts, y[1:].T.tolist(), strict=True)
    ]


def _first_values(
    steps: tuple[Step, ...], before: list[Series] | None, t0: float, x0: list[float], params: np.ndarray
) -> tuple[list[Series], set[int], set[int]]:
    """Each step's value just after t0, as a series of one term; the powers of zero; and the steps that overflow."""
    series, roots, huge = list[Series](), set[int](), set[int]()
    for position, (name, *arguments) in enumerate(steps):
        if name in LEAVES:
            given: Any = {"x": x0, "param": params}.get(name)
            value = t0 if name == "t" else arguments[0] if given is None else given[arguments[0]]
        elif before and _starts_on_edge(steps[position], series):
            ahead = [series[i] + before[i][1:] for i in arguments]
            if name in JUMPS:
                value = _after(name, [u[0] for u in ahead], _way(name, *ahead))
            else:
                value = _from_zero(name, 0, ahead[0], *(series[i] for i in arguments[1:]))
                roots.add(position)
        else:
            value = OPERATIONS[name].value(*(series[i][0] for i in arguments))
        if name not in LEAVES and _overflows(name, value, arguments, series, huge):
            huge.add(position)
        series.append([value if name == "table" else float(value)])
    return series, roots, huge


def _overflows(name: str, value: float, arguments: list[int], series: list[Series], huge: set[int]) -> bool:
    """Whether a value is too large for its series, and yet no pole: what is divided by it stays 0, as in a sigmoid."""
    if not abs(value) > _HUGE:
        return False
    from_pole = name not in ("add", "sub") and any(series[i][0] == 0 for i in arguments)
    return not from_pole and all(i in huge or np.isfinite(series[i][0]).all() for i in arguments)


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
