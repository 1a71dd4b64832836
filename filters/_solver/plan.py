"""Everything that is decided before the first step: the grid, the shape of the state, and its start."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from filters._input.checks import NotApplicable
from filters._input.limits import MAX_COUPLED_STATE, MAX_VALUES
from filters._priors.priors import Prior
from filters._problem.problem import Problem
from filters._solver.grid import count_steps, grid_times
from filters._solver.options import Options
from filters._solver.start import Start, find_start
from filters._solver.units import Units, choose_units

if TYPE_CHECKING:
    from filters._priors.discretise import Transition


def check_size(problem: Problem, q: int, h: float, options: Options, coupled: bool = False) -> None:
    """Refuse a solve that is past a limit. `coupled` says that the prior has a rate matrix."""
    steps, d = count_steps(problem.t_span, h), problem.dimension
    if steps * d > MAX_VALUES:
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
    n_steps: int
    batch_shape: tuple[int, ...]
    coupled: bool
    groups: int
    block: int
    shared: int
    start: Start
    units: Units

    @property
    def cells(self) -> int:
        return self.batch_shape[0] if self.batch_shape else 1

    @property
    def n(self) -> int:
        return (self.prior.q + 1) * self.block

    @property
    def step(self) -> float:
        start, end = self.problem.t_span
        return (end - start) / self.n_steps

    @functools.cached_property
    def times(self) -> np.ndarray:
        return grid_times(self.problem.t_span, self.n_steps)

    def transition(self, h: float | np.ndarray, cells: slice | np.ndarray = slice(None)) -> "Transition":
        return self.prior._transition(h, cells, 2.0**self.units.time, 2.0**self.units.noise)

    def first_state(self) -> tuple[np.ndarray, np.ndarray]:
        """The first mean (n, column) and the diagonal of its factor (group, n), in the kernels' units."""
        exponents = self.units.of_derivatives(self.prior.q + 1)
        mean, std = np.ldexp(self.start.mean, exponents), np.ldexp(self.start.std, exponents + self.units.spread)
        return mean.reshape(self.n, -1), std.reshape(self.n, -1).T[: self.groups]


def make_plan(problem: Problem, prior: Prior, h: float, options: Options) -> Plan:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem: expected a Problem, received {problem!r}. Names go to problems.get.")
    if not isinstance(prior, Prior):
        raise ValueError(f"prior: expected one such as IWP(q=2) or IOUP(q=2, theta=-1.5), received {prior!r}.")
    *batch_shape, rows, _ = prior._last_rows().shape
    d, coupled = problem.dimension, prior._coupled
    check_size(problem, prior.q, h, options, coupled)
    if prior.q < problem.order:
        raise NotApplicable(f"q: an ODE of order {problem.order} needs q ≥ {problem.order}, received {prior.q}.")
    if coupled and rows != d:
        raise NotApplicable(f"rate: expected a {d} × {d} matrix for this problem, received {rows} × {rows}.")

    start, n_steps = find_start(problem, prior.q, options.init), count_steps(problem.t_span, h)
    spreads = start.std.max(axis=1)
    spreads[problem.order] = max(spreads[problem.order], options.noise**0.5)
    units = choose_units((problem.t_span[1] - problem.t_span[0]) / n_steps, spreads, options.calibration == "dynamic")
    if coupled or options.method == "ek1":
        shape = (1, d, 1)
    elif options.method == "ek0" and (start.std == start.std[:, :1]).all():
        shape = (1, 1, d)
    else:
        shape = (d, 1, 1)
    return Plan(problem, prior, options, n_steps, tuple(batch_shape), coupled, *shape, start, units)
