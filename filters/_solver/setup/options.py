"""The choices of `solve` other than problem, prior and step."""

from dataclasses import dataclass

import numpy as np

from filters._input.checks import finite_number
from filters._input.spelling import suggest

METHODS = ("ek0", "ek1", "ek1_diagonal", "ek1_block")
INITS = ("taylor", "zero")
CALIBRATIONS = ("none", "mle", "dynamic", "componentwise", "checked")


def default_calibration(method: str = "ek0", *, adaptive: bool) -> str:
    """With one scale for all steps, adaptive solves of stiff problems are some 10⁴ times less accurate."""
    return "componentwise" if method == "ek1_block" else "dynamic" if adaptive else "mle"


@dataclass(frozen=True)
class Options:
    method: str = "ek0"
    init: str = "taylor"
    calibration: str = "mle"
    noise: float = 0.0
    smooth: bool = False  # over the whole span
    local: bool = False  # a value within a step is conditioned on that step's end too

    @property
    def componentwise(self) -> bool:
        return self.calibration in ("componentwise", "checked")

    @property
    def checked(self) -> bool:
        return self.calibration == "checked"

    @property
    def dynamic(self) -> bool:
        """Whether each step has its own scale."""
        return self.componentwise or self.calibration == "dynamic"

    def __post_init__(self) -> None:
        for name, known in (("method", METHODS), ("init", INITS), ("calibration", CALIBRATIONS)):
            value = getattr(self, name)
            if not isinstance(value, str) or value not in known:
                raise ValueError(
                    f"{name}: expected one of {', '.join(map(repr, known))}, received {value!r}."
                    + suggest(str(value), known)
                )
        if finite_number("noise", self.noise) < 0:
            raise ValueError(f"noise: a variance cannot be negative, received {self.noise:g}.")
        if not isinstance(self.smooth, bool | np.bool_):
            raise ValueError(f"smooth: expected True or False, received {self.smooth!r}.")
