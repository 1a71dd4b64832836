"""Everything that is decided before the first step: the grid, the shape of the state, and its start."""

import math
from typing import NamedTuple

import numpy as np

from filters._equations.schedule.stretches import find_schedule
from filters._input.checks import NotApplicable
from filters._input.limits import MAX_COUPLED_STATE, MAX_VALUES
from filters._kernels.simd.packing import of_cells
from filters._priors.discretise import Transition, transition
from filters._priors.priors import Prior
from filters._problem.problem import Problem
from filters._solver.setup.grid import count_steps, grid_times
from filters._solver.setup.options import Options
from filters._solver.setup.start import Members, Start, find_start
from filters._solver.setup.stepping import Steps, Tolerance, first_tolerances
from filters._solver.setup.units import USERS_UNITS, Units, choose_units

ROUNDING = 2.0**-52
_NO_TIME = 1e-45  # of the span: the prior's noise over so short a time underflows
_ON_STEP = 1e-10  # of the span. Far from t = 0, rounding is more than that, and x moves in that time.


def check_kinds(problem: Problem, prior: Prior | None) -> None:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem: expected a Problem, received {problem!r}. Names go to problems.get.")
    if not isinstance(prior, Prior | None):
        raise ValueError(f"prior: expected one such as IWP(q=2) or IOUP(q=2, theta=-1.5), received {prior!r}.")


def check_size(problem: Problem, q: int, h: float | None, options: Options, coupled: bool = False) -> None:
    """Refuse a solve that is past a limit. `h` is given if all its steps are held, `coupled` for a rate matrix."""
    d = problem.dimension
    if h is not None and (steps := count_steps(problem.t_span, h)) * d > MAX_VALUES:
        raise ValueError(
            f"h = {h:g} needs {steps:,} steps of {d:,} components; the limit is {MAX_VALUES:,} values per solve."
        )
    if options.method == "ek1_block":
        problem._field.elimination()
    elif (coupled or options.method == "ek1") and (q + 1) * d > MAX_COUPLED_STATE:
        raise ValueError(
            f"{'A rate matrix' if coupled else 'ek1'} couples all {d:,} components, which at q = {q} makes a "
            f"state of {(q + 1) * d:,}; the limit is {MAX_COUPLED_STATE:,}. "
            "With a scalar theta, ek1_block takes far more, and ek0 and ek1_diagonal have no such limit."
        )


def check_switches(problem: Problem) -> None:
    """Refuse a problem with more of them than adaptive steps take."""
    find_schedule(problem._field, problem._start, problem.t_span, problem._events, landmarks=False)


class Plan(NamedTuple):
    """A checked solve. `groups`, `block` and `shared` are explained in `_kernels.layout`.

    Arrays that are over cells may have one entry for all.
    """

    problem: Problem
    prior: Prior
    options: Options
    tolerance: Tolerance | None  # if the steps are adaptive
    n_steps: int  # and then this is the most that are tried
    batch_shape: tuple[int, ...]
    groups: int
    block: int
    shared: int
    members: Members
    start: Start
    units: Units
    last_rows: np.ndarray  # (cell, a, ·) of F, in the kernels' unit of time
    poles: np.ndarray  # (cell,): F's eigenvalue if it has only one, or else 0
    atol: np.ndarray  # (cell, component), at the start. With equal steps it is per rtol.
    atol_share: np.ndarray  # (component,): of the largest |x| so far, which it keeps up with
    first_steps: np.ndarray  # (cell,), if they are adaptive
    is_wiener: bool
    resting: np.ndarray | None  # (cell, component): those that f never moves, if there are any
    watches: bool  # for regrowth
    halved: bool = False  # adaptive steps are from half the usual sizes, as those of a second solve are
    guides: list[np.ndarray] | None = None  # for each cell, times at which its adaptive steps are to end
    budgets: np.ndarray | None = None  # and how many it may try
    patience: float = math.inf  # after so many steps, a cell gives up if at its pace it would run out of them

    @property
    def cells(self) -> int:
        return self.batch_shape[0] if self.batch_shape else 1

    @property
    def n(self) -> int:
        return (self.prior.q + 1) * self.block

    @property
    def coupled(self) -> bool:
        return self.prior._coupled

    @property
    def renews(self) -> bool:
        """Whether the prior is discretised anew for each step."""
        return self.prior._follows_jacobian or (self.coupled and self.options.componentwise)

    @property
    def step(self) -> float:
        start, end = self.problem.t_span
        return (end - start) / self.n_steps

    @property
    def sigma(self) -> float:
        return math.ldexp(self.prior.sigma, self.units.noise)

    def part(self, cells: slice) -> "Plan":
        if (count := len(range(self.cells)[cells])) == self.cells:
            return self
        arrays = {name: of_cells(getattr(self, name), cells) for name in ("last_rows", "poles", "atol", "first_steps")}
        arrays["resting"] = None if self.resting is None else of_cells(self.resting, cells)  # type: ignore[assignment]
        start = Start(of_cells(self.start.mean, cells), of_cells(self.start.std, cells), self.start.note)
        return self._replace(batch_shape=(count,), members=self.members.part(cells), start=start, **arrays)  # type: ignore[arg-type]

    def slack(self, t: np.ndarray) -> np.ndarray:
        t0, t1 = self.problem.t_span
        size = np.abs(t) if self.tolerance else np.full(len(t), max(abs(t0), abs(t1), 1e3 * self.step))
        return slack_at(size, (t0, t1))

    def least_std(self, mean: np.ndarray, std: np.ndarray, cells: slice = slice(None)) -> np.ndarray:
        """The rounding error of these values (cell, time, component), unless one is still exactly the start.

        With equal steps that are not checked, the filter is the textbook's, and has no such bound.
        """
        if not (self.tolerance or self.options.checked):
            return np.zeros(())
        return ROUNDING * np.abs(mean) * ((std > 0) | (mean != of_cells(self.start.mean, cells)[:, :1]))

    def times(self) -> np.ndarray:
        return grid_times(self.problem.t_span, self.n_steps)

    def transition(self, h: float | np.ndarray, cells: np.ndarray) -> Transition:
        cells = cells % len(self.poles)
        return transition(self.last_rows[cells], self.poles[cells], self.sigma, h / 2.0**self.units.time)

    def first_state(self, cells: slice) -> tuple[np.ndarray, np.ndarray | None]:
        """The first mean (cell, n, column) and the diagonal of its factor (cell, group, n), in the kernels' units."""
        mean, std = of_cells(self.start.mean, cells), of_cells(self.start.std, cells)
        if self.units is not USERS_UNITS:
            exponents = self.units.of_derivatives(self.prior.q + 1)
            mean, std = np.ldexp(mean, exponents), np.ldexp(std, exponents + self.units.spread)
        diagonal = std.reshape(len(std), self.n, -1).swapaxes(1, 2)[:, : self.groups] if np.count_nonzero(std) else None
        return mean.reshape(len(mean), self.n, -1), diagonal


