"""The reference solution of a problem: computed once, and as accurate between its steps as on them.

A quick survey finds the solution's size and whether it is stiff. A closed form is then checked and used.
Without one, SciPy solves the problem twice. The first solve is adaptive, at the tightest tolerance. Its steps
suit the error at their ends, and interpolation inside them is far less accurate, so the second solve, which is
the reference, takes shorter ones. The difference of the two is the error estimate.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from filters import Problem
from filters._internal import closed_form, first_order
from pipeline._messages.wording import describe
from pipeline._reference.integrate import IntegrationFailed, Path, System

_TIGHTEST = 100 * float(np.finfo(float).eps)  # SciPy accepts no smaller rtol
_USELESS = 0.1  # solves that differ by this share of the solution's size give no reference


@dataclass(frozen=True)
class Reference:
    dimension: int
    method: str
    error: float  # an estimate of the largest absolute error
    failure: str | None = None  # why there is no reference
    _evaluate: Callable[[np.ndarray], np.ndarray] | None = None

    def at(self, times: np.ndarray) -> np.ndarray:
        """(time, component); NaN if there is no reference."""
        times = np.asarray(times, dtype=float)
        return self._evaluate(times) if self._evaluate else np.full((len(times), self.dimension), np.nan)


def compute_reference(problem: Problem) -> Reference:
    """Depends on the problem alone, never on a grid, and does not raise."""
    try:
        with np.errstate(all="ignore"):
            system = System(first_order(problem))
            survey, solution = _survey(system), closed_form(problem)
            return _numerical(system, survey) if solution is None else _closed_form(solution, system, survey)
    except IntegrationFailed as error:
        reason = str(error)
    except Exception as error:
        reason = f"The problem's code raised {describe(error)}"
    return Reference(problem.dimension, "none", np.nan, reason)


def _survey(system: System) -> Path:
    t0, t1 = system.span
    slope = system.f(t0, system.start)
    if not np.isfinite(slope).all():
        raise IntegrationFailed(f"The equations have no finite value at the start, t = {t0:g}.")
    size = np.abs(system.start).max() or np.abs(slope).max() * (t1 - t0) / 1000 or 1e-3
    return system.integrate(system.multistep, 1e-9, 1e-11 * _scales(system.start, np.full(len(slope), size)))


def _scales(start: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """What each absolute tolerance is relative to: the state's size, or less if it grows from a small seed."""
    sizes = np.maximum(sizes, 1e-4 * sizes.max() or 1e-100)
    return np.where(np.abs(start) > 1e-13 * sizes, np.minimum(sizes, 100 * np.abs(start)), sizes)


def _numerical(system: System, survey: Path) -> Reference:
    # Radau's own control lets a stiff problem take steps that its cubic interpolant cannot follow. A multistep
    # solver's control is one of interpolation error, so its steps are a safe bound.
    first, second, share = (system.multistep, "Radau", 1.0) if _is_stiff(system, survey) else ("DOP853", "DOP853", 0.4)
    coarse, rtol, atol = _tightest(system, survey, first)
    fine = system.integrate(second, rtol if first == second else 1000 * rtol, atol, coarse, share)
    times = _sample_times(coarse)
    values = fine(times)
    size, error = np.abs(values).max(), np.abs(values - coarse(times)).max()
    if error > _USELESS * size:
        raise IntegrationFailed(
            f"Two solves at the tightest tolerance differ by {error:.2g}: the solution is too sensitive "
            "to be followed this far in double precision. Shorten t_span."
        )
    return Reference(system.d, second, float(max(error, 2 * np.spacing(size))), None, fine)


def _closed_form(solution: Callable[[np.ndarray], np.ndarray], system: System, survey: Path) -> Reference:
    """An independent solve checks it, since a slip in a formula would spoil every error without a sign."""
    numerical = _tightest(system, survey, system.multistep)[0]
    times = _sample_times(survey)
    values = solution(times)
    size, gaps = np.abs(values).max(), np.abs(values - numerical(times))
    uncertainty = np.abs(numerical(times) - survey(times)).max()
    if not gaps.max() <= 100 * uncertainty + 1e-8 * size:
        raise IntegrationFailed(
            f"The given solution differs from a numerical one by {gaps.max():.2g}, so it does not solve the "
            "equations. Correct it, or leave it out."
        )
    error = max(gaps.max() - uncertainty, gaps[0].max(), 2 * np.spacing(size))
    return Reference(system.d, "closed form", float(error), None, solution)


def _tightest(system: System, survey: Path, method: str) -> tuple[Path, float, np.ndarray]:
    """A solve at the tightest tolerance that rounding in f allows, with that rtol and atol."""
    scales = _scales(system.start, np.abs(survey.states).max(axis=0))
    rtol, atol = _TIGHTEST, (1e-16 if method == "DOP853" else 1e-14) * scales
    while True:
        try:
            return system.integrate(method, rtol, atol), rtol, atol
        except IntegrationFailed:
            rtol, atol = 30 * rtol, 30 * atol
            if rtol > 1e-10:
                raise


def _is_stiff(system: System, survey: Path) -> bool:
    """Whether following the fastest mode takes many more steps than following the solution does."""
    t0, t1 = system.span
    points = survey.mesh.searchsorted(np.linspace(t0, t1, 18)[1:-1])
    fast_steps = (t1 - t0) * np.mean([system.fastest_rate(survey.mesh[i], survey.states[i]) for i in points])
    return bool(fast_steps > max(500, len(survey.mesh)))


def _sample_times(path: Path) -> np.ndarray:
    """Times that follow the steps, so that a brief transient counts, and that fall anywhere within them."""
    positions = np.arange(len(path.mesh))
    count = min(5 * len(positions), 2_000_000 // path.changes.shape[2] + 100)
    return np.interp(np.linspace(0, positions[-1], count), positions, path.mesh)
