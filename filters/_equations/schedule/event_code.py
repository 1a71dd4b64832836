"""Events as the kernels take them. Their amounts are data, so a table of doses is compiled once."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from filters._equations.calculus.jacobian import with_jacobian
from filters._equations.programs.program import Builder, Program
from filters._kernels.layout import Jumps
from filters._kernels.simd.packing import WIDTH, many_zeros

if TYPE_CHECKING:
    from filters._equations.programs.native import Compiled, Variation


class EventCode(NamedTuple):
    tables: tuple[np.ndarray, ...]  # the plain arrays of `Jumps`
    size: int  # of the state
    most_amounts: int
    compiled: list["Compiled"]

    def jumps(self, n: int) -> Jumps:
        """For factors of n columns. They are valid for as long as this is kept."""
        out_size = max((code.out_size for code in self.compiled), default=0)
        work = many_zeros((self.size + self.most_amounts,), (out_size,), (self.size, n + 1))
        return Jumps(*self.tables, *work)


@functools.lru_cache(maxsize=32)
def compile_events(programs: tuple[Program, ...], order: int, unit: float, variation: "Variation") -> EventCode:
    """Action i + 1 is programs[i]. Action 0 is a fresh start alone."""
    from filters._equations.programs.native import compile_programs

    size, forms, numbers, amounts = len(programs[0].outputs) if programs else 0, dict[Any, int](), [-1], [list[float]()]
    for program in programs:
        form, own = _without_amounts(program)
        numbers.append(forms.setdefault(form, len(forms)))
        amounts.append(own)
    maps = [_with_slopes(Program(*form), order, unit) for form in forms]
    compiled = compile_programs([program for program, _ in maps], WIDTH, variation) if maps else []
    most = max(map(len, amounts))
    tables = (
        np.array(numbers, dtype=float),
        np.cumsum([0, *map(len, amounts[:-1])], dtype=float),
        np.concatenate([*amounts, np.zeros(most)]),  # every action reads as many as the most
        np.array([code.address for code in compiled], dtype=np.int64),
        np.cumsum([0, *(len(entries) for _, entries in maps)]),
        np.array([entry for _, entries in maps for entry in entries], dtype=np.int64).reshape(-1, 2),
    )
    return EventCode(tables, size, most, compiled)


def _without_amounts(program: Program) -> tuple[Any, list[float]]:
    """Its steps and outputs, with each constant read from after the state; and those constants."""
    steps, amounts = list(program.steps), list[float]()
    for position, step in enumerate(steps):
        if step[0] == "const":
            steps[position] = "x", len(program.outputs) + len(amounts)
            amounts.append(step[1])
    return (tuple(steps), program.outputs), amounts


def _with_slopes(program: Program, order: int, unit: float) -> tuple[Program, list[tuple[int, int]]]:
    """For a state whose derivatives are per this unit of time, with the entries of its Jacobian."""
    builder, size = Builder(), len(program.outputs)
    units = [unit ** (i // (size // order)) for i in range(size)]
    outputs = builder.copy(program, lambda i: builder.symbol("x", i) * (1 / units[i] if i < size else 1))
    program, entries = with_jacobian(builder.finish(x * u for x, u in zip(outputs, units, strict=True)), diagonal=False)
    by_state = [i for i, (_, position) in enumerate(entries) if position < size]
    kept = [*program.outputs[:size], *(program.outputs[size + i] for i in by_state)]
    return program.part(kept), [entries[i] for i in by_state]
