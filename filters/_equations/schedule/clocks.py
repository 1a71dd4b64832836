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
def timing_inputs(program: Program, order: int, events: Events) -> tuple[list[int], list[int]]:
    """The parameters and the entries of the start on which a switch, a pulse or an event's time may depend."""
    clocks = clocks_of(program, order)
    # A clock's own value is marked as a parameter below 0.
    marked = _with_time(program, order, lambda builder, i: builder.symbol("param", -1 - i), lambda builder: 0)
    finds = switches_in_time, terms_in_time, terms_of_mixed_switches
    steps = [step for find in finds for step in find(marked).steps]
    states = {-1 - step[1] for step in steps if step[0] == "param" and step[1] < 0}
    if not states.isdisjoint(events.targets):  # what the events set them to may follow from anything
        steps, states = [*program.steps, *(step for event in events.events for step in event.values.steps)], set(clocks)
    params = {step[1] for step in steps if step[0] == "param" and step[1] >= 0}
    return sorted({*params, *events.timing_params}), sorted(states)


@functools.lru_cache(maxsize=32)
def with_clocks_as_time(
    program: Program, x0: bytes, params: tuple[float, ...], t_span: tuple[float, float], events: Events
) -> Program:
    """The program with t in place of its clocks. They keep time only to rounding error."""
    start = np.frombuffer(x0)
    order = len(start) // len(program.outputs)
    if set(timing_inputs(program, order, events)[1]).isdisjoint(events.targets):
        return _with_time(program, order, lambda builder, i: builder.wrap(start[i]), lambda builder: t_span[0])
    times, states = _after_events(program, clocks_of(program, order), start, params, t_span, events)

    def looked_up(builder: Builder, values: np.ndarray) -> Symbol:
        if (values == values[0]).all():
            return builder.wrap(values[0])
        return builder.table(values).apply("take", builder.table(times).apply("search", builder.symbol("t")) - 1)

    return _with_time(program, order, lambda own, i: looked_up(own, states[:, i]), lambda own: looked_up(own, times))


def _with_time(
    program: Program, order: int, last: Callable[[Builder, int], Symbol], since: Callable[[Builder], Symbol | float]
) -> Program:
    """For clocks that had their `last` values at the time `since`."""
    if not (clocks := clocks_of(program, order)):
        return program
    builder, size = Builder(), order * len(program.outputs)
    now = _advanced(program, clocks, size, functools.partial(last, builder), builder.symbol("t") - since(builder))
    return builder.finish(builder.copy(program, lambda i: now.get(i) or builder.symbol("x", i)))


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
