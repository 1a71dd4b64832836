"""The reference solution of a problem: computed once, and as accurate between its steps as on them.

A closed form is used where there is one. Otherwise SciPy solves the problem twice. The first solve is adaptive,
at the tightest tolerance. Its steps suit the error at their ends, and interpolation inside them is far less
accurate, so the second solve, which is the reference, takes shorter ones. Their difference is the error estimate.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from filters import Problem
from pipeline._integrate import IntegrationFailed, Path, Stiff, integrate

_SAMPLES = 4001  # at most so many times are compared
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
            return _closed_form(problem) if problem._solution is not None else _numerical(problem)
    except IntegrationFailed as error:
        reason = str(error)
    except Exception as error:
        reason = f"The problem's code raised {type(error).__name__}: {error}"
    return Reference(problem.dimension, "none", np.nan, reason)


def _numerical(problem: Problem) -> Reference:
    method, fine, coarse = _two_solves(problem)
    times = _sample_times(coarse)
    values = fine(times)
    size, error = np.abs(values).max(), np.abs(values - coarse(times)).max()
    if error > _USELESS * size:
        raise IntegrationFailed(
            f"Two solves at the tightest tolerance differ by {error:.2g}: the solution is too sensitive "
            "to be followed this far in double precision. Shorten t_span."
        )
    return Reference(problem.dimension, method, float(max(error, 2 * np.spacing(size))), None, fine)


def _closed_form(problem: Problem) -> Reference:
    """A numerical solve checks it, since a slip in a formula would spoil every error without a sign."""
    _, fine, coarse = _two_solves(problem)
    times = _sample_times(coarse)
    values, numerical = problem._closed_form(times), fine(times)
    size, gap = np.abs(values).max(), np.abs(values - numerical).max()
    uncertainty = np.abs(numerical - coarse(times)).max()
    if not gap <= 1000 * uncertainty + 1e-9 * size:
        raise IntegrationFailed(
            f"The given solution differs from a numerical one by {gap:.2g}, so it does not solve the equations. "
            "Correct it, or leave it out."
        )
    error = (
        max(gap - uncertainty, 2 * np.spacing(size)) if uncertainty < 1e-6 * size else 2 * np.spacing(size)
    )
    return Reference(problem.dimension, "closed form", float(error), None, problem._closed_form)


def _two_solves(problem: Problem) -> tuple[str, Path, Path]:
    try:
        coarse = integrate(problem, "DOP853")
        return "DOP853", integrate(problem, "DOP853", within=coarse, share=0.4), coarse
    except Stiff:
        # Radau's own control lets a stiff problem take steps that its cubic interpolant cannot follow.
        # BDF's control is one of interpolation error, so its steps are a safe bound.
        coarse = integrate(problem, "BDF")
        return "Radau", integrate(problem, "Radau", within=coarse, share=1.0), coarse


def _sample_times(path: Path) -> np.ndarray:
    """Times that follow the steps, so that a brief transient counts, and that fall anywhere within them."""
    positions = np.arange(len(path.mesh))
    count = min(_SAMPLES, 5 * len(positions))
    return np.interp(np.linspace(0, positions[-1], count), positions, path.mesh)
