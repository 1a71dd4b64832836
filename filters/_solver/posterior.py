"""The result of a solve."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from filters._input.checks import finite_array, whole_number
from filters._solver.plan import Plan


@dataclass(frozen=True, eq=False)
class Marginals:
    """Means and standard deviations at the times `t`."""

    t: np.ndarray
    mean: np.ndarray
    std: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """The Gaussian posterior over a solution. An array of theta adds a leading axis to all but `t`.

    It holds the mean and std of x alone. The methods run the solve again to get what they need, so a solve
    pays for them only when they are called. From the step at which a solve diverges, everything is NaN.
    """

    t: np.ndarray  # (time,)
    mean: np.ndarray  # (time, component)
    std: np.ndarray  # (time, component)
    sigma2: Any  # the fitted scale under "mle", otherwise 1
    log_likelihood: Any
    diverged: Any
    _plan: Plan = field(repr=False)
    _scale: np.ndarray = field(repr=False)

    def __repr__(self) -> str:
        plan = self._plan
        return (
            f"<Posterior of {type(plan.prior).__name__}(q={plan.prior.q}) by {plan.options.method}: "
            f"mean and std of shape {self.mean.shape}, {np.sum(self.diverged)} of {plan.cells} diverged>"
        )

    @property
    def estimated(self) -> bool:
        """Whether the Jacobian or the initial derivatives were estimated, as f could not be traced."""
        options, problem = self._plan.options, self._plan.problem
        expanded = options.init == "taylor" and self._plan.prior.q > problem.order
        return problem.estimated and (expanded or options.method != "ek0")

    def at(self, times: ArrayLike) -> Marginals:
        """The posterior at any times in the span, filtered or smoothed as the solve was: (time, component)."""
        from filters._solver.replay import interpolate

        wanted = finite_array("times", times)
        mean, std = interpolate(self._plan, wanted.ravel(), *self._by_cell())
        shape = (*self._plan.batch_shape, *wanted.shape, self._plan.problem.dimension)
        return Marginals(wanted, mean.reshape(shape), std.reshape(shape))

    def sample(self, n: int, seed: int = 0) -> np.ndarray:
        """`n` joint paths from the smoothed posterior, even if this one is filtered: (n, time, component)."""
        from filters._solver.replay import sample_paths

        paths = sample_paths(self._plan, whole_number("n", n, 1), seed, self._by_cell()[2])
        paths[np.ravel(self.diverged)] = np.nan
        return self._unbatched(paths)

    def derivatives(self) -> Marginals:
        """The posterior of x, x′, …, x⁽ᑫ⁾ on the grid: (time, derivative, component)."""
        from filters._solver.replay import derivative_marginals

        mean, std = derivative_marginals(self._plan, self._by_cell()[2])
        return Marginals(self.t, self._unbatched(self._masked(mean)), self._unbatched(self._masked(std)))

    def covariance(self) -> np.ndarray:
        """The full covariance on the grid: (time, state, state). State j·d + i is derivative j of component i."""
        from filters._solver.replay import full_covariance

        return self._unbatched(self._masked(full_covariance(self._plan, self._by_cell()[2])))

    def _by_cell(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean, the std and the calibration's scale, each with an axis of cells."""
        shape = (self._plan.cells, *self.mean.shape[-2:])
        return self.mean.reshape(shape), self.std.reshape(shape), self._scale

    def _masked(self, values: np.ndarray) -> np.ndarray:
        values[np.isnan(self._by_cell()[0][..., 0])] = np.nan
        return values

    def _unbatched(self, values: np.ndarray) -> np.ndarray:
        return values if self._plan.batch_shape else values[0]
