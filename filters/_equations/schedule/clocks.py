"""A component whose f is constant is time by another name, as in a system that was made autonomous.

Events may set such a clock, or one that stands still and holds the time of the last dose. Between events it is still
known in advance.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from filters._equations.programs.program import Builder, Program, Symbol
from filters._equations.schedule.events import Events
from filters._equations.schedule.pulses import terms_in_time, terms_of_mixed_switches
from filters._equations.schedule.switches import switches_in_time, variables_of

_SET_BY_EVENTS = ("param", -1)  # marks such a clock's value, to see whether it times anything


@functools.lru_cache(maxsize=32)
def clocks_of(program: Program, order: int) -> frozenset[int]:
    """Their positions in the state, if f reads any. A component that stands still may be the rate of another."""
    d, builder = len(program.outputs), Builder()
    still = {(order - 1) * d + i for i, output in enumerate(program.outputs) if program.steps[output] == ("const", 0)}
    rates = builder.finish(builder.copy(program, lambda i: builder.wrap(1) if i in still else builder.symbol("x", i)))
    variables = variables_of(rates)
    clocks = frozenset(i for i in range(order * d) if not variables[rates.outputs[i % d]])
    return clocks if any(("x", i) in program.steps for i in clocks) else frozenset()


@functools.lru_cache(maxsize=32)
def with_clocks_as_time(
    program: Program, x0: bytes, params: tuple[float, ...], t_span: tuple[float, float], events: Events
) -> Program:
    """The program with t in place of its clocks. They keep time only to rounding error."""
    start, builder = np.frombuffer(x0), Builder()
    clocks, t = clocks_of(program, len(start) // len(program.outputs)), builder.symbol("t")

    def timed(last: Callable[[int], Symbol], since: Symbol | float) -> Program:
        now = _advanced(program, clocks, len(start), last, t - since)
        return builder.finish(builder.copy(program, lambda i: now.get(i) or builder.symbol("x", i)))

    if reset := clocks.intersection(events.targets):
        marked = timed(lambda i: builder.symbol(*_SET_BY_EVENTS) if i in reset else builder.wrap(start[i]), t_span[0])
        if any(
            _SET_BY_EVENTS in find(marked).steps for find in (switches_in_time, terms_in_time, terms_of_mixed_switches)
        ):
            times, states = _after_events(program, clocks, start, params, t_span, events)
            piece = builder.table(times).apply("search", t) - 1
            return timed(lambda i: _looked_up(states[:, i], piece), _looked_up(times, piece))
    return timed(lambda i: builder.wrap(start[i]), t_span[0])


def _advanced(
    program: Program, clocks: frozenset[int], size: int, last: Callable[[int], Symbol], elapsed: Symbol
) -> dict[int, Symbol]:
    """Each clock, so long after it had these values."""
    builder, d = elapsed.builder, len(program.outputs)
    rates = builder.copy(program, lambda i: last(i) if i in clocks else builder.symbol("x", i))
    derivatives = {i: [*map(last, range(i, size, d)), rates[i % d]] for i in clocks}
    return {
        i: builder.wrap(sum(value * elapsed**k / math.factorial(k) for k, value in enumerate(own)))
        for i, own in derivatives.items()
    }


def _after_events(
    program: Program, clocks: frozenset[int], start: np.ndarray, params: tuple[float, ...],
    t_span: tuple[float, float], events: Events,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """The start and each event's time, with the state then. That is NaN where it takes a solve to know it."""
    builder, (times, actions, programs) = Builder(), events.timetable(params, t_span)
    now = _advanced(program, clocks, len(start), functools.partial(builder.symbol, "x"), builder.symbol("t"))
    advance = builder.finish(now.get(i, math.nan) for i in range(len(start)))
    times, states = np.r_[t_span[0], times], [start.tolist()]
    for time, elapsed, action in zip(times[1:], np.diff(times), actions, strict=True):
        states.append(programs[action].evaluate(time, advance.evaluate(elapsed, states[-1], params), params))
    return times, np.array(states, dtype=float)


def _looked_up(values: np.ndarray, piece: Symbol) -> Symbol:
    builder = piece.builder
    return builder.wrap(values[0]) if (values == values[0]).all() else builder.table(values).apply("take", piece)
