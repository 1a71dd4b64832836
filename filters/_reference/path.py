"""A solution at every time, as a polynomial for each step."""

import functools
from dataclasses import dataclass

import numpy as np

DEGREES = {"DOP853": 7, "Radau": 3}  # of their interpolants


@functools.cache
def nodes(method: str) -> np.ndarray:
    """Chebyshev's shares of a step, from 0 to 1, at which to interpolate."""
    return (1 - np.cos(np.linspace(0, np.pi, DEGREES[method] + 1))) / 2


def coefficients_through(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Divided differences, (step, state, power), of `values` (node, step, state), which they overwrite."""
    for k in range(1, len(shares)):
        values[k:] = (values[k:] - values[k - 1 : -1]) / (shares[k:] - shares[:-k])[:, None, None]
    return np.ascontiguousarray(values.transpose(1, 2, 0))


@dataclass(frozen=True)
class Path:
    """As in `_kernels.measure.reference_path`. Steps need not join: a time of the mesh belongs to the later one."""

    mesh: np.ndarray
    coefficients: np.ndarray  # (step, state, power)
    nodes: np.ndarray
    origin: float = 0.0  # the time from which the mesh counts
    final: np.ndarray | None = None  # the state at the end, if an event acts there

    def of_first(self, states: int, origin: float = 0.0) -> "Path":
        final = None if self.final is None else self.final[:states]
        return Path(self.mesh, np.ascontiguousarray(self.coefficients[:, :states]), self.nodes, origin, final)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """(time, state)."""
        from filters._kernels.measure.reference_path import evaluate  # imports Numba

        values = np.empty((len(times), self.coefficients.shape[1]))
        parts = self.mesh, self.coefficients, self.nodes, times - self.origin
        evaluate(*(np.require(part, float, ["C", "W"]) for part in parts), values)
        if self.final is not None:
            values[parts[-1] >= self.mesh[-1]] = self.final
        return values
