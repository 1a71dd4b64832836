"""Everything that is decided before the first step: the grid, the shape of the state, and its start."""

import functools
from dataclasses import dataclass

import numpy as np

from filters._checks import NotApplicable
from filters._grid import count_steps, grid_times
from filters._limits import MAX_COUPLED_STATE, MAX_VALUES
from filters._options import Options
from filters._priors import Prior
from filters._problem import Problem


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

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """The first mean (n, column) and the diagonal of its factor (group, n)."""
        problem, q, order = self.problem, self.prior.q, self.problem.order
        t0, t1 = problem.t_span
        known = q if self.options.init == "taylor" else order
        mean, std = np.zeros((2, q + 1, problem.dimension))
        mean[: known + 1] = problem._field.derivatives(t0, problem._start, known, t1 - t0)
        if not np.isfinite(mean).all():
            derivative, component = np.argwhere(~np.isfinite(mean))[0]
            name = problem.components[component] + "'" * derivative
            advice = " Try init='zero' or a lower q." if derivative > order else ""
            raise NotApplicable(f"{name} has no finite value at the start, t = {t0:g}.{advice}")
        std[:order] = problem.x0_std.reshape(order, -1)
        std[order:] = self.options.init == "zero"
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

    stds = problem.x0_std.reshape(problem.order, d)
    if coupled or options.method == "ek1":
        shape = (1, d, 1)
    elif options.method == "ek0" and (stds == stds[:, :1]).all():
        shape = (1, 1, d)
    else:
        shape = (d, 1, 1)
    return Plan(problem, prior, options, count_steps(problem.t_span, h), tuple(batch_shape), coupled, *shape)
