"""Exact Jacobians, by the chain rule along a program. Entries that are always zero cost nothing."""

import functools

from filters._equations.program import Builder, Program, Symbol, operands

_STEEP = ("pow", "sqrt", "cbrt")  # finite at zero, with a slope that need not be


@functools.lru_cache(maxsize=64)
def with_jacobian(program: Program, diagonal: bool) -> tuple[Program, tuple[tuple[int, int], ...]]:
    """The program with more outputs, and for each of those its (component, position in x).

    With `diagonal`, a component is differentiated by itself and its own derivatives alone.
    """
    builder, d = Builder(program.steps), len(program.outputs)
    gradients: list[dict[int, Symbol]] = []
    for position, step in enumerate(program.steps):
        gradient = {step[1]: builder.wrap(1)} if step[0] == "x" else {}
        for argument, source in enumerate(operands(step)):
            if not gradients[source]:
                continue
            partial = builder.partial(position, argument)
            for variable, slope in gradients[source].items():
                term = slope.apply("scale" if step[0] in _STEEP else "mul", partial)
                gradient[variable] = gradient[variable] + term if variable in gradient else term
        gradients.append(gradient)

    entries = {
        (component, variable): slope
        for component, output in enumerate(program.outputs)
        for variable, slope in gradients[output].items()
        if slope.constant != 0 and (not diagonal or variable % d == component)
    }
    values = [Symbol(builder, output) for output in program.outputs]
    return builder.finish([*values, *entries.values()]), tuple(entries)
