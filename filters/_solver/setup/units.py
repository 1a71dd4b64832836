"""The units that the kernels compute in.

Variances span h^(2q+1), which in femtoseconds or in seconds of geological time is beyond double precision. Such a
solve measures derivatives in a unit of time near h, and holds its factors times a constant. Both are powers of two,
so they change no digit.
"""

import math
from dataclasses import dataclass

import numpy as np

from filters._solver.setup.options import Options

ORDINARY_BITS = 256  # while h^(2q+1) lies within 2^±this, the user's units are kept


@dataclass(frozen=True)
class Units:
    time: int = 0  # derivative j is held times 2^(time·j)
    spread: int = 0  # and factors of covariances times 2^spread besides
    noise: int = 0  # what that leaves on the prior's sigma, as a power of 2

    def of_derivatives(self, count: int) -> np.ndarray:
        """The exponents for derivatives 0, 1, …, as a column."""
        return self.time * np.arange(count)[:, None]


USERS_UNITS = Units()


def choose_units(h: float, start_std: np.ndarray, order: int, options: Options) -> Units:
    """`start_std` is over (derivative, component)."""
    q, bits = len(start_std) - 1, math.log2(h)
    if abs(bits) * (2 * q + 1) <= ORDINARY_BITS:
        return USERS_UNITS
    time = 2 * round(bits / 2)
    if options.dynamic:  # each step finds its own scale
        return Units(time)
    stds = start_std.max(axis=1)  # the spreads that do not come from the prior
    stds[order] = max(stds[order], options.noise**0.5)
    prior = time * (2 * q + 1) // 2
    sizes = [prior, *(math.log2(std) + time * j for j, std in enumerate(stds) if std)]
    spread = -round((max(sizes) + min(sizes)) / 2)
    return Units(time, spread, prior + spread)
