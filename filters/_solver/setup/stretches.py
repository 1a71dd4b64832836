"""Where each cell's adaptive steps must end, as `layout.Control` has it."""

import functools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from filters._equations.programs.program import Program
from filters._equations.schedule.events import Events
from filters._equations.schedule.stretches import NO_ACTION, find_schedule
from filters._equations.schedule.switches import cut_at
from filters._kernels.control.step_size import LEVELS_PER_DOUBLING
from filters._solver.setup.plan import Plan
from filters._solver.setup.start import Members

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
    restarts: bool  # whether any is a fresh start


class Levels:
    """The sizes of the steps, from the whole span down."""

    def __init__(self, t_span: tuple[float, float], time_unit: int, q: int, digits: int, halved: bool) -> None:
        t0, t1 = t_span
        shortest = max(time_unit + _LEAST_VARIANCE / (2 * q + 1), math.log2(t1 - t0) - 160)
        halvings = np.arange(math.floor(math.log2(t1 - t0) - shortest))
        steps = np.ldexp((t1 - t0) * _LEVELS, -halvings[:, None]).ravel()
        # In multiples of this, times add up exactly, and the step that is taken is the one that `t` shows.
        unit = digits * math.ulp(max(abs(t0), abs(t1)))
        self.sizes = np.where(steps > unit, np.rint(steps / unit) * unit, steps) / (1 + halved)
        self._between = -(self.sizes[:-2] + self.sizes[1:-1]) / 2

    def nearest(self, steps: np.ndarray) -> np.ndarray:
        return self._between.searchsorted(-steps)


_levels = functools.lru_cache(maxsize=64)(Levels)


@dataclass(frozen=True)
class _Kind:
    """Members that differ in nothing that could move a switch, a pulse or an event share their stretches."""

    program: Program | None
    order: int
    inputs: bytes  # the params and initial values that could
    t_span: tuple[float, float]
    events: Events
    most_level: int
    example: Members = field(compare=False)


class Timing:
    """The stretches of a plan's cells, and the events that their actions stand for."""

    def __init__(self, plan: Plan) -> None:
        problem, members = plan.problem, plan.members
        self.levels = _levels(
            problem.t_span, plan.units.time, plan.prior.q, 1 + plan.options.componentwise, plan.halved
        )
        self._plan, self.events = plan, dict[Program, int]()
        params, states = members.field.timing_inputs(problem._events)
        keys = np.empty((len(members.starts), len(params) + len(states)))
        if keys.size:
            keys[:, : len(params)] = members.field.parameters.values[:, params]
            keys[:, len(params) :] = members.starts.reshape(len(keys), -1)[:, states]
        self._keys, self._found = keys, dict[bytes, Stretches]()

    def of_cells(self, cells: slice) -> tuple[Stretches, np.ndarray | None]:
        """Their stretches end to end, and where each cell's begin, unless they all have the same."""
        guides, members = self._plan.guides, range(cells.start, cells.stop) if len(self._keys) > 1 else (0,)
        kinds = {member: self._keys[member].tobytes() for member in members}
        before, self._found = self._found, {}
        for member, kind in kinds.items():
            self._found[kind] = self._found.get(kind) or before.get(kind) or self._of_member(member, kind)
        parts = [self._found[kind] for kind in kinds.values()]
        if guides is None and len(self._found) == 1:
            return parts[0], None
        if guides is not None:
            parts = [self._guided(parts[i % len(parts)], guide) for i, guide in enumerate(guides[cells])]
        *arrays, restarts = zip(*parts, strict=True)
        firsts = np.cumsum([0, *(len(part.ends) for part in parts[:-1])])
        return Stretches(*map(np.concatenate, arrays), any(restarts)), firsts  # type: ignore[call-arg, arg-type]

    def _of_member(self, member: int, inputs: bytes) -> Stretches:
        problem, example = self._plan.problem, self._plan.members.part(slice(member, member + 1))
        program, most_level = getattr(example.field, "program", None), len(self.levels.sizes) - 2
        kind = _Kind(program, problem.order, inputs, problem.t_span, problem._events, most_level, example)
        found, programs = _stretches_of(kind)
        if not self.events:
            self.events.update(programs)
            return found
        numbers = np.array([0, *(self.events.setdefault(each, len(self.events) + 1) for each in programs), -1.0])
        return found._replace(actions=numbers[found.actions.astype(int)])

    def _guided(self, own: Stretches, guide: np.ndarray) -> Stretches:
        ends, firsts, lasts = cut_at(
            np.c_[own.ends, own.firsts, own.lasts], guide[guide > self._plan.problem.t_span[0]]
        ).T.copy()
        actions, sizes = np.full(len(ends), -1.0), self.levels.sizes
        actions[ends.searchsorted(own.ends)] = own.actions
        lengths = np.diff(ends, prepend=self._plan.problem.t_span[0])
        # The shortest level that reaches the end in one step.
        tops = np.clip((-sizes).searchsorted(-lengths, side="right") - 1, 0, len(sizes) - 2)
        return Stretches(tops.astype(float), ends, firsts, lasts, actions, own.restarts)


@functools.lru_cache(maxsize=32)
def _stretches_of(kind: _Kind) -> tuple[Stretches, dict[Program, int]]:
    """With the action of each event's program."""
    schedule = find_schedule(kind.example.field, kind.example.starts[0], kind.t_span, kind.events)
    (ends, firsts, lasts), (t0, t1) = schedule.stretches.T.copy(), kind.t_span
    if len(ends) == 1 and not schedule.programs:
        return Stretches(np.array([float(_TOP_LEVEL)]), ends, firsts, lasts, np.array([-1.0]), False), {}
    with np.errstate(divide="ignore"):
        whole = LEVELS_PER_DOUBLING * np.log2((t1 - t0) / np.diff(ends, prepend=t0))
    tops, programs = np.clip(np.ceil(whole) + _WITHIN_STRETCH, _TOP_LEVEL, kind.most_level), dict[Program, int]()
    numbers = np.array([*(programs.setdefault(program, len(programs) + 1) for program in schedule.programs), 0])
    switches = np.diff(firsts, append=firsts[-1]) > 0
    actions = np.where(schedule.actions == NO_ACTION, switches - 1.0, numbers[schedule.actions])
    return Stretches(tops, ends, firsts, lasts, actions, bool(actions.max() >= 0)), programs
