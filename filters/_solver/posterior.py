"""The result of a solve."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from filters._input.checks import whole_number
from filters._kernels.layout import Status
from filters._solver.setup.plan import Plan
from filters._solver.setup.settings import Settings
from filters._solver.setup.stepping import checked_times

if TYPE_CHECKING:
    from filters._solver.passes.common import Outcome


@dataclass(frozen=True, eq=False)
class Marginals:
    """Means and standard deviations at the times `t`."""

    t: np.ndarray
    mean: np.ndarray
    std: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """The Gaussian posterior over a solution. An array of theta adds a leading axis to all but `t`.

    With adaptive steps and no `times`, `t` gains it too, and cells with fewer steps are padded with NaN.

    It holds the mean and std of x alone. The methods run the solve again to get what they need, so a solve
    pays for them only when they are called. From the step at which a solve diverges, everything is NaN.
    """

    t: np.ndarray  # (time,)
    mean: np.ndarray  # (time, component)
    std: np.ndarray  # (time, component)
    sigma2: Any  # the fitted scale under "mle", otherwise 1
    log_likelihood: Any
    diverged: Any  # or gave up
    n_steps: Any  # that were accepted and sound
    n_rejected: Any
    gave_up: Any  # an adaptive solve ran out of steps, or its step vanished
    _plan: Plan = field(repr=False)
    _times: np.ndarray | None = field(repr=False)  # if it was asked for some
    _outcome: "Outcome" = field(repr=False)
    _settings: Settings = field(repr=False)
    _chosen_for: list[str] | None = field(repr=False)  # if `solve` chose the settings: its other arguments, by name

    @classmethod
    def _solved(
        cls, plan: Plan, times: np.ndarray | None, settings: Settings, chosen_for: list[str] | None, patience: float
    ) -> Self:
        from filters._solver.passes.running import solved  # imports Numba

        t, mean, std, outcome = solved(plan._replace(patience=patience), None if times is None else times.copy())
        stops = (
            outcome.status != Status.FINISHED,
            outcome.n_steps,
            outcome.n_rejected,
            outcome.status >= Status.OUT_OF_STEPS,
        )
        per_cell = [outcome.fit.sigma2, outcome.fit.log_likelihood, *stops]
        if not plan.batch_shape:
            t, mean, std, per_cell = t.reshape(-1), mean[0], std[0], [values.item() for values in per_cell]
        return cls(t, mean, std, *per_cell, plan, times, outcome, settings, chosen_for)  # type: ignore[call-arg, arg-type]

    def __repr__(self) -> str:
        plan = self._plan
        return (
            f"<Posterior of {type(plan.prior).__name__}(q={plan.prior.q}) by {plan.options.method}: "
            f"mean and std of shape {self.mean.shape}, {np.sum(self.diverged)} of {plan.cells} diverged>"
        ) + ("" if self._chosen_for is None else f"\n{self._settings.as_call(self._chosen_for)}")

    @property
    def estimated(self) -> bool:
        """Whether the Jacobian or the initial derivatives were estimated, as f could not be traced."""
        options, problem = self._plan.options, self._plan.problem
        expanded = options.init == "taylor" and self._plan.prior.q > problem.order
        return problem.estimated and (expanded or options.method != "ek0" or self._plan.prior._follows_jacobian)

    def at(self, times: ArrayLike) -> Marginals:
        """The posterior at any times in the span, filtered or smoothed as the solve was: (time, component)."""
        from filters._solver.passes.running import at_times

        wanted = checked_times(times, self._plan.problem.t_span, ordered=False)
        ordered, places = np.unique(wanted.ravel(), return_inverse=True)
        _, mean, std, _ = at_times(self._plan, ordered)
        if self._outcome.check:
            std *= self._outcome.check.widening[:, None]
        std = np.maximum(std, self._plan.least_std(mean, std))
        shape = (*self._plan.batch_shape, *wanted.shape, self._plan.problem.dimension)
        return Marginals(wanted, mean[:, places].reshape(shape), std[:, places].reshape(shape))

    def sample(self, n: int, seed: int = 0) -> np.ndarray:
        """`n` joint paths from the smoothed posterior, even if this one is filtered: (n, time, component)."""
        from filters._solver.passes.recompute import sample_paths

        paths = sample_paths(*self._recomputing(), whole_number("n", n, 1), seed)
        paths[np.ravel(self.diverged)] = np.nan
        return self._unbatched(paths)

    def derivatives(self) -> Marginals:
        """The posterior of x, x′, …, x⁽ᑫ⁾ at `t`: (time, derivative, component)."""
        from filters._solver.passes.recompute import derivative_marginals

        mean, std = derivative_marginals(*self._recomputing())
        std[:, :, 0] = np.maximum(std[:, :, 0], self._plan.least_std(self.mean, self.std))
        return Marginals(self.t, self._unbatched(self._masked(mean)), self._unbatched(self._masked(std)))

    def covariance(self) -> np.ndarray:
        """The full covariance at `t`: (time, state, state). State j·d + i is derivative j of component i."""
        from filters._solver.passes.recompute import full_covariance

        covariance, x = full_covariance(*self._recomputing()), np.arange(self._plan.problem.dimension)
        covariance[..., x, x] = np.maximum(covariance[..., x, x], self._plan.least_std(self.mean, self.std) ** 2)
        return self._unbatched(self._masked(covariance))

    def _recomputing(self) -> tuple[Plan, np.ndarray | None, int, np.ndarray]:
        check, scale = self._outcome.check, self._outcome.fit.scale[:, None]
        widening = check.widening if check else np.ones(self._plan.problem.dimension)
        return self._plan, self._times, self.mean.shape[-2], scale * widening

    def _masked(self, values: np.ndarray) -> np.ndarray:
        values[np.isnan(self.mean[..., 0]).reshape(self._plan.cells, -1)] = np.nan
        return values

    def _unbatched(self, values: np.ndarray) -> np.ndarray:
        return values if self._plan.batch_shape else values[0]
