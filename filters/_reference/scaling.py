"""The unit in which each component's error counts in the scaled error, which is the RMS of error / unit."""

import numpy as np

_STILL = 64 * float(np.finfo(float).eps)  # of a component's size: a smaller range is rounding
_RESOLVED = 1e-3  # of a component's range: with a larger error, the reference cannot judge a solver on it
_ALIKE = 1e-6  # of the largest range. Above it, a large error is a poor reference, and not a component made of noise.


def ranges_of(values: np.ndarray) -> np.ndarray:
    """From (time, component)."""
    ranges = np.ptp(values, axis=0)
    return ranges * (ranges > _STILL * np.abs(values).max(axis=0))


def scaled_units(ranges: np.ndarray, errors: np.ndarray, size: float) -> np.ndarray:
    """Each one's own range, or infinity if it is left out. A common factor makes the mean one over those that count."""
    counts = (ranges > 0) & ((errors <= _RESOLVED * ranges) | (ranges >= _ALIKE * ranges.max()))
    return np.where(counts, ranges * np.sqrt(counts.mean()), np.inf) if counts.any() else floored_units(ranges, size)


def floored_units(ranges: np.ndarray, size: float) -> np.ndarray:
    """No less than a millionth of the largest range. If nothing moves, the largest |x|, or 1."""
    return np.maximum(ranges, _ALIKE * ranges.max()) if ranges.max() != 0 else np.full(len(ranges), size or 1.0)
