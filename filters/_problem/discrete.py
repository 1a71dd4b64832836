"""Tells a problem's quantities from its discrete values: the stoichiometries, flags, modes and counts.

A quantity may be a little larger or smaller, and the model is still the same one. Whether that holds of a value shows
in how the equations, the events and the other values use it.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from filters._equations.fields import CompiledField
from filters._equations.programs.program import LEAVES, Builder, Program, Step, operands
from filters._equations.schedule.switches import variables_of
from filters._problem.problem import Problem

_COMPARISONS = ("lt", "le", "eq")
_STEPWISE = (*_COMPARISONS, "sign", "floor")  # their results are constant between jumps
# Which operands an operation takes as exact: for equality, as a truth value, to round, or as an index.
_EXACT_OPERANDS = {"eq": (0, 1), "where": (0,), "floor": (0,), "take": (1,)}


def discrete_values(problem: Problem) -> set[int]:
    """Their positions in the problem's `Values`."""
    values, field = problem._values, problem._field
    whole = set(np.flatnonzero(values.numbers % 1 == 0).tolist())
    found = {i for table in values.positions for name, i in table.items() if name in problem._stoichiometries}
    found |= whole.intersection(field.fixed)
    if not isinstance(field, CompiledField):
        return found
    uses = _Uses(problem, field.program)
    # An SBML trigger's text tests its times against one another, which does not make flags of them.
    exact = uses.behind(uses.exact_operands(uses.results))
    exact |= uses.behind(uses.exact_operands(uses.times)) - uses.behind(uses.times)
    only_compared = uses.behind(uses.compared()) - uses.behind([*uses.results, *uses.times], moving=True)
    return found | (exact & whole) | only_compared | uses.behind(uses.on_an_edge())


class _Uses:
    """All of a problem's arithmetic in one list of steps. A *constant* step depends neither on t nor on what moves.

    Each value is a "param" step with its position in `Values`. So is a constant component, which only events change.
    """

    def __init__(self, problem: Problem, field: Program) -> None:
        values, builder = problem._values, Builder()
        first, size = len(values.params), len(values.states)
        constants = {*range(first), *(values.positions[1][name] for name in problem._constants)}

        def copied(program: Program) -> list[int]:
            def state(i: int) -> Step:  # an event's program reads the state twice, end to end
                return ("param", first + i % size) if first + i % size in constants else ("x", i % size)

            return [symbol.position for symbol in builder.copy(program, lambda i: builder.symbol(*state(i)))]

        self.results, self.times = copied(field), list[int]()  # the steps that give f or a new state; those for `at`
        self.sources: dict[int, list[int]] = defaultdict(list)  # of a value, the steps that its text and events give it
        assigned = list(zip(values.texts, copied(values.program(tuple(values.texts))), strict=True))
        for event in problem._events.events:
            self.times += copied(event.at)
            assigned += zip((first + target for target in event.targets), copied(event.values), strict=True)
        for position, step in assigned:
            (self.sources[position] if position in constants else self.results).append(step)

        self.steps, self.constants = builder.steps, constants
        program = Program(tuple(self.steps), tuple(range(len(self.steps))))
        self.is_constant = [not variables for variables in variables_of(program)]
        self.at_start = program.evaluate(values.t0, values.numbers[first:], values.numbers)

    def behind(self, steps: Iterable[int], *, moving: bool = False) -> set[int]:
        """The constant values that these steps change with, other than by jumps.

        Steps that are not constant are followed only if `moving` is set.
        """
        reached = self._reached(steps, lambda i: self._smooth_operands(i) if moving or self.is_constant[i] else ())
        return self.constants.intersection(self.steps[i][1] for i in reached if self.steps[i][0] == "param")

    def exact_operands(self, outputs: list[int]) -> list[int]:
        """Of all the steps that these are computed from."""
        used = self._reached(outputs, lambda i: operands(self.steps[i]))
        return [self.steps[i][1 + k] for i in used for k in _EXACT_OPERANDS.get(self.steps[i][0], ())]

    def compared(self) -> list[int]:
        """The operands of the constant steps that can only jump."""
        smooth = (self._smooth_operands(i) for i in range(len(self.steps)))
        return [i for step, own in zip(self.steps, smooth, strict=True) for i in operands(step) if i not in own]

    def on_an_edge(self) -> list[int]:
        """Those that cannot change at all: the equal sides of a comparison, and the exponent of a negative number."""
        found = list[int]()
        for i, (name, *sides) in enumerate(self.steps):
            if name in _COMPARISONS and self.is_constant[i] and self.at_start[sides[0]] == self.at_start[sides[1]]:
                found += sides
            elif name == "pow" and self.at_start[sides[0]] < 0:
                found.append(sides[1])
        return found

    def _smooth_operands(self, i: int) -> Step:
        """A comparison with what moves is smooth in this sense: its operands set the time of its jump."""
        name, *rest = self.steps[i]
        if name in LEAVES or (name in _STEPWISE and self.is_constant[i]):
            return ()
        return tuple(rest[1:] if name == "where" and self.is_constant[rest[0]] else rest)

    def _reached(self, steps: Iterable[int], onward: Callable[[int], Step]) -> set[int]:
        found, waiting = set[int](), list(steps)
        while waiting:
            if (i := waiting.pop()) not in found:
                found.add(i)
                waiting += self.sources[self.steps[i][1]] if self.steps[i][0] == "param" else onward(i)
        return found
