"""Work-precision curves, and what it costs on each to reach an accuracy."""

import functools

import numpy as np
import xarray as xr

from filters._internal import Options, step_nanoseconds
from pipeline._cells.priors import BASELINE, PRIORS
from pipeline._cells.status import Status
from pipeline.analysis._cube import (
    estimated_states,
    evaluations,
    n_components,
    n_operations,
    option_of,
    step_axis,
    with_axis,
)
from pipeline.analysis._ranking import ASTRAY, HELD_OUT, SCALED, error, error_floor, status_is, values_of
from pipeline.analysis._theta import at_best_theta

WORTHWHILE = 0.9  # Another prior must cost no more than this share of what the IWP does.
_TYPICAL_Q = 4
_WEIGHED = ("method", "calibration")


@functools.lru_cache(maxsize=4096)
def _work_in_step(d: float, operations: float, prior: str, method: str | None, calibration: str | None) -> float:
    """A prior with a scalar theta counts as the IWP, and one scale for each step as one for all."""
    kind, own_scales = PRIORS.get(prior, PRIORS[BASELINE]), Options(calibration=calibration or "mle").componentwise
    options = Options(method or "ek0", calibration="componentwise" if own_scales else "dynamic")
    return step_nanoseconds(int(d), _TYPICAL_Q, options, kind.coupled, kind.follows, int(operations), alone=True)


def with_every_axis(summary: xr.Dataset) -> xr.Dataset:
    """For curves at every theta."""
    if "theta" in summary.coords and summary.theta.dims not in ((), ("theta",)):
        raise ValueError("A family needs one theta for all its members. Pass the summary from before at_best_theta.")
    for axis in (step_axis(summary), "q", "theta", "prior", "problem"):
        summary = with_axis(summary, axis)
    return summary


