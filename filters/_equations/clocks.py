"""A component of constant slope is time by another name, as in a system that was made autonomous."""

import functools

import numpy as np

from filters._equations.program import Builder, Program, Symbol
from filters._equations.switches import variables_of


@functools.lru_cache(maxsize=32)
def with_clocks_as_time(program: Program, x0: bytes, t0: float) -> Program:
    """A first-order program with t in place of such components. They keep time only to rounding error."""
    variables, builder = variables_of(program), Builder()
    clocks = [i for i, output in enumerate(program.outputs) if not variables[output]]
    if not clocks:
        return program
    slopes, elapsed = builder.copy(program, functools.partial(builder.symbol, "x")), builder.symbol("t") - t0

    def state(i: int) -> Symbol:
        return slopes[i] * elapsed + np.frombuffer(x0)[i] if i in clocks else builder.symbol("x", i)

    return builder.finish(builder.copy(program, state))
