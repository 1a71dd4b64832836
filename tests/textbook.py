"""Independent truth: the published values, and the textbook filter and smoother in 80-digit arithmetic.

Nothing here shares code with `filters`: covariances are plain, matrices dense, and derivatives SymPy's.
"""

import json
from pathlib import Path
from types import SimpleNamespace

import mpmath
import numpy as np
import sympy

from filters import IOUP, IWP, Matern

mp = mpmath.mp.clone()
mp.dps = 80


def expected(name):
    return json.loads((Path(__file__).parent / "expected" / f"{name}.json").read_text(encoding="utf-8"))


def make_prior(name, q, theta):
    if name == "iwp":
        return IWP(q)
    return IOUP(q, rate=theta) if np.ndim(theta) == 2 else {"ioup": IOUP, "matern": Matern}[name](q, theta)


def drift(name, q, theta, d=1):
    n = (q + 1) * d
    F = mp.zeros(n)
    for i in range(n - d):
        F[i, i + d] = 1
    for c in range(d):
        if np.ndim(theta) == 2:
            F[q * d + c, q * d :] = mp.matrix([theta[c]])
        elif name == "ioup":
            F[q * d + c, q * d + c] = theta
        elif name == "matern":
            for i in range(q + 1):
                F[q * d + c, i * d + c] = -mp.binomial(q + 1, i) * (-mp.mpf(theta)) ** (q + 1 - i)
    return F


def transition(F, h, d=1, halvings=0):
    """Van Loan's block exponential, which is sound with this many digits once the step is short."""
    n = F.rows
    block = mp.zeros(2 * n)
    block[:n, :n], block[n:, n:] = F, -F.T
    for i in range(n - d, n):
        block[i, n + i] = 1
    exponential = mp.expm(block * h / 2**halvings)
    A = exponential[:n, :n]
    Q = exponential[:n, n:] * A.T
    for _ in range(halvings):
        A, Q = A * A, A * Q * A.T + Q
    return A, Q


def floats(matrix):
    return np.array(matrix.tolist(), dtype=float)


def symbolic_derivatives(right_sides, state, t, start, t0, q):
    """x, x′, …, x⁽ᑫ⁾ at t0, end to end, by the chain rule. `state` is (x, x′, …) and `start` its values."""
    d, rates = len(right_sides), [*state[len(right_sides) :], *right_sides]
    values, current = list(start), list(right_sides)
    while len(values) < (q + 1) * d:
        values += sympy.lambdify([t, *state], current, [vars(mp), "mpmath"])(mp.mpf(t0), *map(mp.mpf, start))
        if len(values) < (q + 1) * d:
            current = [e.diff(t) + sum(e.diff(s) * r for s, r in zip(state, rates, strict=True)) for e in current]
    return values


def solve(
    right_sides, state, t, start, end, steps, F, *, share,
    method="ek0", init="taylor", calibration="mle", noise=0, smooth=False, x0_std=0,
):  # fmt: skip
    """States on the grid, and at `share` of the way through each step, where nothing is observed."""
    d, n, known = len(right_sides), F.rows, len(state)
    f = sympy.lambdify([t, *state], right_sides, [vars(mp), "mpmath"])
    J = sympy.lambdify([t, *state], sympy.Matrix(right_sides).jacobian(state).tolist(), [vars(mp), "mpmath"])
    first = symbolic_derivatives(right_sides, state, t, start, 0, (n if init == "taylor" else known + d) // d - 1)
    m = mp.matrix(first + [0] * (n - len(first)))
    P = mp.diag([mp.mpf(s) ** 2 for s in np.broadcast_to(x0_std, known).tolist()] + [int(init == "zero")] * (n - known))
    h = mp.mpf(end) / steps
    (A, Q), parts = (
        transition(F, h, d),
        [transition(F, h * part, d) for part in (mp.mpf(share), 1 - mp.mpf(share))],
    )

    states, moves, misfit, log_det = [(m, P)], [], 0, 0
    for step in range(1, steps + 1):
        arguments = (h * step, *(A * m)[:known])
        v = mp.matrix(f(*arguments)) - (A * m)[known : known + d]
        H, slopes = mp.eye(n)[known : known + d, :], J(*arguments)
        for i, j in np.ndindex(d, known):
            if method == "ek1" or (method == "ek1_diagonal" and j % d == i):
                H[i, j] = -slopes[i][j]
        scale = (v.T * (H * Q * H.T) ** -1 * v)[0] / d if calibration == "dynamic" else 1
        for part_A, part_Q in parts:
            m, P = part_A * m, part_A * P * part_A.T + scale * part_Q
            states.append((m, P))
            moves.append((part_A, m, P))
        S = H * P * H.T + noise * mp.eye(d)
        K = P * H.T * S**-1
        states[-1] = m, P = m + K * v, P - K * S * K.T
        misfit, log_det = misfit + (v.T * S**-1 * v)[0], log_det + mp.log(mp.det(S))

    for i in reversed(range(len(moves) if smooth else 0)):
        (m, P), (part_A, predicted_m, predicted_P), (later_m, later_P) = states[i], moves[i], states[i + 1]
        G = P * part_A.T * predicted_P**-1
        states[i] = m + G * (later_m - predicted_m), P + G * (later_P - predicted_P) * G.T

    sigma2 = misfit / (steps * d) if calibration == "mle" else mp.mpf(1)
    return SimpleNamespace(
        mean=np.array([floats(m).ravel() for m, _ in states]),
        covariance=np.array([floats(P * sigma2) for _, P in states]),
        sigma2=float(sigma2),
        log_likelihood=float(-(misfit / sigma2 + log_det + steps * d * mp.log(2 * mp.pi * sigma2)) / 2),
    )
