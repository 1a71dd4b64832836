"""A vector field as classical solvers take it."""

import threading
from typing import Any

import numpy as np

DENSE_UP_TO = 100  # states, for the Jacobian
LSODA_LOCK = threading.RLock()  # before SciPy 1.17, its LSODA has global state


class FirstOrder:
    """y′ = f(t, y), for y = (x, x′, …)."""

    def __init__(self, field: Any, x0: np.ndarray, t_span: tuple[float, float]) -> None:
        self.span, self.start, self.d = t_span, x0.ravel(), x0.shape[-1]
        self._field, self._function = field, field.function()
        self._slopes: Any = None

    def f(self, t: float, y: np.ndarray) -> np.ndarray:
        return self._function(t, y) if len(y) == self.d else np.concatenate([y[self.d :], self._function(t, y)])

    def jacobian(self, t: float, y: np.ndarray) -> Any:
        from scipy import sparse

        self._slopes = self._slopes or self._field.jacobian()
        matrix = self._slopes(t, y)
        matrix.data[~np.isfinite(matrix.data)] = 0  # Newton's method survives a wrong entry, but not NaN
        if len(y) > self.d:
            matrix = sparse.vstack([sparse.eye_array(len(y) - self.d, len(y), k=self.d), matrix])
        return matrix.toarray() if len(y) <= DENSE_UP_TO else matrix.tocsc()

    def dense_jacobian(self, t: float, y: np.ndarray) -> np.ndarray:
        matrix = self.jacobian(t, y)
        return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
