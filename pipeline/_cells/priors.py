"""The priors that a study can name. All that the pipeline knows of one is its entry here."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from filters import IOUP, IWP, Matern, Problem
from filters._internal import Prior, linear_rate

BASELINE = "iwp"


@dataclass(frozen=True)
class PriorKind:
    label: str
    build: Callable[[Problem, int, np.ndarray], Prior]  # from the problem, q and the thetas
    uses_theta: bool = True
    coupled: bool = False  # whether it has a rate matrix
    largest_theta: float = np.inf


# The order hands out the colours, so a new entry goes last.
PRIORS = {
    "iwp": PriorKind("IWP", lambda problem, q, thetas: IWP(q), uses_theta=False),
    "ioup": PriorKind("IOUP", lambda problem, q, thetas: IOUP(q, thetas)),
    "matern": PriorKind("Matérn", lambda problem, q, thetas: Matern(q, thetas), largest_theta=0),
    "ioup_linear": PriorKind(
        "linear IOUP", lambda problem, q, thetas: IOUP(q, rate=linear_rate(problem)), uses_theta=False, coupled=True
    ),
}


def uses_theta(prior: str) -> bool:
    return PRIORS[prior].uses_theta
