"""A component whose f is constant is time by another name, as in a system that was made autonomous."""

import functools
import math

import numpy as np

from filters._equations.program import Builder, Program, Symbol
from filters._equations.switches import variables_of


@functools.lru_cache(maxsize=32)
def with_clocks_as_time(program: Program, x0: bytes, t0: float) -> Program:
    """The program with t in place of such components. They keep time only to rounding error."""
    d, builder, variables = len(program.outputs), Builder(), variables_of(program)
    start, read = np.frombuffer(x0).reshape(-1, d), {step[1] for step in program.steps if step[0] == "x"}
    clocks = {i for i in read if not variables[program.outputs[i % d]]}
    if not clocks:
        return program
    values, elapsed = builder.copy(program, functools.partial(builder.symbol, "x")), builder.symbol("t") - t0

    def state(i: int) -> Symbol:
        if i not in clocks:
            return builder.symbol("x", i)
        derivatives = [*map(builder.wrap, start[i // d :, i % d]), values[i % d]]
        return builder.wrap(sum(value * elapsed**k / math.factorial(k) for k, value in enumerate(derivatives)))

    # A component that stands still may have been the rate of another.
    return with_clocks_as_time(builder.finish(builder.copy(program, state)), x0, t0)
