"""Events set the state at given times."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from filters._equations.calculus.jacobian import with_jacobian
from filters._equations.programs.program import Builder, Program, as_if_folded
from filters._equations.schedule.switches import TooManySwitches, same_time
from filters._input.limits import MAX_SWITCHES

_DIGITS = 14  # after the first, to which the times of a range are rounded: 3 × 0.1 is then 0.3
_RANGE_ULPS = 2  # the most that this may move one
_RANGE_SLACK = 1e-9  # of its step: a range that misses its end by less was meant to include it


@dataclass(frozen=True)
class Event:
    at: Program  # from the params to its times, or to the from, to and every of a range
    is_range: bool
    targets: tuple[int, ...]  # positions in the state
    # Their new values. It reads the state, and after that the state as it was before any event of this time.
    values: Program

    def times(self, params: Sequence[float], t_span: tuple[float, float]) -> np.ndarray:
        """Those in the span, and perhaps others."""
        at = self._at(params)
        if not self.is_range:
            return np.array(at, dtype=float)
        first, last = np.clip(np.subtract(t_span, at[0]) / at[2] + [-1, 1], 0, _last_index(*at)).round()
        if not last - first <= MAX_SWITCHES + 2:
            raise TooManySwitches
        return _in_range(np.arange(first, last + 1), *at)

    def count_at(self, t: float, params: Sequence[Any]) -> Any:
        """How often it acts at this time. The params may be arrays over members."""
        at = self._at(params)
        if self.is_range:
            at = [_in_range(np.clip(np.round((t - at[0]) / at[2]), 0, _last_index(*at)), *at)]
        return sum(same_time(np.minimum(time, t), np.maximum(time, t)) for time in at)

    def _at(self, params: Sequence[Any]) -> list[Any]:
        at = self.at.evaluate(0.0, (), params, as_if_folded)
        if not all(np.isfinite(time).all() for time in at):
            raise ValueError("events: with these params, a time in 'at' is not a finite number.")
        if self.is_range and not np.all((at[2] > 0) & (at[0] <= at[1])):
            raise ValueError("events: a range in 'at' needs 'every' above 0, and 'to' no earlier than 'from'.")
        return at


class Timetable(NamedTuple):
    times: np.ndarray  # distinct and increasing, in (t0, t1]
    actions: np.ndarray  # for each, the index of its program
    programs: tuple[Program, ...]  # from t, the state and the params to the whole new state


@dataclass(frozen=True)
class Events:
    events: tuple[Event, ...] = ()  # in their order
    size: int = 0  # of the state: x, x′, … end to end

    def __bool__(self) -> bool:
        return bool(self.events)

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        """There may be a hundred thousand. It is the same in every process, since it is pickled with them."""
        return hash((self.size, *(int(event.at._digest + event.values._digest, 16) for event in self.events)))

    @functools.cached_property
    def timing_params(self) -> tuple[int, ...]:
        """The positions of the params that times depend on."""
        return tuple(sorted({step[1] for event in self.events for step in event.at.steps if step[0] == "param"}))

    @functools.cached_property
    def targets(self) -> tuple[int, ...]:
        """The positions in the state that some event sets."""
        return tuple(sorted({target for event in self.events for target in event.targets}))

    def leave_at_zero(self, x0: np.ndarray) -> np.ndarray:
        """Which entries of the start are 0, and are set by no event."""
        zeros = x0 == 0
        zeros.flat[list(self.targets)] = False
        return zeros

    def timetable(self, params: tuple[float, ...], t_span: tuple[float, float]) -> Timetable:
        """Events that are a rounding error apart act as one, in their order, at the earliest of their times."""
        return _timetable(self, params, t_span)

    def acting_at(self, t: float, params: Sequence[Any]) -> list[tuple[int, Any]]:
        """The events of this time in their order, each with whether it acts, which may be an array over members."""
        counts = enumerate(event.count_at(t, params) for event in self.events)
        return [(i, count > done) for i, count in counts for done in range(np.max(count))]

    def applied(
        self, acting: list[tuple[int, Any]], t: float, state: Sequence[Any], params: Sequence[Any]
    ) -> list[Any]:
        """The state after these events. Its entries and the params may be arrays over members."""
        after = list(state)
        for i, acts in acting:
            values = self.events[i].values.evaluate(t, [*after, *state], params, as_if_folded)
            for target, value in zip(self.events[i].targets, values, strict=True):
                after[target] = np.where(acts, value, after[target]) if isinstance(acts, np.ndarray) else value
        return after

    def composed(self, order: Sequence[int]) -> Program:
        builder = Builder()
        before = [builder.symbol("x", i) for i in range(self.size)]
        after = list(before)
        for event in (self.events[i] for i in order):
            values = builder.copy(event.values, [*after, *before].__getitem__)
            for target, value in zip(event.targets, values, strict=True):
                after[target] = value
        return builder.finish(after)


def std_after(program: Program, t: float, state: np.ndarray, params: Sequence[float], std: np.ndarray) -> np.ndarray:
    """Of each entry of the new state, to first order, if those of the old one are independent."""
    program, entries = with_jacobian(program, diagonal=False)
    slopes, after = program.evaluate(t, state, params)[len(state) :], np.zeros(len(state))
    for (row, column), slope in zip(entries, slopes, strict=True):
        after[row] = np.hypot(after[row], slope * std[column] if std[column] else 0)
    return after


@functools.lru_cache(maxsize=32)
def _timetable(events: Events, params: tuple[float, ...], t_span: tuple[float, float]) -> Timetable:
    (t0, t1), listed = t_span, list[tuple[float, int]]()
    for i, event in enumerate(events.events):
        times = event.times(params, t_span)
        listed += [(time, i) for time in times[~same_time(t0, times) & same_time(t1, times)].tolist()]
        if len(listed) > MAX_SWITCHES:
            raise TooManySwitches
    times, which = np.array(sorted(listed)).reshape(-1, 2).T
    times[same_time(times, t1)] = t1
    firsts = np.flatnonzero(~same_time(np.r_[t0, times][:-1], times))
    known: dict[tuple[int, ...], int] = {}
    actions = [known.setdefault(order, len(known)) for order in _groups(which.astype(int).tolist(), firsts.tolist())]
    table = Timetable(times[firsts], np.array(actions, dtype=np.int64), tuple(map(events.composed, known)))
    table.times.flags.writeable = table.actions.flags.writeable = False  # it is shared
    return table


def _groups(values: list[int], firsts: list[int]) -> Iterator[tuple[int, ...]]:
    for first, end in zip(firsts, [*firsts[1:], len(values)], strict=False):
        yield tuple(sorted(values[first:end]))


def _last_index(start: Any, end: Any, every: Any) -> Any:
    return np.floor((end - start + _RANGE_ULPS * np.spacing(np.abs(end) + np.abs(start))) / every + _RANGE_SLACK)


@np.errstate(all="ignore")
def _in_range(index: Any, start: Any, end: Any, every: Any) -> Any:
    """The time with this index, as one would write it."""
    time, size = start + index * every, np.abs(start) + index * every
    scale = np.round(10 ** (_DIGITS - np.floor(np.log10(size))))
    rounded = np.round(time * scale) / scale
    is_near = (np.abs(rounded - time) <= _RANGE_ULPS * np.spacing(size)) & (index > 0)
    return np.minimum(np.where(is_near, rounded, time), end)
