"""Exact Jacobians, by the chain rule along a program. Entries that are always zero cost nothing."""

import functools
import math

from filters._equations.programs.operations import OPERATIONS, flat
from filters._equations.programs.program import Builder, Program, Symbol, operands

_STEEP = ("pow", "sqrt", "cbrt")  # finite at zero, with a slope that need not be


@functools.lru_cache(maxsize=64)
def with_jacobian(program: Program, diagonal: bool) -> tuple[Program, tuple[tuple[int, int], ...]]:
    """The program with more outputs, and for each of those its (component, position in x).

    With `diagonal`, a component is differentiated by itself and its own derivatives alone.
    """
    builder, d = Builder(program.steps), len(program.outputs)
    gradients: list[dict[int, Symbol]] = []
    for position, step in enumerate(program.steps):
        if step[0] == "x":
            gradients.append({step[1]: builder.wrap(1)})
        elif step[0] == "where":
            condition, first, second = Symbol(builder, step[1]), gradients[step[2]], gradients[step[3]]
            gradients.append({v: condition.apply("where", first.get(v, 0), second.get(v, 0)) for v in first | second})
        else:
            gradients.append(_chain(builder, position, gradients))

    entries = {
        (component, variable): slope
        for component, output in enumerate(program.outputs)
        for variable, slope in gradients[output].items()
        if slope.constant != 0 and (not diagonal or variable % d == component)
    }
    values = [Symbol(builder, output) for output in program.outputs]
    if any(step[0] in _STEEP for step in program.steps):
        # A tank may stand empty, at √0. An infinite slope says nothing of use, so the step does without it.
        entries = {
            at: slope.apply("abs").apply("lt", math.inf).apply("where", slope, 0) for at, slope in entries.items()
        }
    return builder.finish([*values, *entries.values()]), tuple(entries)


def _chain(builder: Builder, position: int, gradients: list[dict[int, Symbol]]) -> dict[int, Symbol]:
    step, gradient = builder.steps[position], dict[int, Symbol]()
    for argument, source in enumerate(operands(step)):
        if not gradients[source] or (partial := builder.partial(position, argument)).constant == 0:
            continue
        for variable, slope in gradients[source].items():
            if (step[0], argument) == ("div", 1):  # 1/(1 + exp(u)) is flat where exp(u) overflows
                term = partial.apply("scale", slope)
            else:
                term = slope.apply("scale" if step[0] in _STEEP else "mul", partial)
            gradient[variable] = gradient[variable] + term if variable in gradient else term
    return gradient


def components_read(program: Program) -> list[int]:
    """For each component, those by which it may have a derivative, as the bits of an integer.

    This takes a small part of the time that the Jacobian does.
    """
    d, read = len(program.outputs), dict[int, int]()
    last_uses = {source: position for position, step in enumerate(program.steps) for source in operands(step)}
    last_uses |= dict.fromkeys(program.outputs, len(program.steps))
    for position, step in enumerate(program.steps):
        read[position] = 1 << step[1] % d if step[0] == "x" else 0
        for argument, source in enumerate(operands(step)):
            if OPERATIONS[step[0]].partials[argument] is not flat or (step[0] == "where" and argument):
                read[position] |= read[source]
        for source in operands(step):
            if last_uses[source] == position:
                read.pop(source, None)
    return [read[output] for output in program.outputs]
