"""SBML's events as ours. Those of one time act by priority, and most read the state from before any of them."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

from filters._sbml.calculus import rises
from filters._sbml.formulas import ZERO, Formula
from filters._sbml.model import Model, blaming, has_math

_ANY_TIME, _SOME_TIME = "any", "some"  # keys besides the times that are numbers


@dataclass(frozen=True)
class Event:
    label: str
    trigger: Formula
    was_true: bool  # its trigger, before the start
    values: dict[str, Formula]
    reads_early: bool  # as the state was when it was triggered, and not when its turn comes
    priority: Formula | None


@dataclass(frozen=True)
class _Firing:
    event: Event
    times: list[float | str]
    reads: set[str]
    resized: list[str]  # the concentrations whose compartments it changes

    @property
    def writes(self) -> set[str]:
        return {*self.event.values, *self.resized}

    @property
    def rank(self) -> float:
        """Its priority, or NaN if that is not a number."""
        try:
            return float(self.event.priority.text) if self.event.priority else -math.inf
        except ValueError:
            return math.nan


def read_events(model: Model) -> list[Event]:
    events = []
    for count, element in enumerate(model.sbml.getListOfEvents(), 1):
        label, trigger = repr(element.getId()) if element.isSetId() else f"number {count}", element.getTrigger()
        if not has_math(trigger):
            continue
        with blaming(f"the event {label}:"):
            if has_math(element.getDelay()) and model.math.formula(element.getDelay()) != ZERO:
                raise ValueError("it has a delay, and events with a delay are not supported.")
            values: dict[str, Formula] = {}
            for assignment in filter(has_math, element.getListOfEventAssignments()):
                name = model.target(assignment.getVariable())
                if name in model.named or name in values:
                    raise ValueError(f"it sets {name!r}, which a rule or another of its assignments sets too.")
                values[name] = model.math.formula(assignment)
            events.append(
                Event(
                    label, model.writer.truth(model.math.formula(trigger)),
                    element.getLevel() < 3 or trigger.getInitialValue(), values, element.getUseValuesFromTriggerTime(),
                    model.math.formula(element.getPriority()) if has_math(element.getPriority()) else None,
                )
            )  # fmt: skip
    return [event for event in events if event.values]


def our_events(
    model: Model, events: list[Event], components: set[str], t_span: tuple[float, float]
) -> list[dict[str, Any]]:
    sizes = {home: model.used_by([Formula(home)]) for home in set(model.homes.values())}
    just_after, exactly = list[_Firing](), list[_Firing]()
    for event in events:
        with blaming(f"the event {event.label}:"):
            used = model.used_by([event.trigger])
            if state := sorted(used & components):
                raise ValueError(f"its trigger depends on {state[0]!r}, and events on the state are not supported.")
            timed = {name: model.named[name] for name in sorted(used & model.drifting) if name in model.named}
            homes = {home for home, size in sizes.items() if not size.isdisjoint(event.values)}
            resized = [name for name, home in model.homes.items() if home in homes] if homes else []
            if any(not size.isdisjoint(resized) for size in sizes.values()):
                raise ValueError(
                    "it changes a concentration that a compartment's size depends on. That is not supported."
                )
            reads = model.used_by(event.values.values())
            found = rises(event.trigger, timed, model.writer, t_span, event.was_true)
            for firings, times in ((just_after, found.just_after), (exactly, found.exactly)):
                if times:
                    firings.append(_Firing(event, times, reads, resized))
    # The two kinds meet only if the delay after c carries an event up to one that is later than c. So it goes first.
    return _in_order(model, just_after) + _in_order(model, exactly)


def _in_order(model: Model, firings: list[_Firing]) -> list[dict[str, Any]]:
    _check_priorities([firing for firing in firings if firing.event.priority])
    firings.sort(key=lambda firing: math.inf if math.isnan(firing.rank) else -firing.rank)

    ours, written = [], dict[str, set[str]]()
    for firing in firings:
        numbers = [time for time in firing.times if not isinstance(time, str)]
        is_fixed = len(numbers) == len(firing.times)
        keys = [_ANY_TIME, *map(_rounded, numbers)] if is_fixed else [_SOME_TIME]
        is_stale = any(not firing.reads.isdisjoint(written.get(key, ())) for key in keys)
        ours += _steps(model, firing, firing.event.reads_early and is_stale)
        for key in (_SOME_TIME, *(map(_rounded, numbers) if is_fixed else [_ANY_TIME])):
            written.setdefault(key, set()).update(firing.writes)
    return ours


def _steps(model: Model, firing: _Firing, reads_before: bool) -> list[dict[str, Any]]:
    """A concentration passes through a change of its compartment as an amount."""
    w = model.writer
    values = {name: w.call("before", value) if reads_before else value for name, value in firing.event.values.items()}
    homes = {name: Formula(model.homes[name]) for name in firing.resized}
    amounts = {name: w.join(values.get(name, Formula(name)), "*", home) for name, home in homes.items()}
    back = {name: w.join(Formula(name), "/", home) for name, home in homes.items()}
    return [
        {"at": firing.times, "set": {name: value.text for name, value in step.items()}}
        for step in (values | amounts, back)
        if step
    ]


def _check_priorities(firings: list[_Firing]) -> None:
    by_time: dict[float | str, list[_Firing]] = {}
    for firing in firings:
        for time in firing.times:
            by_time.setdefault(time, []).append(firing)
    movable = [firing for firing in firings if any(isinstance(time, str) for time in firing.times)]
    together = (itertools.combinations(group, 2) for group in by_time.values())
    for a, b in itertools.chain(*together, itertools.product(movable, firings)):
        is_unknown = math.isnan(a.rank) or math.isnan(b.rank)
        if a is not b and (is_unknown or a.rank == b.rank):
            heeded = ((set() if one.event.reads_early else one.reads) | one.writes for one in (a, b))
            if any(not names.isdisjoint(other.writes) for names, other in zip(heeded, (b, a), strict=True)):
                reason = "a priority is not a plain number" if is_unknown else "equal priorities leave it to chance"
                raise ValueError(
                    f"the order of the events {a.event.label} and {b.event.label} matters, but {reason}. "
                    "That is not supported."
                )


def _rounded(time: float) -> str:
    """The same for times that may act as one."""
    return f"{time:.10g}"
