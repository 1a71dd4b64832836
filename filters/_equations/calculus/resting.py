"""The components that never move: constants that are carried as states, and species that nothing makes."""

import functools

import numpy as np

from filters._equations.programs.program import LEAVES, Program, Step, operands

_ZERO_AT_ZERO = ("neg", "abs", "sqrt", "cbrt", "sin", "tan", "sinh", "tanh", "expm1", "log1p", "div", "pow")


@functools.lru_cache(maxsize=64)
def resting_components(program: Program, zero_states: bytes, param_signs: bytes) -> np.ndarray:
    """Over components. The arguments say which entries of the start are 0, and each parameter's sign.

    Every step is taken to stay 0 until one of its arguments shows that it may not.
    """
    d, steps = len(program.outputs), program.steps
    starts_at_zero, signs = np.frombuffer(zero_states, dtype=bool).reshape(-1, d), np.frombuffer(param_signs)
    drifts: np.ndarray = np.logical_or.reduce(~starts_at_zero[1:], axis=0)
    moving, users = [False] * len(steps), [list[int]() for _ in steps]
    for position, step in enumerate(steps):
        for source in (program.outputs[step[1] % d],) if step[0] == "x" else operands(step):
            users[source].append(position)

    def sign_of(step: Step) -> float:
        return float(signs[step[1]]) if step[0] == "param" else step[1] if step[0] == "const" else np.nan

    def may_move(step: Step) -> bool:
        name, *arguments = step
        if name == "x":
            return not starts_at_zero.flat[step[1]] or drifts[step[1] % d] or moving[program.outputs[step[1] % d]]
        if name in LEAVES or (name == "pow" and not sign_of(steps[step[2]]) > 0):
            return sign_of(step) != 0
        if name in ("add", "sub", "min", "max", "where"):
            return any(moving[i] for i in arguments[-2:])
        if name in ("mul", "scale"):
            return all(moving[i] for i in arguments)
        return name not in _ZERO_AT_ZERO or moving[step[1]]

    doubtful = list(range(len(steps)))[::-1]
    while doubtful:
        if not moving[position := doubtful.pop()] and may_move(steps[position]):
            moving[position] = True
            doubtful += users[position]
    return ~drifts & ~np.array([moving[output] for output in program.outputs])
