"""The reference solution of a problem: computed once, and as accurate between its steps as on them.

A quick `survey` finds the solution's size and whether it is stiff. Each of the `attempts` then solves the problem
twice. Wherever the `residuals` show that something was stepped over, all is done again with short steps there. The
difference of the two solves gives the `accuracy`. If no attempt is of use, one of the `reasons` says why.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from filters._equations.schedule.switches import TooManySwitches
from filters._problem.problem import Problem
from filters._reference.accuracy import ROUNDING_ULPS, Estimate, estimate_errors
from filters._reference.attempts import plan_attempts, solve_twice
from filters._reference.integration import Limit, Stuck
from filters._reference.reasons import why_stuck
from filters._reference.residuals import find_missed, refined
from filters._reference.scaling import floored_units, ranges_of, scaled_units
from filters._reference.system import NoReference, System

_MOST_REFINEMENTS = 4  # what is still missed then counts as error

# A closed form is wrong if it is further from the numerical solve than so many times that one's error, plus this share
# of the range, which allows for constants that were rounded.
_WRONG_ERRORS, _WRONG_SHARE = 100, 1e-8
_EXPLAINED_ERRORS = 3  # up to so many, a difference is the numerical solve's and not the formula's
_FORMULA_ULPS = 2  # what evaluating a formula loses at least


@dataclass(frozen=True)
class Reference:
    ranges: np.ndarray  # of each component; 0 for one that stands still
    units: np.ndarray  # of each one's scaled error: see `scaling`
    method: str = "none"
    error: float = np.nan  # an estimate of the largest absolute error
    scaled_error: float = np.nan
    scale: float = np.nan  # the largest |x|
    failure: str | None = None  # why there is no reference
    evaluate: Callable[[np.ndarray], np.ndarray] | None = field(default=None, repr=False)
    _grids: dict[int, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_grids": {}}

    @property
    def largest_range(self) -> float:
        """Or the largest |x|, if nothing moves."""
        return float(self.ranges.max() or self.units.max())

    def on_grid(self, t_span: tuple[float, float], n_steps: int) -> np.ndarray:
        """At equal steps. The last two grids are kept, since a study's batches come in their order."""
        values = self._grids.get(n_steps)
        if values is None:
            values = self._grids[n_steps] = self.at(np.linspace(*t_span, n_steps + 1))
            for old in list(self._grids)[:-2]:
                self._grids.pop(old, None)
        return values

    def at(self, times: np.ndarray) -> np.ndarray:
        """(time, component); NaN if there is no reference."""
        times = np.asarray(times, dtype=float)
        return self.evaluate(times) if self.evaluate else np.full((len(times), len(self.ranges)), np.nan)


def compute_reference(problem: Problem) -> Reference:
    """Depends on the problem alone, never on a grid, and does not raise."""
    try:
        with np.errstate(all="ignore"):
            found = _best_estimate(System(problem))
            if problem._solution is not None:
                return _closed_form(problem, found)
            if found.failure is None:
                return _summed_up(found.method, found.path, found.values, found.mesh, found.errors)
        reason = found.failure
    except (NoReference, TooManySwitches) as error:
        reason = str(error)
    except Exception as error:
        reason = f"Computing it raised {type(error).__name__}: {error}"
    unknown = np.full(problem.dimension, np.nan)
    return Reference(unknown, unknown, failure=reason)


def _best_estimate(system: System) -> Estimate:
    stretches = system.stretches(landmarks=True)
    attempts, refinements = plan_attempts(system, stretches), 0
    best, failures = None, list[Stuck]()
    while attempts:
        attempt = attempts.pop(0)
        try:
            pair = solve_twice(system, stretches, attempt)
        except Stuck as stuck:
            failures.append(stuck)
            if stuck.limit in (Limit.MEMORY, Limit.STEPS) and not attempt.most_steps:  # only looser ones can fit
                attempts = [other for other in attempts if other.rtol > attempt.rtol]
            continue

        missed = find_missed(system, pair, attempt.floor)
        if len(missed.places) and refinements < _MOST_REFINEMENTS:
            stretches = refined(system, stretches, missed.places, refinements)
            attempts, refinements = plan_attempts(system, stretches), refinements + 1  # the sizes may have changed
            continue

        found = estimate_errors(system, stretches, pair, missed.errors)
        if best is None or best.failure or not found.failure:
            best = found
        if attempt.is_relative or (not found.failure and not found.has_regrown):
            break
        attempts = [other for other in attempts if other.is_relative]
    if best is None:
        raise NoReference(why_stuck(system, failures))
    return best


def _summed_up(
    method: str, evaluate: Callable[[np.ndarray], np.ndarray], values: np.ndarray, mesh: np.ndarray, errors: np.ndarray
) -> Reference:
    """`errors` are over (mesh, component)."""
    ranges, scale = ranges_of(values), float(np.abs(values).max())
    units = scaled_units(ranges, errors.max(axis=0), scale)
    scaled = np.sqrt(np.average(((errors / units) ** 2).mean(axis=1)[1:], weights=np.diff(mesh)))
    return Reference(ranges, units, method, float(errors.max()), float(scaled), scale, None, evaluate)


def _closed_form(problem: Problem, numerical: Estimate) -> Reference:
    """An independent solve checks it, since a slip in a formula would spoil every error without a sign."""
    times, uncertainty = np.unique(numerical.times), numerical.errors.max(axis=0)
    values = problem._closed_form(times)
    gaps, sizes = np.abs(values - numerical.path(times)), np.abs(values).max(axis=0)
    allowed = _WRONG_ERRORS * uncertainty + _WRONG_SHARE * floored_units(ranges_of(values), sizes.max())
    if not (gaps <= allowed + ROUNDING_ULPS * np.spacing(sizes) + gaps[0]).all():
        raise NoReference(
            f"The given solution differs from a numerical one by {gaps.max():.2g}, so it does not solve the "
            "equations. Correct it, or leave it out."
        )
    rounding = np.maximum(_FORMULA_ULPS * np.spacing(sizes), gaps[0])
    errors = np.maximum(gaps - _EXPLAINED_ERRORS * uncertainty.max(), rounding)
    return _summed_up("closed form", problem._closed_form, values, times, errors)
