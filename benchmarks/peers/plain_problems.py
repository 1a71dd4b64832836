"""DETEST B1 and C2, and HIRES, written apart from our catalogue so that agreement checks it too."""

from typing import Any

import numpy as np

_RATES = np.arange(1.0, 10.0)
CHAIN = np.diag(_RATES, -1) - np.diag(np.append(_RATES, 0.0))


def populations(x: Any) -> list[Any]:
    return [2 * (x[0] - x[0] * x[1]), x[0] * x[1] - x[1]]


def hires(x: Any) -> list[Any]:
    a, b, c, d, e, f, g, h = x
    bound = 280 * f * h
    return [
        -1.71 * a + 0.43 * b + 8.32 * c + 0.0007, 1.71 * a - 8.75 * b, -10.03 * c + 0.43 * d + 0.035 * e,
        8.32 * b + 1.71 * c - 1.12 * d, -1.745 * e + 0.43 * f + 0.43 * g,
        -bound + 0.69 * d + 1.71 * e - 0.43 * f + 0.69 * g, bound - 1.81 * g, 1.81 * g - bound,
    ]  # fmt: skip


DIMENSIONS = {"detest_b1": 2, "hires": 8}
RIGHT_SIDES = {2: populations, 8: hires}
STARTS = {2: np.array([1.0, 3.0]), 8: np.array([1, 0, 0, 0, 0, 0, 0, 0.0057]), 10: np.eye(10)[0]}
