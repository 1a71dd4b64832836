"""A program's Taylor series as a table of instructions, which `_kernels.restart.taylor` runs for a pack of cells."""

import functools

import numpy as np

from filters._equations.programs.program import Builder, Program, Step, Symbol, operands
from filters._kernels.layout import Rule

JUMPS = ("sign", "floor", "lt", "le", "eq", "search", "mod")
_RULES = {rule.name.lower(): rule for rule in Rule}
_WITH_OWN_RULE = (*_RULES, "isnan", "take", *JUMPS)  # or flat


@functools.lru_cache(maxsize=64)
def series_code(program: Program, depth: int) -> tuple[Program, np.ndarray, np.ndarray]:
    """For `depth` derivatives of f: the program with the slopes that those need, its instructions, and its gaps.

    Its outputs are all of its steps but tables. An instruction is a rule, the step that it is for, and three
    arguments. Steps that are constant or flat in time have none.
    """
    builder = Builder(program.steps)
    gaps = [gap.position for position in range(len(program.steps)) for gap in _gaps(builder, position)]
    steps, partials = _with_partials(Program(tuple(builder.steps), ()), depth)
    varies, code = list[bool](), list[tuple[int, ...]]()
    for position, step in enumerate(steps):
        name, arguments = step[0], step[1:] if step[0] == "x" else operands(step)
        varies.append(name in ("t", "x") or any(varies[i] for i in arguments))
        if not varies[-1]:
            continue
        if name in ("mul", "scale") and not all(varies[i] for i in arguments):
            name, arguments = "multiple", tuple(sorted(arguments, key=varies.__getitem__))
        if name in _RULES:
            code.append((_RULES[name], position, *arguments, 0, 0, 0)[:5])
        for number, pair in enumerate(partials.get(position, ())):
            code.append((Rule.CHAIN, position, *pair, number))
    outputs = tuple(position for position, step in enumerate(steps) if step[0] != "table")
    return Program(tuple(steps), outputs), np.array(code, dtype=np.int64).reshape(-1, 5), np.array(gaps, dtype=np.int64)


def _with_partials(program: Program, depth: int) -> tuple[list[Step], dict[int, list[tuple[int, int]]]]:
    """Add steps for the slope of each function, and for their slopes in turn, `depth` times.

    Returns for each such step its (argument, slope) pairs, leaving out arguments that are constant in time.
    """
    builder, varies, partials = Builder(program.steps), list[bool](), {}
    for _ in range(depth):
        for position in range(len(varies), len(builder.steps)):
            step = builder.steps[position]
            moving = [(argument, i) for argument, i in enumerate(operands(step)) if varies[i]]
            varies.append(step[0] in ("t", "x") or bool(moving))
            if step[0] not in _WITH_OWN_RULE:
                partials[position] = [(i, builder.partial(position, argument).position) for argument, i in moving]
    return builder.steps, partials


def _gaps(builder: Builder, position: int) -> list[Symbol]:
    """What is 0 where this step is about to jump, and falls if it does."""
    name = builder.steps[position][0]
    if name not in JUMPS:
        return []
    y, *arguments = (Symbol(builder, i) for i in (position, *operands(builder.steps[position])))
    a, b = arguments[0], arguments[-1]
    match name:
        case "floor":
            return [a - y]
        case "mod":
            return [y * b]
        case "search":
            return [b - a.apply("take", y - 1)]
        case "sign":
            return [a, -a]
    return [a - b] * (name != "le") + [b - a] * (name != "lt")