def slack_at(sizes: np.ndarray, t_span: tuple[float, float]) -> np.ndarray:
    """The filter's posterior jumps at a step's end, so a time of this size that misses one by so much is on it."""
    span = t_span[1] - t_span[0]
    return np.minimum(4 * np.spacing(sizes) + _NO_TIME * span, _ON_STEP * span)


def make_plan(
    problem: Problem, prior: Prior, steps: Steps, options: Options, members: Members | None = None,
    *, batched: bool = False, holds_steps: bool = True, for_study: bool = False,
) -> Plan:  # fmt: skip
    """`members` that are `batched` add a leading axis to the results, though there be only one."""
    d, span, members = problem.dimension, problem.t_span[1] - problem.t_span[0], members or Members.of(problem)
    tolerance = steps if isinstance(steps, Tolerance) else None
    rows = np.zeros((d, (prior.q + 1) * d)) if prior._follows_jacobian else prior._last_rows()
    _check_applies(problem, prior, rows, options, equal_steps=not tolerance)
    check_size(
        problem, prior.q, None if isinstance(steps, Tolerance) or not holds_steps else steps, options, prior._coupled
    )
    if prior._coupled and (resting := problem._resting).any():
        joins = (resting[:, None] | resting) & ~np.eye(d, dtype=bool)  # through these, an update would move them
        rows = np.where(np.tile(joins, prior.q + 1), 0, rows)
    batch_shape = _batch_shape(rows.shape[:-2], (len(members.starts),) * batched)

    start = find_start(problem, members, prior.q, options.init)
    atol, share, first_steps = first_tolerances(problem, start.mean, steps, options)
    if isinstance(steps, Tolerance):  # its steps may range from far below the first, at a jump, up to the span
        n_steps, middle = steps.max_steps, (math.log2(span) + math.log2(first_steps[0] / 1e10)) / 2
        typical = 2.0 ** (4 * round(middle / 4))  # few units, since the field is compiled for each
    else:
        n_steps = count_steps(problem.t_span, steps)
        typical = span / n_steps
    units, resting = choose_units(typical, start.std[0], problem.order, options), members.resting(problem._events)

    if prior._coupled or options.method == "ek1":
        shape = (1, d, 1)
    elif options.method == "ek0" and not (
        options.componentwise or problem._events or np.count_nonzero(start.std != start.std[..., :1])
    ):
        shape = (1, 1, d)
    else:
        shape = (d, 1, 1)
    rows, pole = rows.reshape(-1, *rows.shape[-2:]), prior._repeated_pole()
    poles = np.zeros(len(rows)) if pole is None else np.ldexp(np.ravel(pole), units.time)
    if units.time:
        rows = np.ldexp(rows, units.time * np.arange(prior.q + 1, 0, -1).repeat(rows.shape[1]))
    return Plan(
        problem, prior, options, tolerance, n_steps, batch_shape, *shape, members, start, units, rows, poles,
        atol, share, first_steps, not prior._coupled and not np.count_nonzero(rows),
        resting if np.count_nonzero(resting) else None, watches=not for_study,
    )  # fmt: skip


def _check_applies(problem: Problem, prior: Prior, rows: np.ndarray, options: Options, *, equal_steps: bool) -> None:
    d, size = problem.dimension, rows.shape[-2]
    if equal_steps and problem._events:
        raise ValueError("h: equal steps would not end at the problem's events. Give rtol in place of h.")
    if prior.q < problem.order:
        raise NotApplicable(f"q: an ODE of order {problem.order} needs q ≥ {problem.order}, received {prior.q}.")
    if prior._coupled and size != d:
        raise NotApplicable(f"rate: expected a {d} × {d} matrix for this problem, received {size} × {size}.")
    if prior._coupled and options.method == "ek1_block":
        raise NotApplicable("method: a rate matrix joins the covariances that ek1_block keeps apart. Use 'ek1'.")


def _batch_shape(of_prior: tuple[int, ...], of_members: tuple[int, ...]) -> tuple[int, ...]:
    if of_prior and of_members and of_prior != of_members:
        raise ValueError(
            f"theta has {of_prior[0]:,} values, and the arrays in params and initial have {of_members[0]:,}. "
            "They share one axis, so give them one length, or give single numbers."
        )
    return of_prior or of_members
