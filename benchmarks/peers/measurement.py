"""Timing a solver, and carrying the result from one process to another."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any, Self

import numpy as np
from work import STEPS

MIN_REPEATS = 3
MIN_SECONDS = 1.0


@dataclass(frozen=True)
class Measurement:
    """A solver's answer, with axes (cell, time, component), and what it cost."""

    mean: np.ndarray
    std: np.ndarray
    seconds: float
    compile_seconds: float

    @property
    def nanoseconds(self) -> float:
        """The time for one cell and step."""
        return 1e9 * self.seconds / (len(self.mean) * STEPS)

    def save(self, path: Path) -> None:
        np.savez(path, **vars(self))

    @classmethod
    def load(cls, path: Path) -> Self:
        with np.load(path) as file:
            return cls(file["mean"], file["std"], float(file["seconds"]), float(file["compile_seconds"]))


def measure(run: Callable[[], tuple[Any, Any]], compile_seconds: float = 0.0) -> Measurement:
    """The best of several calls of `run`, which returns mean and std. One call beforehand is not timed."""
    mean, std = (np.array(values, ndmin=3) for values in run())
    seconds: list[float] = []
    while len(seconds) < MIN_REPEATS or sum(seconds) < MIN_SECONDS:
        start = perf_counter()
        run()
        seconds.append(perf_counter() - start)
    return Measurement(mean, std, min(seconds), compile_seconds)
