"""The axes of a study other than `problem`, and the order in which their cells are held."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from filters._internal import CALIBRATIONS, INITS, MAX_Q, METHODS, Options, positive_number, whole_number
from pipeline._cells.priors import PRIORS, PriorKind, uses_theta
from pipeline._study import axes
from pipeline._study.limits import MAX_THETAS

DEFAULT_OPTIONS = asdict(Options())
OPTIONS = tuple(DEFAULT_OPTIONS)
SOLVER_AXES = ("prior", "q", *OPTIONS)


class Solver(NamedTuple):
    """All that is chosen for a solve, but for the problem, step and θ."""

    prior: PriorKind
    q: int
    options: Options


@dataclass(frozen=True)
class Grid:
    """The labels of every axis.

    In memory, the cells of a problem are held over (step, solver, theta). A *row* is one step and one solver with
    all thetas: the cells that the kernels run in lockstep. A fixed option is an axis of length one here,
    and is left out of `dims`, the order of the results file.
    """

    labels: Mapping[str, tuple[Any, ...]]
    swept_options: tuple[str, ...]
    step_axis: str = "h"  # The name of the axis that decides the steps.

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> "Grid":
        """Check the `[grid]` table of a study."""
        written = {**DEFAULT_OPTIONS, **table}
        priors = axes.names("prior", written["prior"], tuple(PRIORS))
        if "theta" not in written and (needy := [prior for prior in priors if uses_theta(prior)]):
            raise ValueError(f"theta is missing, and the prior {needy[0]!r} needs it. Try theta = [-1, -10].")
        labels = {
            "prior": priors,
            "theta": axes.numbers("theta", written.get("theta", 0.0), MAX_THETAS),
            "q": tuple(whole_number("q", q, 1, MAX_Q) for q in axes.numbers("q", written["q"])),
            "h": tuple(positive_number("h", h) for h in axes.numbers("h", written["h"])),
            "method": axes.names("method", written["method"], METHODS),
            "init": axes.names("init", written["init"], INITS),
            "calibration": axes.names("calibration", written["calibration"], CALIBRATIONS),
            "noise": tuple(Options(noise=noise).noise for noise in axes.numbers("noise", written["noise"])),
            "smooth": axes.switches("smooth", written["smooth"]),
        }
        return cls(labels, tuple(option for option in OPTIONS if axes.is_many(written[option])))

    def to_table(self) -> dict[str, Any]:
        """A list for each axis and a single value for each fixed option."""
        return {axis: list(labels) if axis in self.dims else labels[0] for axis, labels in self.labels.items()}

    @property
    def steps(self) -> tuple[float, ...]:
        return self.labels[self.step_axis]

    @property
    def dims(self) -> tuple[str, ...]:
        return ("prior", "theta", "q", self.step_axis, *self.swept_options)

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of steps, solvers and thetas."""
        return len(self.steps), math.prod(self.lengths(SOLVER_AXES)), len(self.labels["theta"])

    def lengths(self, names: tuple[str, ...]) -> tuple[int, ...]:
        return tuple(len(self.labels[axis]) for axis in names)

    @cached_property
    def thetas(self) -> np.ndarray:
        return np.array(self.labels["theta"])

    def solver(self, index: int) -> Solver:
        position = np.unravel_index(index, self.lengths(SOLVER_AXES))
        prior, q, *options = (self.labels[axis][i] for axis, i in zip(SOLVER_AXES, position, strict=True))
        return Solver(PRIORS[prior], q, Options(*options))

    @cached_property
    def has_theta(self) -> np.ndarray:
        """For each solver, whether θ matters to it."""
        by_prior = [uses_theta(prior) for prior in self.labels["prior"]]
        return np.repeat(by_prior, self.shape[1] // len(by_prior))

    @cached_property
    def distinct(self) -> np.ndarray:
        """Over (solver, theta), the cells that are solved. The others repeat the first of their row."""
        return self.has_theta[:, None] | (np.arange(self.shape[2]) == 0)

    def position(self, step: int, solver: int, theta: Any) -> tuple[Any, ...]:
        """The index along `dims` of a cell, or of several if `theta` is a slice."""
        prior, q, *options = np.unravel_index(solver, self.lengths(("prior", "q", *self.swept_options)))
        return (int(prior), theta, int(q), step, *map(int, options))

    def to_cube(self, cells: np.ndarray) -> np.ndarray:
        """A view of an array over (problem, step, solver, theta) as one over problem and `dims`."""
        held = (self.step_axis, "prior", "q", *self.swept_options, "theta")
        unfolded = cells.reshape(len(cells), *self.lengths(held))
        return unfolded.transpose(0, *(1 + held.index(axis) for axis in self.dims))
