"""The priors that a study can name. All that the pipeline knows of one is its entry here."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from filters import IOUP, IWP, GaussMarkov, Matern, Oscillator, Problem
from filters._internal import Prior, linear_rate, read_polynomial

BASELINE = "iwp"


@dataclass(frozen=True)
class PriorKind:
    label: str
    build: Callable[[Problem, int, np.ndarray], Prior]  # from the problem, q and the thetas
    code: str  # the same in Python, for a user to paste; <q> and <theta> are filled in
    uses_theta: bool = True
    coupled: bool = False  # whether it has a rate matrix
    follows: bool = False  # whether that follows the Jacobian
    applies: Callable[[int, np.ndarray], np.ndarray] = lambda q, thetas: np.full(len(thetas), True)


# The order hands out the colours, so a new entry goes last.
PRIORS = {
    "iwp": PriorKind("IWP", lambda problem, q, thetas: IWP(q), "IWP(q=<q>)", uses_theta=False),
    "ioup": PriorKind("IOUP", lambda problem, q, thetas: IOUP(q, thetas), "IOUP(q=<q>, theta=<theta>)"),
    "matern": PriorKind(
        "Matérn",
        lambda problem, q, thetas: Matern(q, thetas),
        "Matern(q=<q>, theta=<theta>)",
        applies=lambda q, thetas: thetas <= 0,
    ),
    "ioup_linear": PriorKind(
        "linear IOUP",
        lambda problem, q, thetas: IOUP(q, rate=linear_rate(problem)),
        "IOUP(q=<q>, rate=<rate>)",
        uses_theta=False,
        coupled=True,
    ),
    "oscillator": PriorKind(
        "oscillator", lambda problem, q, thetas: Oscillator(q, thetas), "Oscillator(q=<q>, theta=<theta>)"
    ),
    "ioup_jacobian": PriorKind(
        "Jacobian IOUP",
        lambda problem, q, thetas: IOUP(q, rate="jacobian"),
        'IOUP(q=<q>, rate="jacobian")',
        uses_theta=False,
        coupled=True,
        follows=True,
    ),
}


@functools.lru_cache(maxsize=1024)
def prior_kind(name: str, text: str | None = None) -> PriorKind:
    """A built-in prior, or a study's own if it has the `text` of a polynomial."""
    if text is None:
        return PRIORS[name]
    polynomial = read_polynomial(text)
    return PriorKind(
        name,
        lambda problem, q, thetas: GaussMarkov.from_polynomial(text, q, thetas),
        f"GaussMarkov.from_polynomial({text!r}, q=<q>{', theta=<theta>' * polynomial.uses_theta})",
        uses_theta=polynomial.uses_theta,
        applies=lambda q, thetas: polynomial.faults(polynomial.coefficients(q, thetas), q) == "",
    )
