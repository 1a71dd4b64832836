"""The axes of a study other than `problem`, and the order in which their cells are held."""

import math
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from filters._internal import (
    CALIBRATIONS,
    DEFAULT_MAX_STEPS,
    INITS,
    MAX_Q,
    METHODS,
    Options,
    checked_max_steps,
    checked_rtol,
    default_calibration,
    positive_number,
    read_polynomial,
    whole_number,
)
from pipeline._cells.priors import PRIORS, PriorKind, prior_kind
from pipeline._cells.solving import Solver
from pipeline._study import axes
from pipeline._study.limits import MAX_THETAS

DEFAULT_OPTIONS = {name: value for name, value in asdict(Options()).items() if name != "local"}  # cells are on steps
OPTIONS = tuple(DEFAULT_OPTIONS)
SOLVER_AXES = ("prior", "q", *OPTIONS)


def prior_names(written: Any, own: Collection[str]) -> tuple[str, ...]:
    """In the order given, without repeats. A study's own priors keep their spelling."""
    by_folded = {axes.folded(name): name for name in own}
    words = [unicodedata.normalize("NFC", str(word)) for word in axes.values("prior", written)]
    found = (
        word if word in own else by_folded.get(axes.folded(word)) or axes.known_name("prior", word, (*PRIORS, *own))
        for word in words
    )
    return tuple(dict.fromkeys(found))


@dataclass(frozen=True)
class Grid:
    """The labels of every axis.

    In memory, the cells of a problem are held over (step, solver, theta). A *row* is one step and one solver with
    all thetas: the cells that the kernels run in lockstep. A fixed option is an axis of length one here,
    and is left out of `dims`, the order of the results file.
    """

    labels: Mapping[str, tuple[Any, ...]]
    swept_options: tuple[str, ...]
    step_axis: str  # "h" or "rtol"
    max_steps: int | None  # for rtol
    polynomials: Mapping[str, str]  # the study's own priors

    @classmethod
    def from_table(cls, table: Mapping[str, Any], polynomials: Mapping[str, str]) -> "Grid":
        """Check the `[grid]` table of a study, which has every axis by now."""
        if "h" in table and "rtol" in table:
            raise ValueError("h and rtol are both given. A study has equal steps or adaptive ones, so give one.")
        adaptive = "rtol" in table
        if "max_steps" in table and not adaptive:
            raise ValueError("max_steps goes with rtol. With h, the number of steps is known.")
        methods = axes.names("method", table.get("method", DEFAULT_OPTIONS["method"]), METHODS)
        calibration = default_calibration("ek1_block" if "ek1_block" in methods else methods[0], adaptive=adaptive)
        written = {**DEFAULT_OPTIONS, "calibration": calibration, **table}
        step_axis, check = ("rtol", checked_rtol) if adaptive else ("h", partial(positive_number, "h"))
        labels = {
            "prior": prior_names(written["prior"], polynomials),
            "theta": axes.numbers("theta", written.get("theta", 0.0), MAX_THETAS),
            "q": tuple(whole_number("q", q, 1, MAX_Q) for q in axes.numbers("q", written["q"])),
            step_axis: tuple(map(check, axes.numbers(step_axis, written[step_axis]))),
            "method": methods,
            "init": axes.names("init", written["init"], INITS),
            "calibration": axes.names("calibration", written["calibration"], CALIBRATIONS),
            "noise": tuple(Options(noise=noise).noise for noise in axes.numbers("noise", written["noise"])),
            "smooth": axes.switches("smooth", written["smooth"]),
        }
        max_steps = checked_max_steps(axes.number("max_steps", written.get("max_steps", DEFAULT_MAX_STEPS)))
        swept = tuple(option for option in OPTIONS if axes.is_many(written[option]))
        used = {name: text for name, text in polynomials.items() if name in labels["prior"]}
        return cls(labels, swept, step_axis, max_steps if adaptive else None, used)

    def to_table(self) -> dict[str, Any]:
        """A list for each axis and a single value for each fixed option."""
        table = {axis: list(labels) if axis in self.dims else labels[0] for axis, labels in self.labels.items()}
        return table | ({"max_steps": self.max_steps} if self.adaptive else {})

    @property
    def adaptive(self) -> bool:
        return self.step_axis == "rtol"

    @property
    def componentwise(self) -> list[bool]:
        """For each calibration."""
        return [Options(calibration=name).componentwise for name in self.labels["calibration"]]

    def kind(self, prior: str) -> PriorKind:
        return prior_kind(prior, self.polynomials.get(prior))

    def identities(self, axis: str) -> tuple[Any, ...]:
        """The labels; but a prior of the study's own is its polynomial, whatever its name."""
        if axis != "prior":
            return self.labels.get(axis, ())
        own = {name: read_polynomial(text).identity for name, text in self.polynomials.items()}
        return tuple(own.get(name, name) for name in self.labels[axis])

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
        return Solver(self.kind(prior), q, Options(*options))

    @cached_property
    def has_theta(self) -> np.ndarray:
        """For each solver, whether θ matters to it."""
        by_prior = [self.kind(prior).uses_theta for prior in self.labels["prior"]]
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
