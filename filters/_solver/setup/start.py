"""The Gaussian that a filter starts from. Arrays here have an entry for each cell, or one for all."""

from typing import NamedTuple

import numpy as np

from filters._equations.fields import CompiledField
from filters._equations.schedule.events import Events
from filters._functions.black_box import BlackBoxField
from filters._input.checks import NotApplicable
from filters._kernels.simd.packing import of_cells
from filters._problem.problem import Problem

_FEW_COMPONENTS = 12  # among more, small ones are the tail of a profile in space


class Members(NamedTuple):
    """The problems of a batch, which differ in their parameters and their starts."""

    field: CompiledField | BlackBoxField
    starts: np.ndarray  # (cell, order, component)

    @classmethod
    def of(cls, problem: Problem) -> "Members":
        return cls(problem._field, problem._start[None])

    def part(self, cells: slice | np.ndarray) -> "Members":
        if len(self.starts) == 1:
            return self
        return Members(self.field.with_params(of_cells(self.field.parameters.values, cells)), self.starts[cells])

    def distinct(self, keys: np.ndarray) -> tuple[list["Members"], np.ndarray]:
        """One member for each distinct row of `keys`, and for each member which of those it is like."""
        if len(self.starts) == 1 or not keys.size:
            return [self.part(slice(1))], np.zeros(len(self.starts), dtype=int)
        _, firsts, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return [self.part(slice(first, first + 1)) for first in firsts.tolist()], kinds.ravel()

    def resting(self, events: Events) -> np.ndarray:
        """Over (cell, component): those that f is known never to move, whatever the events set."""
        if len(self.starts) == 1:
            return self.field.resting(self.starts[0], events)[None]
        starts, params = self.starts.reshape(len(self.starts), -1), self.field.parameters.values
        keys = np.c_[starts == 0, np.broadcast_to(np.sign(params), (len(starts), params.shape[1]))]
        examples, kinds = self.distinct(keys[:, (keys != keys[0]).any(axis=0)])
        return np.concatenate([example.resting(events) for example in examples])[kinds]


class Start(NamedTuple):
    mean: np.ndarray  # (cell, derivative, component)
    std: np.ndarray
    note: str | None  # says which derivatives do not exist


def find_start(problem: Problem, members: Members, q: int, init: str) -> Start:
    """A derivative that is not asked for, or that does not exist, is zero with variance 1."""
    (t0, t1), order = problem.t_span, problem.order
    known = q if init == "taylor" else order
    mean, std = np.zeros((2, len(members.starts), q + 1, problem.dimension))
    mean[:, : known + 1] = members.field.derivatives(t0, members.starts, known, t1 - t0)
    std[:, :order], std[:, order:], note = problem._start_std, init == "zero", None
    if np.isfinite(mean).all():
        return Start(mean, std, note)
    missing = np.logical_or.accumulate(~np.isfinite(mean), axis=1)
    derivative, _, component = np.argwhere(missing.swapaxes(0, 1))[0]
    name = problem.components[component] + "'" * derivative
    note = f"{name} has no finite value at the start, t = {t0:g}."
    if derivative > order:
        note += (
            " The derivatives that exist are used, and the rest start as under init='zero', "
            "which can lower the order of convergence."
        )
    elif len(mean) == 1:
        raise NotApplicable(note)
    mean[missing], std[missing] = 0, 1
    mean[missing[:, order].any(axis=1), order] = np.nan  # which ends that member, and no other
    return Start(mean, std, note)


def start_note(problem: Problem, q: int) -> str | None:
    """What `init="taylor"` lacks up to this q. An error is left to the solves, which meet it too."""
    try:
        return find_start(problem, Members.of(problem), max(problem.order, q), "taylor").note
    except Exception:
        return None


def neglected_components(problem: Problem, atol_ratios: np.ndarray) -> np.ndarray:
    """Those that start and stay for a while so far below atol / rtol that rtol does not bound their error."""
    size = np.abs(problem._start[0])
    small = (size > 0) & (100 * size < atol_ratios)
    if not small.any() or problem.dimension > _FEW_COMPONENTS:
        return np.zeros_like(small)
    try:
        slope = find_start(problem, Members.of(problem), problem.order, "zero").mean[0, 1]
    except Exception:  # left to the solves, which meet it too
        return small
    return small & (np.abs(slope) * (problem.t_span[1] - problem.t_span[0]) < atol_ratios)
