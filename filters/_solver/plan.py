"""Everything that is decided before the first step: the grid, the shape of the state, and its start."""

import math
from dataclasses import dataclass

import numpy as np

from filters._input.checks import NotApplicable
from filters._input.limits import MAX_COUPLED_STATE, MAX_VALUES
from filters._kernels import layout
from filters._priors.discretise import Transition, transition
from filters._priors.priors import Prior
from filters._problem.problem import Problem
from filters._solver.grid import count_steps, grid_times
from filters._solver.options import Options
from filters._solver.start import Start, find_start
from filters._solver.stepping import Steps, Tolerance, absolute_tolerances, first_step
from filters._solver.units import Units, choose_units

_ON_STEP = 1e-10  # of the span. Far from t = 0, rounding is more than that, and x moves in that time.
_AT_REST = 1e-10  # of its noise is left to what never moves. With more, ek1 would move it; with none, S is singular.


def check_kinds(problem: Problem, prior: Prior) -> None:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem: expected a Problem, received {problem!r}. Names go to problems.get.")
    if not isinstance(prior, Prior):
        raise ValueError(f"prior: expected one such as IWP(q=2) or IOUP(q=2, theta=-1.5), received {prior!r}.")


def check_size(problem: Problem, q: int, h: float | None, options: Options, coupled: bool = False) -> None:
    """Refuse a solve that is past a limit. `h` is given if all its steps are held, `coupled` for a rate matrix."""
    d = problem.dimension
    if h is not None and (steps := count_steps(problem.t_span, h)) * d > MAX_VALUES:
        raise ValueError(
            f"h = {h:g} needs {steps:,} steps of {d:,} components; the limit is {MAX_VALUES:,} values per solve."
        )
    if (coupled or options.method == "ek1") and (q + 1) * d > MAX_COUPLED_STATE:
        raise ValueError(
            f"{'A rate matrix' if coupled else 'ek1'} couples all {d:,} components, which at q = {q} makes a "
            f"state of {(q + 1) * d:,}; the limit is {MAX_COUPLED_STATE:,}. "
            "With a scalar theta, ek0 and ek1_diagonal have no such limit."
        )


@dataclass(frozen=True, eq=False)
class Plan:
    """A checked solve. `groups`, `block` and `shared` are explained in `_kernels.layout`."""

    problem: Problem
    prior: Prior
    options: Options
    tolerance: Tolerance | None  # if the steps are adaptive
    n_steps: int  # and then this is the most that are tried
    batch_shape: tuple[int, ...]
    coupled: bool
    groups: int
    block: int
    shared: int
    start: Start
    units: Units
    atol: np.ndarray  # (component,), at the start. With equal steps it is per rtol.
    atol_share: np.ndarray  # of the largest |x| so far, which it keeps up with
    thrifty: bool  # do without a small variant that has yet to be compiled, until there is work enough for it

    @property
    def cells(self) -> int:
        return self.batch_shape[0] if self.batch_shape else 1

    @property
    def n(self) -> int:
        return (self.prior.q + 1) * self.block

    @property
    def renews(self) -> bool:
        """Whether the prior is discretised anew for each step."""
        return self.prior._follows_jacobian or (self.coupled and self.options.componentwise)

    @property
    def step(self) -> float:
        start, end = self.problem.t_span
        return (end - start) / self.n_steps

    def slack(self, t: np.ndarray) -> np.ndarray:
        """The filter's posterior jumps at a step's end, so a time that misses one by this much counts as on it."""
        t0, t1 = self.problem.t_span
        size = np.abs(t) if self.tolerance else np.full(len(t), max(abs(t0), abs(t1), 1e3 * self.step))
        return np.minimum(4 * np.spacing(size), _ON_STEP * (t1 - t0))

    @property
    def sigma(self) -> float:
        return math.ldexp(self.prior.sigma, self.units.noise)

    def times(self) -> np.ndarray:
        return grid_times(self.problem.t_span, self.n_steps)

    def drift(self) -> tuple[np.ndarray, np.ndarray]:
        """The last rows of F (cell, a, ·) and any repeated pole (cell,), in the kernels' unit of time."""
        if self.prior._follows_jacobian:
            return np.zeros((1, self.block, self.n)), np.zeros(1)
        rows, poles = self.prior._drift()
        if not self.units.time:
            return rows, poles
        powers = np.arange(self.prior.q + 1, 0, -1).repeat(rows.shape[1])
        return np.ldexp(rows, self.units.time * powers), np.ldexp(poles, self.units.time)

    def transition(self, h: float | np.ndarray, cells: slice | np.ndarray = slice(None)) -> Transition:
        rows, poles = self.drift()
        return transition(rows[cells], poles[cells], self.sigma, h / 2.0**self.units.time)

    def first_scales(self) -> np.ndarray:
        """(`layout.SCALES`, component)."""
        scales, x0 = np.zeros((layout.SCALES, self.problem.dimension)), self.start.mean[0]
        scales[layout.FLOOR], scales[layout.SHARE] = self.atol, self.atol_share
        scales[layout.SIZE], scales[layout.LATEST], scales[layout.WEIGHT] = np.abs(x0), x0, 1
        if self.options.componentwise and self.options.init == "taylor" and not self.coupled:
            is_exact = (x0 == 0) | (not self.prior._last_rows()[..., 0].any())
            scales[layout.WEIGHT, self.problem._field.resting(self.problem._start) & is_exact] = _AT_REST
        return scales

    def first_state(self) -> tuple[np.ndarray, np.ndarray]:
        """The first mean (n, column) and the diagonal of its factor (group, n), in the kernels' units."""
        exponents = self.units.of_derivatives(self.prior.q + 1)
        mean, std = np.ldexp(self.start.mean, exponents), np.ldexp(self.start.std, exponents + self.units.spread)
        return mean.reshape(self.n, -1), std.reshape(self.n, -1).T[: self.groups]


