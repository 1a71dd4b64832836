"""A program's Taylor series as a table of instructions, which `_kernels.taylor` runs for a pack of cells."""

import functools

import numpy as np

from filters._equations.program import Program, operands
from filters._equations.taylor import with_partials
from filters._kernels.layout import Rule

_RULES = {rule.name.lower(): rule for rule in Rule}


@functools.lru_cache(maxsize=64)
def series_code(program: Program, depth: int) -> tuple[Program, np.ndarray]:
    """For `depth` derivatives of f: the program with the slopes that those need, and (instruction, 5).

    Its outputs are all of its steps but tables. An instruction is a rule, the step that it is for, and its arguments.
    Steps that are constant or flat in time have none.
    """
    steps, partials = with_partials(program, depth)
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
    return Program(tuple(steps), outputs), np.array(code, dtype=np.int64).reshape(-1, 5)
