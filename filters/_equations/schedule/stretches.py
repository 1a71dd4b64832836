"""Where a solve must stop, and what happens there. The filter, the reference and the baselines all follow it."""

from typing import Any, NamedTuple

import numpy as np

from filters._equations.programs.program import Program
from filters._equations.schedule.events import Events
from filters._equations.schedule.switches import TooManySwitches, cut_at, same_time, stretches
from filters._input.limits import MAX_SWITCHES

NO_ACTION = -1


class Schedule(NamedTuple):
    stretches: np.ndarray  # rows (end, first, last): f is smooth from `first` to `last`, which an event does not change
    actions: np.ndarray  # at each end, the last included: the index of a program, or NO_ACTION
    programs: tuple[Program, ...]  # from t, the state and the params to the whole new state


def find_schedule(
    field: Any, start: np.ndarray, t_span: tuple[float, float], events: Events, *, landmarks: bool = True
) -> Schedule:
    """Stretches end at switches, at events and, unless told otherwise, at the landmarks of pulses."""
    switches = field.switches(t_span)
    found = stretches(switches, t_span) if len(switches) else np.array([[t_span[1], *t_span]])
    if landmarks and len(marks := field.landmarks(start, t_span, events)):
        found = cut_at(found, marks)
    if not events:
        return Schedule(found, np.full(len(found), NO_ACTION), ())

    times, actions, programs = events.timetable(getattr(field, "params", ()), t_span)
    ends = found[:-1, 0]  # a view, through which each moves onto an event that is a rounding error away
    for side in (-1, 0) if len(times) else ():
        near = times[np.clip(times.searchsorted(ends) + side, 0, len(times) - 1)]
        np.copyto(ends, near, where=same_time(np.minimum(ends, near), np.maximum(ends, near)))
    found = cut_at(found, times)
    at_ends = np.full(len(found), NO_ACTION)
    at_ends[found[:, 0].searchsorted(times)] = actions
    if ((at_ends[:-1] != NO_ACTION) | (np.diff(found[:, 1]) > 0)).sum() > MAX_SWITCHES:
        raise TooManySwitches
    return Schedule(found, at_ends, programs)
