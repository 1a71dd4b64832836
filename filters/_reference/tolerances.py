"""What absolute tolerances are relative to."""

import numpy as np

NOISE_FLOOR = 1e-4  # of the largest state: tolerances relative to this are above the noise that it makes in the others
_SIZE_OF_NOTHING = 1e-100  # if every state stays at zero
_LEAST_SEED = 1e-13  # of a state's size: a smaller start is a zero with a rounding error
_SEED_GROWTH = 100  # a start is followed in its own digits, but for the last two
_NO_ATOL = 1e-300
_FROM_ZERO = 1e-30  # of its usual atol, for a state that starts with no digits to be relative to


def tolerance_scales(start: np.ndarray, sizes: np.ndarray, floor: float) -> np.ndarray:
    """Each state's size, but no less than a `floor` times the largest. Or less, if it grows from a small seed."""
    sizes = np.maximum(sizes, floor * sizes.max() or _SIZE_OF_NOTHING)
    return np.where(np.abs(start) > _LEAST_SEED * sizes, np.minimum(sizes, _SEED_GROWTH * np.abs(start)), sizes)


def purely_relative(start: np.ndarray, atol: np.ndarray) -> np.ndarray:
    """The atol with which a solver follows every state in its own digits, however small it gets."""
    return np.where(start != 0, _NO_ATOL, atol * _FROM_ZERO)
