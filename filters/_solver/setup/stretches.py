"""Where each cell's adaptive steps must end, as `layout.Control` has it."""

import functools
import math
from typing import NamedTuple

import numpy as np

from filters._equations.programs.program import Program
from filters._equations.schedule.stretches import NO_ACTION, Schedule, find_schedule
from filters._equations.schedule.switches import cut_at
from filters._kernels.control.step_size import LEVELS_PER_DOUBLING
from filters._solver.setup.plan import Plan

_TOP_LEVEL = 33  # a step is under a sixteenth of the span, and no whole number of steps is the span
_WITHIN_STRETCH = 12  # levels, for three steps or more: a dose may be 0 at both of its switches
_LEAST_VARIANCE = -900  # as a power of 2: h^(2q+1) must stay above this
_LEVELS = np.array([2.0 ** (-level / LEVELS_PER_DOUBLING) for level in range(LEVELS_PER_DOUBLING)])


class Stretches(NamedTuple):
    tops: np.ndarray
    ends: np.ndarray
    firsts: np.ndarray
    lasts: np.ndarray
    actions: np.ndarray


def step_sizes_of(plan: Plan) -> np.ndarray:
    """The steps, from the whole span down."""
    steps = _step_sizes(plan.problem.t_span, plan.units.time, plan.prior.q, 1 + plan.options.componentwise)
    return steps / 2 if plan.halved else steps


@functools.lru_cache(maxsize=64)
def _step_sizes(t_span: tuple[float, float], time_unit: int, q: int, digits: int) -> np.ndarray:
    t0, t1 = t_span
    shortest = max(time_unit + _LEAST_VARIANCE / (2 * q + 1), math.log2(t1 - t0) - 160)
    halvings = np.arange(math.floor(math.log2(t1 - t0) - shortest))
    steps = np.ldexp((t1 - t0) * _LEVELS, -halvings[:, None]).ravel()
    # In multiples of this, times add up exactly, and the step that is taken is the one that `t` shows.
    unit = digits * math.ulp(max(abs(t0), abs(t1)))
    return np.where(steps > unit, np.rint(steps / unit) * unit, steps)


def nearest_level(step_sizes: np.ndarray, steps: np.ndarray) -> np.ndarray:
    shorter = np.minimum(np.maximum((-step_sizes).searchsorted(-steps), 1), len(step_sizes) - 2)
    return shorter - (step_sizes[shorter - 1] - steps <= steps - step_sizes[shorter])


class Timing:
    """Members that differ in nothing that could move a switch, a pulse or an event share their stretches."""

    def __init__(self, plan: Plan, step_sizes: np.ndarray) -> None:
        problem, members = plan.problem, plan.members
        self._plan, self._step_sizes, self.events = plan, step_sizes, dict[Program, int]()
        keys = np.empty((len(members.starts), 0))
        if len(members.starts) > 1:
            params, states = members.field.timing_inputs()
            values = members.field.parameters.values[:, [*params, *problem._events.timing_params]]
            keys = np.c_[
                np.broadcast_to(values, (len(keys), values.shape[1])), members.starts.reshape(len(keys), -1)[:, states]
            ]
        self._examples, self._kinds = members.distinct(keys)
        self._found: dict[int, Stretches] = {}

    def of_cells(self, cells: slice) -> tuple[Stretches, np.ndarray]:
        """Their stretches end to end, and where each cell's begin."""
        guides, kinds = self._plan.guides, self._kinds[cells if len(self._kinds) > 1 else slice(1)].tolist()
        self._found = {kind: self._found.get(kind) or self._of_kind(kind) for kind in set(kinds)}
        if guides is None and len(self._found) == 1:
            return self._found[kinds[0]], np.zeros(1)
        parts = [self._found[kind] for kind in kinds]
        if guides is not None:
            parts = [self._guided(parts[i % len(parts)], guide) for i, guide in enumerate(guides[cells])]
        firsts = np.cumsum([0, *(len(part.ends) for part in parts[:-1])])
        return Stretches(*map(np.concatenate, zip(*parts, strict=True))), firsts

    def _of_kind(self, kind: int) -> Stretches:
        problem, member = self._plan.problem, self._examples[kind]
        schedule = find_schedule(member.field, member.starts[0], problem.t_span, problem._events)
        (ends, firsts, lasts), (t0, t1) = schedule.stretches.T.copy(), problem.t_span
        if len(ends) == 1 and not schedule.programs:
            return Stretches(np.array([float(_TOP_LEVEL)]), ends, firsts, lasts, np.array([-1.0]))
        with np.errstate(divide="ignore"):
            whole = LEVELS_PER_DOUBLING * np.log2((t1 - t0) / np.diff(ends, prepend=t0))
        tops = np.clip(np.ceil(whole) + _WITHIN_STRETCH, _TOP_LEVEL, len(self._step_sizes) - 2)
        switches = np.diff(firsts, append=firsts[-1]) > 0
        return Stretches(
            tops, ends, firsts, lasts, np.where(schedule.actions == NO_ACTION, switches - 1.0, self._numbers(schedule))
        )

    def _numbers(self, schedule: Schedule) -> np.ndarray:
        numbers = [self.events.setdefault(program, len(self.events)) + 1 for program in schedule.programs]
        return np.array([*numbers, 0])[schedule.actions]

    def _guided(self, own: Stretches, guide: np.ndarray) -> Stretches:
        ends, firsts, lasts = cut_at(
            np.c_[own.ends, own.firsts, own.lasts], guide[guide > self._plan.problem.t_span[0]]
        ).T.copy()
        actions = np.full(len(ends), -1.0)
        actions[ends.searchsorted(own.ends)] = own.actions
        lengths = np.diff(ends, prepend=self._plan.problem.t_span[0])
        # The shortest level that reaches the end in one step.
        tops = np.clip((-self._step_sizes).searchsorted(-lengths, side="right") - 1, 0, len(self._step_sizes) - 2)
        return Stretches(tops.astype(float), ends, firsts, lasts, actions)
