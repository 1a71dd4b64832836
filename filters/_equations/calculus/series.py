"""A program's Taylor series as a table of instructions, which `_kernels.taylor` runs for a pack of cells."""

import functools

import numpy as np

from filters._equations.calculus.limits import JUMPS, with_partials
from filters._equations.programs.program import Builder, Program, Symbol, operands
from filters._kernels.layout import Rule

_RULES = {rule.name.lower(): rule for rule in Rule}


@functools.lru_cache(maxsize=64)
def series_code(program: Program, depth: int) -> tuple[Program, np.ndarray, np.ndarray]:
    """For `depth` derivatives of f: the program with the slopes that those need, its instructions, and its gaps.

    Its outputs are all of its steps but tables. An instruction is a rule, the step that it is for, and three
    arguments. Steps that are constant or flat in time have none.
    """
    builder = Builder(program.steps)
    gaps = [gap.position for position in range(len(program.steps)) for gap in _gaps(builder, position)]
    steps, partials = with_partials(Program(tuple(builder.steps), ()), depth)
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
