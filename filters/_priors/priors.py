"""The priors. Each only states its SDE, dX = F X dt + σ e_q dW, by the last row of F."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from filters._input.checks import finite_array, positive_number, whole_number
from filters._input.limits import MAX_Q
from filters._priors.discretise import Transition, transition
from filters._priors.paths import sample_paths
from filters._priors.polynomial import read_polynomial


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

    @property
    def _follows_jacobian(self) -> bool:
        return False

    def _drift(self) -> tuple[np.ndarray, np.ndarray]:
        """`_last_rows` and `_repeated_pole`, each with an axis of cells."""
        rows, pole = self._last_rows(), self._repeated_pole()
        rows = rows.reshape(-1, *rows.shape[-2:])
        return rows, np.zeros(len(rows)) if pole is None else np.ravel(pole)

    def _transition(self, h: float) -> Transition:
        return transition(*self._drift(), self.sigma, h)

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
    With `rate="jacobian"`, each step takes the Jacobian at its start as the rate.

    >>> IOUP(q=2, theta=-1.5)
    """

    theta: ArrayLike | None = None
    rate: ArrayLike | Literal["jacobian"] | None = field(default=None, kw_only=True)

    _triangular = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.theta is None) == (self.rate is None):
            raise ValueError("IOUP: expected either theta or a rate matrix, and not both.")
        if self.rate is None:
            object.__setattr__(self, "theta", _checked_theta(self.theta))
            return
        if isinstance(self.rate, str):
            if self.rate != "jacobian":
                raise ValueError(f"rate: expected a square matrix or 'jacobian', received {self.rate!r}.")
            return
        rate = finite_array("rate", self.rate)
        if rate.ndim != 2 or rate.shape[0] != rate.shape[1] or not rate.size:
            raise ValueError(f"rate: expected a square matrix, received shape {rate.shape}.")
        object.__setattr__(self, "rate", rate)

    @property
    def _coupled(self) -> bool:
        return self.rate is not None

    @property
    def _follows_jacobian(self) -> bool:
        return isinstance(self.rate, str)

    def _last_rows(self) -> np.ndarray:
        if self._follows_jacobian:
            raise ValueError("rate: 'jacobian' is known only along a solve. Give a theta or a matrix to see the prior.")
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
class Oscillator(Prior):
    """The process with poles ±iθ: it extrapolates a polynomial plus a sinusoid of frequency |θ| exactly.

    >>> Oscillator(q=3, theta=-2.0)
    """

    theta: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "theta", _checked_theta(self.theta))

    def _last_rows(self) -> np.ndarray:
        rows = np.zeros((*np.shape(self.theta), 1, self.q + 1))
        with np.errstate(over="ignore"):
            rows[..., 0, self.q - 1] -= np.square(self.theta)
        return rows


@dataclass(frozen=True, eq=False)
class GaussMarkov(Prior):
    """The process dx⁽ᑫ⁾ = Σ last_row[j]·x⁽ʲ⁾ dt + σ dW, with q = len(last_row) − 1. Several rows make a batch.

    >>> GaussMarkov(last_row=[0, -4, -0.1])  # x′ is a damped oscillator
    """

    q: int = field(init=False)
    last_row: ArrayLike
    _origin: tuple[str, float | np.ndarray | None] | None = field(default=None, init=False, repr=False)

    @classmethod
    def from_polynomial(cls, text: str, q: int, theta: ArrayLike | None = None, *, sigma: float = 1.0) -> Self:
        """The prior whose poles are the roots of a polynomial in s, and then zeros. The text may use theta and q.

        >>> GaussMarkov.from_polynomial("s^2 - 0.1*theta*s + theta^2", q=3, theta=-2.0)
        """
        if not isinstance(text, str):
            raise ValueError(f'polynomial: expected text such as "s - theta", received {text!r}.')
        polynomial = read_polynomial(text)
        if theta is None and polynomial.uses_theta:
            raise ValueError(f'theta: the polynomial "{text}" needs a value for it.')
        thetas = 0.0 if theta is None else _checked_theta(theta)
        rows = polynomial.last_rows(whole_number("q", q, 1, MAX_Q), np.ravel(thetas))
        prior = cls(rows.reshape(*np.shape(thetas), -1), sigma=sigma)
        object.__setattr__(prior, "_origin", (text, thetas if polynomial.uses_theta else None))
        return prior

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


def identify(prior: Prior) -> tuple[str, Any]:
    """Its class in lower case, or the polynomial that it was made from; and its theta, if it has one."""
    if isinstance(prior, GaussMarkov):
        return prior._origin or ("Gauss–Markov", None)
    return type(prior).__name__.lower(), getattr(prior, "theta", None)
