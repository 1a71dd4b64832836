"""One run of a SciPy solver, kept as a piecewise polynomial."""

import threading
import warnings
from dataclasses import dataclass

import numpy as np

from filters._internal import DENSE_UP_TO, FirstOrder

_DEGREES = {"DOP853": 7, "LSODA": 12, "BDF": 5, "Radau": 3}  # of each solver's interpolant
_MAX_STEPS, _MAX_VALUES = 500_000, 100_000_000
_LOCK = threading.Lock()  # LSODA has global state; all these solvers hold the GIL anyway


class IntegrationFailed(Exception):
    """Its message is for the user."""


@dataclass(frozen=True)
class Path:
    mesh: np.ndarray  # (step + 1,)
    states: np.ndarray  # (step + 1, state): x, x′, … on the mesh
    changes: np.ndarray  # (power, step, component): of x within each step; highest power first, down to 1

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """x, (time, component)."""
        step = np.clip(np.searchsorted(self.mesh, times, side="right") - 1, 0, len(self.mesh) - 2)
        share = ((times - self.mesh[step]) / np.diff(self.mesh)[step])[:, None]
        values = np.zeros((len(times), self.changes.shape[2]))
        for coefficient in self.changes:
            values += coefficient[step]
            values *= share
        return values + self.states[step, : values.shape[1]]


class System:
    def __init__(self, ode: FirstOrder) -> None:
        self.span, self.start, self.d, self.f, self.jacobian = ode.span, ode.start, ode.d, ode.f, ode.jacobian
        # LSODA is fast and finds out about stiffness by itself, but takes dense Jacobians only.
        self.multistep = "LSODA" if len(self.start) <= DENSE_UP_TO else "BDF"

    def integrate(
        self, method: str, rtol: float, atol: np.ndarray, within: Path | None = None, share: float = 1.0
    ) -> Path:
        """No step is longer than `share` of the step that `within` takes at that time."""
        import scipy.integrate

        (t0, t1), degree = self.span, _DEGREES[method]
        options = {} if method == "DOP853" else {"jac": self.jacobian}
        nodes = (1 - np.cos(np.linspace(0, np.pi, degree + 1)[1:])) / 2
        mesh, states, samples = [t0], [self.start], []
        most = min(_MAX_STEPS, _MAX_VALUES // (self.d * degree + len(self.start)))
        with _LOCK:
            warnings.filterwarnings("ignore", "lsoda:")  # its failure is reported below
            # The bound on the step keeps a flat start from leaping over a pulse that comes later.
            solver = getattr(scipy.integrate, method)(
                self.f, t0, self.start.copy(), t1, rtol=rtol, atol=atol, max_step=(t1 - t0) / 100, **options
            )
            while solver.status == "running":
                if within is not None:
                    i = within.mesh.searchsorted(solver.t, side="right")
                    # Steps shrink to nothing at a jump in f; following them there would never get across.
                    floor = 1e4 * np.spacing(abs(solver.t))
                    solver.max_step = max(share * (within.mesh[i] - within.mesh[i - 1]), floor)
                solver.step()
                if solver.status == "failed" or solver.t == mesh[-1] or not abs(solver.y).max() < 1e150:
                    raise IntegrationFailed(
                        f"SciPy cannot go past t = {mesh[-1]:.6g}, where the state's size is "
                        f"{abs(states[-1]).max():.2g}: the solution blows up or ceases to exist there."
                    )
                samples.append(solver.dense_output()(mesh[-1] + nodes * (solver.t - mesh[-1]))[: self.d])
                mesh.append(solver.t)
                states.append(solver.y.copy())
                crawling = len(mesh) > 20_000 and (t1 - solver.t) > (solver.t - mesh[-10_000]) * most / 100
                if crawling or len(mesh) > most:
                    raise IntegrationFailed(f"SciPy reached only t = {solver.t:.6g} in {len(mesh):,} steps.")

        # Fitting the change within a step, not the value, keeps every digit.
        changes = np.array(samples) - np.array(states)[:-1, : self.d, None]
        powers = np.linalg.solve(np.vander(nodes, degree + 1)[:, :-1], changes.swapaxes(1, 2))
        return Path(np.array(mesh), np.array(states), powers.swapaxes(0, 1).copy())

    def fastest_rate(self, t: float, y: np.ndarray) -> float:
        """The size of the Jacobian's largest eigenvalue, roughly, by power iteration."""
        value, nudge, rates = self.f(t, y), 1e-8 * (np.linalg.norm(y) or 1), []
        direction = np.random.default_rng(0).standard_normal(len(y))
        for _ in range(10):
            direction = (self.f(t, y + nudge * direction / np.linalg.norm(direction)) - value) / nudge
            rates.append(np.linalg.norm(direction))
            if not 0 < rates[-1] < np.inf:
                return 0.0
        return float(np.sqrt(rates[-1] * rates[-2]))