class Curves:
    """The work-precision curve of every prior and setting, from the finest step to the coarsest.

    Theta is held out, unless `every_theta` makes it a setting like q.
    """

    def __init__(self, summary: xr.Dataset, *, every_theta: bool = False) -> None:
        self.step_axis = step_axis(summary)
        for axis in (self.step_axis, "q", "prior", "problem"):
            summary = with_axis(summary, axis)
        summary = summary.sortby(self.step_axis)
        self.held_out = summary.sizes[self.step_axis] > 1
        # With one step there is nothing to hold out.
        has_choice = not every_theta and ("theta" not in summary.coords or summary.theta.dims in ((), ("theta",)))
        self.cells = at_best_theta(summary, HELD_OUT if self.held_out else SCALED) if has_choice else summary
        self.settings = [
            str(axis) for axis in self.cells.status.dims if axis not in ("problem", "prior", self.step_axis)
        ]
        self.axes = ("problem", "prior", *self.settings)
        self.errors, self.costs = self._array(error(self.cells, SCALED)), self._array(evaluations(self.cells))

    def _array(self, values: xr.DataArray) -> np.ndarray:
        sizes = {axis: self.cells.sizes[axis] for axis in (*self.axes, self.step_axis)}
        return values.variable.set_dims(sizes).values

    def _by_problem(self, accuracy: float | np.ndarray) -> np.ndarray:
        return np.reshape(accuracy, (-1, *[1] * (self.errors.ndim - 1)))

    def counts(self, accuracy: float | np.ndarray) -> np.ndarray:
        """Whether each cell reaches the accuracy, and not by luck: the finer ones do too."""
        target = self._by_problem(accuracy)
        meets = (self.errors <= target) & (self._array(error_floor(self.cells, SCALED)) <= target)
        # Running out of steps at the tightest tolerances says nothing against a looser one, nor does no result.
        silent = self._array(status_is(self.cells, Status.NOT_APPLICABLE, Status.PENDING, Status.FAILED))
        silent = silent | np.logical_and.accumulate(
            silent | self._array(status_is(self.cells, Status.GAVE_UP)), axis=-1
        )
        return meets & np.logical_and.accumulate(meets | silent, axis=-1)

    def reach(self, accuracy: float | np.ndarray) -> xr.Dataset:
        """For each curve, the `cost` and the index of the coarsest `step` that counts. `accuracy` may be by problem."""
        target, counts = self._by_problem(accuracy), self.counts(accuracy)
        last = counts.shape[-1] - 1
        step = last - counts[..., ::-1].argmax(axis=-1)[..., None]
        # Curves of joined summaries may lack each other's steps.
        coarser = (np.arange(last + 1) > step) & ~self._array(status_is(self.cells, Status.NOT_APPLICABLE))
        neighbour = np.where(coarser.any(axis=-1, keepdims=True), coarser.argmax(axis=-1)[..., None], step)

        (error_in, error_out), (cost_in, cost_out) = (
            [np.take_along_axis(values, index, axis=-1) for index in (step, neighbour)]
            for values in (self.errors, self.costs)
        )
        with np.errstate(all="ignore"):
            # A solve that is astray, as one that missed a dose is, lies on no curve.
            share = np.log(target / error_in) / np.log(error_out / error_in)
            between = np.isfinite(share) & (error_out <= ASTRAY[1]) & (cost_out < cost_in)
            cost = np.where(between, cost_in * (cost_out / cost_in) ** share, cost_in)
        values = {"cost": np.where(counts.any(axis=-1), cost[..., 0], np.inf), "step": step[..., 0]}
        coords = {axis: self.cells[axis].variable for axis in self.axes}
        return xr.Dataset({name: (self.axes, array) for name, array in values.items()}, coords)

    def weights(self) -> xr.DataArray:
        """The work in a step of each prior and method, f's own included, over that of the IWP under ek0."""
        cells = self.cells
        sizes, labels = (n_components(cells), n_operations(cells)), [option_of(cells, name) for name in _WEIGHED]
        work = xr.apply_ufunc(_work_in_step, *sizes, cells.prior, *labels, vectorize=True)
        plain = xr.apply_ufunc(_work_in_step, *sizes, BASELINE, None, None, vectorize=True)
        # In Python, the calls of f are the work.
        return (work / plain).where(estimated_states(cells) == 0, 1.0).reset_coords(drop=True)

    def effort(self, reach: xr.Dataset) -> xr.DataArray:
        """The weighed cost."""
        return (reach.cost * self.weights()).transpose(*reach.cost.dims)

    def tie_break(self, reach: xr.Dataset) -> xr.Variable:
        """A share to add to each effort: of equal ones, such as those of two calibrations, the better bars win."""
        chi2 = self.cells.chi2.isel({self.step_axis: reach.step}).variable.transpose(*reach.cost.dims)
        return 1e-12 * abs(np.log(chi2.clip(1e-99, 1e99))).fillna(300)

    def choose(self, accuracy: float | np.ndarray) -> xr.Dataset:
        """Over `problem`, the cell to use with all its variables; and over `prior` too, the weighted `effort`."""
        reach = self.reach(accuracy)
        effort = self.effort(reach)
        lowest = (effort * (1 + self.tie_break(reach))).argmin(self.settings)
        assert isinstance(lowest, dict)
        best = {axis: index.variable for axis, index in lowest.items()}
        effort, reach = effort.isel(best).reset_coords(drop=True), reach.isel(best).reset_coords(drop=True)

        is_baseline = effort.prior == BASELINE
        prior = effort.where(is_baseline, effort / WORTHWHILE * (1 - 1e-12)).argmin(["prior"])["prior"].variable
        index = {
            axis: place.isel(prior=prior) for axis, place in (best | {self.step_axis: reach.step.variable}).items()
        }
        cell = self.cells.assign({SCALED: values_of(self.cells, SCALED)}).isel(index | {"prior": prior}).reset_coords()
        cost = reach.cost.isel(prior=prior).variable
        baseline = reach.cost.where(is_baseline).min("prior").variable
        reached = cost < np.inf
        answer = (cell if reached.all() else cell.where(reached)).assign(cost=cost, iwp_cost=baseline, reached=reached)
        if "method" in best and is_baseline.any():
            own = best["method"].isel(prior=int(is_baseline.values.argmax()))
            answer["iwp_method"] = self.cells["method"].variable[own]
        own_cost = xr.Variable((*self.axes, self.step_axis), self.costs).isel(
            index | {"prior": prior, "problem": xr.Variable("problem", np.arange(len(self.costs)))}
        )
        efforts = effort.rename(prior="rival").transpose("problem", "rival")
        return answer.assign(
            own_cost=own_cost, effort=efforts, is_coarsest=index[self.step_axis] == self.errors.shape[-1] - 1
        )
