"""Independent truth: the published values, and the textbook filter and smoother in 80-digit arithmetic.

Nothing here shares code with `filters`: covariances are plain, matrices dense, and derivatives SymPy's.
"""

import decimal
import functools
import itertools
import json
from pathlib import Path
from types import SimpleNamespace

import mpmath
import numpy as np
import sympy

from filters import IOUP, IWP, GaussMarkov, Matern, Oscillator

mp = mpmath.mp.clone()
mp.dps = 80
POLYNOMIALS = {"iwp": "s", "ioup": "s - theta", "matern": "(s - theta)^(q + 1)", "oscillator": "s^2 + theta^2"}


def expected(name):
    return json.loads((Path(__file__).parent / "expected" / f"{name}.json").read_text(encoding="utf-8"))


def make_prior(name, q, theta):
    """`name` may be a polynomial, and `theta` a rate matrix."""
    if name in ("iwp", "jacobian"):
        return IWP(q) if name == "iwp" else IOUP(q, rate="jacobian")
    if np.ndim(theta) == 2:
        return IOUP(q, rate=theta)
    kinds = {"ioup": IOUP, "matern": Matern, "oscillator": Oscillator}
    return kinds[name](q, theta) if name in kinds else GaussMarkov.from_polynomial(name, q, theta)


def drift(name, q, theta, d=1):
    """F; or for the prior that follows the Jacobian, a function that makes F of that."""
    if name == "jacobian":
        return lambda rate: drift("ioup", q, rate, d)
    n = (q + 1) * d
    F = mp.zeros(n)
    for i in range(n - d):
        F[i, i + d] = 1
    if np.ndim(theta) == 2:
        F[q * d :, q * d :] = mp.matrix(theta)
        return F
    s = sympy.Symbol("s")
    polynomial = sympy.sympify(POLYNOMIALS.get(name, name), {"q": q, "theta": sympy.Rational(theta)}, rational=True)
    for power, coefficient in enumerate(sympy.Poly(polynomial, s).monic().all_coeffs()[1:]):
        for c in range(d):
            F[q * d + c, (q - power) * d + c] = -mp.mpf(coefficient.p) / coefficient.q
    return F


def expm(matrix):
    """By its series, scaled and squared. Decimal is several times as fast as mpmath."""
    halvings = max(0, mp.mag(mp.mnorm(matrix, 1)) + 8)
    with decimal.localcontext(prec=120):
        small = np.array([[decimal.Decimal(str(x)) for x in row] for row in matrix.tolist()]) / 2**halvings
        total = term = np.eye(matrix.rows, dtype=int).astype(object)
        for k in range(1, matrix.rows + 24):
            term = term @ small / k
            total = total + term
        for _ in range(halvings):
            total = total @ total
    return mp.matrix([[mp.mpf(str(x)) for x in row] for row in total])


def for_components(rows, d):
    return mp.matrix(np.kron(np.array(rows), np.eye(d, dtype=int).astype(object)))