def make_plan(
    problem: Problem, prior: Prior, steps: Steps, options: Options, holds_steps: bool = True, thrifty: bool = False
) -> Plan:
    d, coupled, span = problem.dimension, prior._coupled, problem.t_span[1] - problem.t_span[0]
    *batch_shape, rows, _ = (d, d) if prior._follows_jacobian else prior._last_rows().shape
    check_size(problem, prior.q, steps if not isinstance(steps, Tolerance) and holds_steps else None, options, coupled)
    if prior.q < problem.order:
        raise NotApplicable(f"q: an ODE of order {problem.order} needs q ≥ {problem.order}, received {prior.q}.")
    if coupled and rows != d:
        raise NotApplicable(f"rate: expected a {d} × {d} matrix for this problem, received {rows} × {rows}.")

    start = find_start(problem, prior.q, options.init)
    atol, share = absolute_tolerances(problem, start.mean, steps, options)
    if isinstance(steps, Tolerance):  # its steps may range from far below the first, at a jump, up to the span
        tolerance, n_steps = steps, steps.max_steps
        middle = (math.log2(span) + math.log2(first_step(start.mean, steps.rtol, atol, span) / 1e10)) / 2
        typical = 2.0 ** (4 * round(middle / 4))  # few units, since the field is compiled for each
    else:
        tolerance, n_steps = None, count_steps(problem.t_span, steps)
        typical = span / n_steps
    spreads = start.std.max(axis=1)
    spreads[problem.order] = max(spreads[problem.order], options.noise**0.5)
    units = choose_units(typical, spreads, options.dynamic)
    if coupled or options.method == "ek1":
        shape = (1, d, 1)
    elif options.method == "ek0" and not options.componentwise and (start.std == start.std[:, :1]).all():
        shape = (1, 1, d)
    else:
        shape = (d, 1, 1)
    return Plan(
        problem,
        prior,
        options,
        tolerance,
        n_steps,
        tuple(batch_shape),
        coupled,
        *shape,
        start,
        units,
        atol,
        share,
        thrifty,
    )


def check_switches(problem: Problem) -> None:
    """Refuse a problem with more of them than adaptive steps take."""
    problem._field.switches(problem.t_span)
