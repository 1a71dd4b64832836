"""One run of a SciPy solver at its tightest tolerance, kept as a piecewise polynomial."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from filters import Problem

_RELATIVE_TOLERANCE = 100 * float(np.finfo(float).eps)  # SciPy accepts none smaller
_DEGREES = {"DOP853": 7, "BDF": 5, "Radau": 3}  # of each solver's interpolant
_MAX_STEPS, _MAX_VALUES = 400_000, 50_000_000
_WORTH_IMPLICIT = 3000  # explicit steps still to go


class IntegrationFailed(Exception):
    """Its message is for the user."""


class Stiff(Exception):
    """Stability, not accuracy, keeps the explicit solver's steps short."""


@dataclass(frozen=True)
class Path:
    mesh: np.ndarray  # (step + 1,)
    coefficients: np.ndarray  # (power, step, component), highest power first, in units of each step

    def __call__(self, times: np.ndarray) -> np.ndarray:
        step = np.clip(np.searchsorted(self.mesh, times, side="right") - 1, 0, len(self.mesh) - 2)
        share = (times - self.mesh[step]) / np.diff(self.mesh)[step]
        values = self.coefficients[0, step]
        for coefficient in self.coefficients[1:]:
            values *= share[:, None]
            values += coefficient[step]
        return values


def integrate(problem: Problem, method: str, within: Path | None = None, share: float = 1.0) -> Path:
    """Solve for x. No step is longer than `share` of the step of `within` at that time."""
    import scipy.integrate

    (t0, t1), d, start = problem.t_span, problem.dimension, problem.x0.ravel()
    f, jacobian = _first_order(problem)
    if not np.isfinite(slope := f(t0, start)).all():
        raise IntegrationFailed(f"The equations have no finite value at the start, t = {t0:g}.")
    options: dict[str, Any] = {
        "rtol": _RELATIVE_TOLERANCE,
        "atol": _absolute_tolerance(start, slope, t1 - t0),
    }
    if method != "DOP853":
        options["jac"] = jacobian
    # The bound on the step keeps a flat start from leaping over a pulse that comes later.
    solver = getattr(scipy.integrate, method)(f, t0, start, t1, max_step=(t1 - t0) / 100, **options)

    nodes = (1 - np.cos(np.linspace(0, np.pi, _DEGREES[method] + 1))) / 2
    mesh, samples, most = [t0], [], min(_MAX_STEPS, _MAX_VALUES // (d * len(nodes)))
    while solver.status == "running":
        if within is not None:
            i = np.searchsorted(within.mesh, solver.t, side="right")
            # Steps shrink to nothing at a jump in f; following them there would never get across.
            solver.max_step = max(
                share * (within.mesh[i] - within.mesh[i - 1]), 1e4 * np.spacing(abs(solver.t))
            )
        solver.step()
        if solver.status == "failed" or not np.abs(solver.y).max() < 1e150:
            raise IntegrationFailed(
                f"SciPy's {method} cannot go past t = {solver.t:.6g}, where the state's size is "
                f"{np.abs(solver.y).max():.2g}: the solution blows up or ceases to exist there."
            )
        samples.append(solver.dense_output()(mesh[-1] + nodes * (solver.t - mesh[-1]))[:d])
        mesh.append(solver.t)
        if len(mesh) % 100 == 0 and method == "DOP853" and within is None:
            _check_stiffness(f, solver.t, solver.y, (mesh[-1] - mesh[-21]) / 20, t1)
        if len(mesh) > most:
            raise IntegrationFailed(f"SciPy's {method} reached only t = {solver.t:.6g} in {most:,} steps.")
    return _fit(np.array(mesh), nodes, np.array(samples))


def _fit(mesh: np.ndarray, nodes: np.ndarray, samples: np.ndarray) -> Path:
    """The polynomials through `samples` (step, component, node). Fitting the change keeps all digits."""
    first, changes = samples[..., 0], samples[..., 1:] - samples[..., :1]
    powers = np.linalg.solve(np.vander(nodes[1:], len(nodes))[:, :-1], changes.swapaxes(1, 2))
    return Path(mesh, np.concatenate([powers.swapaxes(0, 1), first[None]]))


def _first_order(problem: Problem) -> tuple[Callable[..., np.ndarray], Callable[..., Any]]:
    """The problem as y′ = f(t, y) for y = (x, x′, …), and its Jacobian."""
    from scipy import sparse

    field, d, size = problem._field.function(), problem.dimension, problem.x0.size
    shift, slopes = sparse.eye_array(size - d, size, k=d) if size > d else None, []

    def jacobian(t: float, y: np.ndarray) -> Any:
        if not slopes:
            slopes.append(problem._field.jacobian())
        matrix = sparse.vstack([part for part in (shift, slopes[0](t, y)) if part is not None], format="csc")
        return matrix if size > 50 else matrix.toarray()

    return (field if size == d else lambda t, y: np.concatenate([y[d:], field(t, y)])), jacobian


def _absolute_tolerance(start: np.ndarray, slope: np.ndarray, span: float) -> np.ndarray:
    """Rounding error at the problem's own scale, and less for a component that starts as a small seed."""
    size = np.abs(start).max() or np.abs(slope).max() * span / 1000 or 1e-3
    seed = np.abs(start) > 1e-13 * size
    return np.where(seed, np.minimum(1e-16 * size, 1e-14 * np.abs(start)), 1e-16 * size)


def _check_stiffness(f: Callable[..., np.ndarray], t: float, y: np.ndarray, step: float, end: float) -> None:
    """Compare the step with the Jacobian's largest eigenvalue, found by power iteration."""
    if (end - t) / step < _WORTH_IMPLICIT:
        return
    value, nudge, rates = f(t, y), 1e-8 * (np.linalg.norm(y) or 1), []
    direction = np.random.default_rng(0).standard_normal(len(y))
    for _ in range(12):
        direction = (f(t, y + nudge * direction / np.linalg.norm(direction)) - value) / nudge
        rates.append(np.linalg.norm(direction))
    # At this tolerance, a step that resolves the fastest mode has step·rate of about 0.2.
    if step * np.sqrt(rates[-1] * rates[-2]) > 0.6:
        raise Stiff
