"""Reads the `events` of a `Problem`."""

import functools
import json
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from filters._equations.programs.program import Symbol
from filters._equations.schedule.events import Event, Events
from filters._equations.schedule.switches import TooManySwitches
from filters._equations.text.scope import Scope, Text, timed_scope
from filters._equations.text.system import named_expressions, state_names
from filters._input.checks import finite_number
from filters._input.limits import MAX_SWITCHES
from filters._problem.arguments import by_known_name, checked_table
from filters._problem.values import constant_scope

_KEYS, _RANGE_KEYS = ("at", "set"), ("from", "to", "every")
_EXAMPLE = '{"at": [12, 24], "set": {"x": "x + 100"}}'


def written_events(events: Any, components: Sequence[str], order: int, params: Sequence[str]) -> list[dict[str, Any]]:
    """In one spelling, which JSON can hold: `at` is a list or a range, and values are floats or text."""
    events = [] if events is None else [events] if isinstance(events, Mapping) else events
    if not isinstance(events, list | tuple) or not all(isinstance(event, Mapping) for event in events):
        hint = " Events on the state, as solve_ivp has them, are not supported."
        hint *= any(map(callable, events if isinstance(events, list | tuple) else [events]))
        raise ValueError(f"events: expected a list such as [{_EXAMPLE}], received {reprlib.repr(events)}.{hint}")
    written, states = [], dict.fromkeys(state_names(components, order) if events else ())
    for i, event in enumerate(events):
        try:
            at, changes = _exactly(event, _KEYS)
            if fixed := [name for name in checked_table("set", changes) if name in params]:
                raise ValueError(
                    f"it sets {fixed[0]!r}, but a parameter is constant. Make it a component, with {fixed[0]}' = 0."
                )
            changes = by_known_name("component", changes, states)
            if not changes:
                raise ValueError("'set' is empty.")
            written.append({"at": _times(at), "set": {name: _value(name, value) for name, value in changes.items()}})
        except ValueError as error:
            raise ValueError(f"events[{i}]: {error}") from None
    return written


def read_events(
    written: list[dict[str, Any]], equations: tuple[str, ...], states: Sequence[str], params: Sequence[str]
) -> Events:
    return _read(json.dumps(written), equations, tuple(states), tuple(params)) if written else Events()


@functools.lru_cache(maxsize=32)
def _read(written: str, equations: tuple[str, ...], states: tuple[str, ...], params: tuple[str, ...]) -> Events:
    timing = constant_scope(params, equations, " A time may use the params, but not t or the state.")
    scope, positions = timed_scope(params, states, named_expressions(equations)), {x: i for i, x in enumerate(states)}
    builder, events = scope.builder, []

    def before(value: Symbol) -> Symbol:
        return builder.copy(builder.finish([value]), lambda i: builder.symbol("x", len(states) + i % len(states)))[0]

    scope.functions["before"] = before
    for i, event in enumerate(json.loads(written)):
        at, changes = event["at"], event["set"]
        is_range = isinstance(at, dict)
        times = [_symbol(timing, f"In events[{i}], at =", time) for time in (at.values() if is_range else at)]
        values = [_symbol(scope, f"In events[{i}], {name} =", value) for name, value in changes.items()]
        targets = tuple(positions[name] for name in changes)
        events.append(Event(timing.builder.finish(times), is_range, targets, builder.finish(values)))
    return Events(tuple(events), len(states))


def _symbol(scope: Scope, place: str, value: float | str) -> Symbol:
    return scope.read(Text.of(place, value)) if isinstance(value, str) else scope.builder.wrap(value)


def _times(at: Any) -> list[float | str] | dict[str, float | str]:
    if isinstance(at, Mapping):
        return {key: _value(key, value) for key, value in zip(_RANGE_KEYS, _exactly(at, _RANGE_KEYS), strict=True)}
    at = at.tolist() if isinstance(at, np.ndarray) or hasattr(at, "tolist") else at
    times = at if isinstance(at, list | tuple | range) else [at]
    if len(times) > MAX_SWITCHES:
        raise TooManySwitches
    return [_value("at", time) for time in times]


def _value(name: str, value: Any) -> float | str:
    return value if isinstance(value, str) else finite_number(name, value)


def _exactly(table: Mapping[Any, Any], keys: Sequence[str]) -> list[Any]:
    """The values of these keys, which may come in any letter case."""
    given = by_known_name("key", {str(key).strip().lower(): value for key, value in table.items()}, keys)
    if len(given) < len(table):
        raise ValueError("a key is given twice, in two spellings.")
    if missing := [key for key in keys if key not in given]:
        raise ValueError(f"the key {missing[0]!r} is missing.")
    return [given[key] for key in keys]
