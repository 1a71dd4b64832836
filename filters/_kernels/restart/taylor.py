"""The solution's derivatives at a point, by arithmetic on truncated power series.

Compiled code gives each step's value, and the rules here give its higher coefficients. `_equations.calculus.limits`
runs the same rules in Python, where a start on a root of zero or on a jump needs a limit.
"""

import numpy as np

from filters._kernels.compiler.compiling import kernel, piece, subroutine
from filters._kernels.layout import Expansion, Rule
from filters._kernels.simd.lanes import Lanes, floor, splat, where
from filters._kernels.simd.views import View, call_field, view

_T, _X, _ADD, _SUB, _NEG, _MULTIPLE, _MUL, _SCALE, _DIV, _ABS, _MIN, _MAX, _WHERE, _MOD, _CHAIN = map(int, Rule)


@piece
def is_below(y: View, k: int, a: int, b: int, times_b: float) -> Lanes:
    """Whether series a is below a multiple of series b just after the point."""
    gap = splat(0.0)
    for j in range(k + 1):
        gap = where(gap == 0.0, y[j, a] - y[j, b] * times_b, gap)
    return gap < 0.0


@piece
def coefficient(y: View, k: int, rule: int, i: int, a: int, b: int, c: int) -> Lanes:
    """Coefficient k ≥ 1 of step i. `y` is over (power, step)."""
    total = splat(0.0)
    if rule == _MULTIPLE:
        total = where(y[0, a] == 0.0, 0.0, y[0, a] * y[k, b])
    elif rule == _ADD:
        total = y[k, a] + y[k, b]
    elif rule == _SUB:
        total = y[k, a] - y[k, b]
    elif rule == _NEG:
        total = -y[k, a]
    elif rule == _MUL:
        for j in range(k + 1):
            total += y[j, a] * y[k - j, b]
    elif rule == _SCALE:
        for j in range(k + 1):
            total += where(y[j, a] == 0.0, 0.0, y[j, a] * y[k - j, b])
    elif rule == _DIV:
        for j in range(k):
            total += y[j, i] * y[k - j, b]
        total = (y[k, a] - total) / y[0, b]
    elif rule == _CHAIN:  # y′ = Σ (∂y/∂u)·u′; this is term c, with u in a and the slope in b
        for j in range(1, k + 1):
            total += y[j, a] * y[k - j, b] * float(j)
        total = total / float(k) + (y[k, i] if c else splat(0.0))
    elif rule == _WHERE:
        total = where(y[0, a] == 0.0, y[k, c], y[k, b])
    elif rule == _ABS:
        total = where(is_below(y, k, a, a, 0.0), -y[k, a], y[k, a])
    elif rule == _MOD:
        total = y[k, a] - floor((y[0, a] - y[0, i]) / y[0, b] + 0.5) * y[k, b]
    else:
        below = is_below(y, k, a, b, 1.0)
        total = where(below if rule == _MIN else ~below, y[k, a], y[k, b])
    return total


@subroutine
def expand(expansion: Expansion, order: int, params: int, t: View, X: View, pack: int) -> None:
    """Fill X (derivative, component) from its first `order` rows. A derivative that does not exist is not finite."""
    y, code, (rows, d), factorial = view(expansion.series), expansion.code, X.shape, 1.0
    call_field(expansion.field, t, X, params, y, pack)
    for k in range(rows - order):
        factorial *= max(k, 1)
        for line in range(len(code) if k else 0):
            rule, i, a, b, c = code[line, 0], code[line, 1], code[line, 2], code[line, 3], code[line, 4]
            if rule == _T:
                y[k, i] = expansion.unit if k == 1 else 0.0
            elif rule == _X:
                y[k, i] = X[k, a] / factorial  # a may run on into the next rows
            else:
                y[k, i] = coefficient(y, k, rule, i, a, b, c)
        for c in range(d):
            X[order + k, c] = y[k, expansion.outputs[c]] * factorial


@kernel
def expand_packs(
    expansion: Expansion, order: int, params: int,
    t: np.ndarray,  # (1,)
    derivatives: np.ndarray,  # (pack, derivative, component)
    on_edge: np.ndarray,  # out (pack,): 1 where f jumps just after t, so that its value there misleads
) -> None:  # fmt: skip
    y = view(expansion.series)
    for p in range(len(derivatives)):
        expand(expansion, order, params, view(t), view(derivatives)[p], p)
        for gap in expansion.gaps:
            falls = (y[0, gap] == 0.0) & is_below(y, y.shape[0] - 1, gap, gap, 0.0)
            view(on_edge)[p] = where(falls, 1.0, view(on_edge)[p])