def transition(F, h, d=1, halvings=0, w=None):
    """Van Loan's block exponential, which is sound with this many digits once the step is short.

    `w` is the scale of each component's noise.
    """
    n, own = F.rows, np.array(F.tolist())[::d, ::d]
    if d > 1 and for_components(own, d) == F:
        A, Q = (for_components(part.tolist(), d) for part in transition(mp.matrix(own), h, 1, halvings))
        return A, Q * mp.diag([each**2 for each in w] * (n // d)) if w else Q
    block = mp.zeros(2 * n)
    block[:n, :n], block[n:, n:] = F, -F.T
    for i in range(n - d, n):
        block[i, n + i] = w[i % d] ** 2 if w else 1
    exponential = expm(block * h / 2**halvings)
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


class Weights:
    """Each component's share of the noise, as docs/method.md defines it."""

    def __init__(self, rtol, atol, grows, order):
        self.rtol, self.atol, self.grows, self.order = rtol, np.array(atol, dtype=object), grows, order
        self.moves = 0 * self.atol

    def before(self, m, h):
        X = np.array(m.tolist()).reshape(-1, len(self.atol))
        ahead = sum(X[j] * (h**j / mp.factorial(j)) for j in range(len(X)))
        tolerance = self.atol + self.rtol * np.maximum(abs(X[0]), abs(ahead))
        squares = self.moves / tolerance**2
        least = 1e-6 / (max(squares.mean() * 1e12, 1) if self.rtol == 1 else 1)
        shares = [mp.sqrt(max(each / squares.mean(), least)) if any(squares) else 1 for each in squares]
        return tuple(tolerance * shares)

    def notice(self, v, slopes, h):
        """With equal steps, a residual far beyond the recent corrections takes their place, and is passed on."""
        d, raised = len(self.atol), {}
        pull = abs(np.array(slopes.tolist())).reshape(d, self.order, d) * [[h**k] for k in range(self.order, 0, -1)]

        def consider(i, move):
            move /= 1 + pull[i, :, i].sum()
            if i not in raised and move**2 > 100 * self.moves[i]:
                raised[i], self.moves[i] = move, move**2

        for i in range(d):
            consider(i, abs(v[i]) * h**self.order)
        for _, i, k, j in itertools.product(range(d), range(d), range(self.order), range(d)):
            consider(i, pull[i, k, j] * raised.get(j, 0) / 4)

    def after(self, m, correction, h):
        X, moved = (np.array(each.tolist()).reshape(-1, len(self.atol)) for each in (m, correction))
        self.moves = (3 * self.moves + (moved[self.order] * h**self.order) ** 2) / 4
        self.atol = np.maximum(self.atol, abs(X[0]) * self.rtol * self.grows / 1000)


def solve(
    right_sides, state, t, start, grid, F, *, share,
    method="ek0", init="taylor", calibration="mle", noise=0, smooth=False, x0_std=0, weights=None, switches=(),
):  # fmt: skip
    """States on the grid, and at `share` of the way through each step, where nothing is observed.

    `errors` are each step's local estimates, by component, and `predictions` its x before the correction.
    `switches` has, by time, the right sides from then on, and the new state in terms of the old.
    """
    d, known, steps = len(right_sides), len(state), len(grid) - 1
    n = (F(np.eye(d).tolist()) if callable(F) else F).rows

    def with_jacobian(sides):
        parts = sides, sympy.Matrix(sides).jacobian(state).tolist()
        return [sympy.lambdify([t, *state], part, [vars(mp), "mpmath"]) for part in parts]

    def linearised(slopes, whole=True):
        used = np.eye(d)[:, np.arange(known) % d] * (method != "ek0") + (
            method == "ek1" or (method == "ek1_block" and whole)
        )
        return mp.matrix(np.array(slopes, dtype=object) * (used > 0).astype(int))

    f, J = with_jacobian(right_sides)
    first = symbolic_derivatives(right_sides, state, t, start, 0, (n if init == "taylor" else known + d) // d - 1)
    m = mp.matrix(first + [0] * (n - len(first)))
    P = mp.diag([mp.mpf(s) ** 2 for s in np.broadcast_to(x0_std, known).tolist()] + [int(init == "zero")] * (n - known))

    @functools.cache
    def transitions(h, rate, w):
        own = F(rate) if rate else F
        first, second = (transition(own, h * part, d, w=w) for part in (mp.mpf(share), 1 - mp.mpf(share)))
        return second[0] * first[0], second[0] * first[1] * second[0].T + second[1], (first, second)

    states, moves, errors, predictions, misfit, log_det, fresh_starts = [(m, P)], [], [], [], 0, 0, {}
    for before, after in itertools.pairwise(map(mp.mpf, grid)):
        G = mp.eye(n)
        if before in switches:
            sides, new_state = switches[before]
            (f, J), (jump, jump_slopes), old = with_jacobian(sides), with_jacobian(new_state), m
            m = mp.matrix(symbolic_derivatives(sides, state, t, jump(before, *m[:known]), before, n // d - 1))
            G = mp.zeros(n)
            G[:known, :known] = mp.matrix(jump_slopes(before, *old[:known]))
            for row in range(known, n, d):
                G[row : row + d, :] = linearised(J(before, *m[:known]), whole=False) * G[row - known : row, :]
            P, fresh_starts[len(states) - 1] = G * P * G.T, (G, m - G * old)
            if weights:
                weights.moves = 0 * weights.moves
        rate = callable(F) and tuple(tuple(row[-d:]) for row in J(before, *m[:known]))
        A, Q, parts = transitions(after - before, rate, weights and weights.before(m, after - before))
        arguments = (after, *(A * m)[:known])
        v = mp.matrix(f(*arguments)) - (A * m)[known : known + d]
        H = mp.eye(n)[known : known + d, :]
        H[:, :known] = -linearised(J(*arguments))
        if weights and weights.rtol == 1:
            weights.notice(v, H[:, :known], after - before)
            A, Q, parts = transitions(after - before, rate, weights.before(m, after - before))
        local = H * Q * H.T
        scale, order = (v.T * local**-1 * v)[0] / d, known // d
        variances = [min(local[i, i], Q[known + i, known + i]) if weights else local[i, i] for i in range(d)]
        errors.append([(after - before) ** order / mp.factorial(order) * mp.sqrt(scale * each) for each in variances])
        predictions.append(arguments[1 : d + 1])
        scale = scale if calibration in ("dynamic", "componentwise") else 1
        for part_A, part_Q in parts:
            m, P = part_A * m, part_A * P * part_A.T + scale * part_Q
            states.append((m, P))
            moves.append((part_A * G, m, P))
            G = mp.eye(n)
        S = H * P * H.T + noise * mp.eye(d)
        K = P * H.T * S**-1
        m, P = m + K * v, P - K * S * K.T
        if method == "ek1_block":  # cut to each component's own block
            P = mp.matrix(np.array(P.tolist()) * np.tile(np.eye(d, dtype=int), (n // d, n // d)))
        states[-1] = m, P
        misfit, log_det = misfit + (v.T * S**-1 * v)[0], log_det + mp.log(mp.det(S))
        if weights:
            weights.after(m, K * v, after - before)

    for i in reversed(range(len(moves) if smooth else 0)):
        (m, P), (part_A, predicted_m, predicted_P), (later_m, later_P) = states[i], moves[i], states[i + 1]
        G = P * part_A.T * predicted_P**-1
        states[i] = m + G * (later_m - predicted_m), P + G * (later_P - predicted_P) * G.T
    for i, (G, offset) in fresh_starts.items():
        states[i] = G * states[i][0] + offset, G * states[i][1] * G.T

    sigma2 = misfit / (steps * d) if calibration == "mle" else mp.mpf(1)
    return SimpleNamespace(
        mean=np.array([floats(m).ravel() for m, _ in states]),
        covariance=np.array([floats(P * sigma2) for _, P in states]),
        errors=np.array(errors, dtype=float),
        predictions=np.array(predictions, dtype=float),
        sigma2=float(sigma2),
        log_likelihood=float(-(misfit / sigma2 + log_det + steps * d * mp.log(2 * mp.pi * sigma2)) / 2),
    )
