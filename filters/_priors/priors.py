"""The priors. Each only states its SDE, dX = F X dt + σ e_q dW, by the last row of F."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from filters._input.checks import finite_array, positive_number, whole_number
from filters._input.limits import MAX_Q
from filters._priors.paths import sample_paths

if TYPE_CHECKING:
    from filters._priors.discretise import Transition


@dataclass(frozen=True, eq=False)
class Prior:
    """A Gauss–Markov process for (x, x′, …, x⁽ᑫ⁾), or a batch of them."""

    q: int
    sigma: float = field(default=1.0, kw_only=True)

    _triangular: ClassVar[bool] = False  # whether F is upper triangular for every parameter value

    def __post_init__(self) -> None:
        object.__setattr__(self, "q", whole_number("q", self.q, 1, MAX_Q))
        object.__setattr__(self, "sigma", positive_number("sigma", self.sigma))

    def _last_rows(self) -> np.ndarray:
        """The last row of F, (..., 1, q + 1); or with d coupled components its last d, (d, (q + 1)·d)."""
        raise NotImplementedError

    @property
    def _coupled(self) -> bool:
        """Whether it describes all components jointly, and not each alike."""
        return False

    def _repeated_pole(self) -> ArrayLike | None:
        """The eigenvalue of F, if it has only one."""
        return None

    def _transition(
        self, h: float | np.ndarray, cells: slice | np.ndarray = slice(None), unit: float = 1.0, scale: float = 1.0
    ) -> "Transition":
        """For derivatives per this `unit` of time, and with sigma times `scale`."""
        from filters._priors.discretise import transition  # imports Numba

        rows, pole = self._last_rows(), self._repeated_pole()
        poles = None if pole is None else np.ravel(pole)[cells]
        return transition(rows.reshape(-1, *rows.shape[-2:])[cells], poles, self.sigma * scale, h, unit)

    def discretize(self, h: float) -> tuple[np.ndarray, np.ndarray]:
        """A = exp(Fh) and the covariance Q of the noise over a step of length h.

        An array of theta adds a leading axis. With a rate matrix, row j·d + i is derivative j of component i.
        """
        A, factor = self._transition(positive_number("h", h))
        shape = (*self._last_rows().shape[:-2], *A.shape[1:])
        return A.reshape(shape), (factor @ factor.swapaxes(1, 2)).reshape(shape)

    def sample(
        self,
        times: ArrayLike,
        n: int = 1,
        seed: int = 0,
        *,
        start: ArrayLike | None = None,
        derivative: int = 0,
    ) -> np.ndarray:
        """`n` paths of x, or of one derivative, at increasing `times`: an array (n, time).

        The state at the first time is `start`, (x, x′, …), or zero. An array of theta adds a leading axis, and
        a rate matrix a last axis of components.
        """
        paths = sample_paths(self._transition, self._last_rows().shape, times, n, seed, start, derivative)
        return paths if self._coupled else paths[..., 0]


@dataclass(frozen=True, eq=False)
class IWP(Prior):
    """The q-times integrated Wiener process: dx⁽ᑫ⁾ = σ dW.

    >>> IWP(q=3)
    """

    _triangular = True

    def _last_rows(self) -> np.ndarray:
        return np.zeros((1, self.q + 1))


@dataclass(frozen=True, eq=False)
class IOUP(Prior):
    """The q-times integrated Ornstein–Uhlenbeck process: dx⁽ᑫ⁾ = θ x⁽ᑫ⁾ dt + σ dW.

    Negative `theta` reverts to the mean, and 0 is the IWP. A d × d `rate` in its place couples the components.

    >>> IOUP(q=2, theta=-1.5)
    """

    theta: ArrayLike | None = None
    rate: ArrayLike | None = field(default=None, kw_only=True)

    _triangular = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.theta is None) == (self.rate is None):
            raise ValueError("IOUP: expected either theta or a rate matrix, and not both.")
        if self.rate is None:
            object.__setattr__(self, "theta", _checked_theta(self.theta))
            return
        rate = finite_array("rate", self.rate)
        if rate.ndim != 2 or rate.shape[0] != rate.shape[1] or not rate.size:
            raise ValueError(f"rate: expected a square matrix, received shape {rate.shape}.")
        object.__setattr__(self, "rate", rate)

    @property
    def _coupled(self) -> bool:
        return self.rate is not None

    def _last_rows(self) -> np.ndarray:
        rate = np.asarray(self.theta)[..., None, None] if self.rate is None else np.asarray(self.rate)
        return np.concatenate([np.zeros((*rate.shape[:-1], self.q * rate.shape[-1])), rate], axis=-1)


@dataclass(frozen=True, eq=False)
class Matern(Prior):
    """The Matérn process with ν = q + ½: (d/dt − θ)^(q+1) x is white noise. Its length scale is √(2q+1)/|θ|.

    >>> Matern(q=3, theta=-2.0)
    """

    theta: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        theta = _checked_theta(self.theta)
        if np.any(theta > 0):
            raise ValueError(
                f"theta: the Matérn prior needs theta ≤ 0, received {np.max(theta):g}. "
                "Theta is the pole, so negative values revert to the mean."
            )
        object.__setattr__(self, "theta", theta)

    def _last_rows(self) -> np.ndarray:
        with np.errstate(over="ignore"):
            powers = np.cumprod(np.repeat(-np.asarray(self.theta)[..., None, None], self.q + 1, -1), axis=-1)
            return -powers[..., ::-1] * [math.comb(self.q + 1, i) for i in range(self.q + 1)]

    def _repeated_pole(self) -> ArrayLike:
        return self.theta


@dataclass(frozen=True, eq=False)
class GaussMarkov(Prior):
    """The process dx⁽ᑫ⁾ = Σ last_row[j]·x⁽ʲ⁾ dt + σ dW, with q = len(last_row) − 1. Several rows make a batch.

    >>> GaussMarkov(last_row=[0, -4, -0.1])  # x′ is a damped oscillator
    """

    q: int = field(init=False)
    last_row: ArrayLike

    def __post_init__(self) -> None:
        row = finite_array("last_row", self.last_row)
        if row.ndim not in (1, 2) or not row.size or not 2 <= row.shape[-1] <= MAX_Q + 1:
            raise ValueError(f"last_row: expected q + 1 numbers, 2 to {MAX_Q + 1}, received shape {row.shape}.")
        object.__setattr__(self, "last_row", row)
        object.__setattr__(self, "q", row.shape[-1] - 1)
        super().__post_init__()

    def _last_rows(self) -> np.ndarray:
        return np.asarray(self.last_row)[..., None, :]


def _checked_theta(value: ArrayLike | None) -> float | np.ndarray:
    theta = finite_array("theta", value)
    if theta.ndim > 1 or not theta.size:
        raise ValueError(
            f"theta: expected a number or a non-empty list of numbers, received shape {theta.shape}. "
            "A matrix goes in IOUP(q, rate=...)."
        )
    return theta if theta.ndim else float(theta)
