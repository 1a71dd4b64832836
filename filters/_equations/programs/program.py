"""A program is a list of arithmetic steps, each on the results of earlier ones. It holds no Python code."""

import functools
import hashlib
import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from filters._equations.programs.operations import OPERATIONS
from filters._input.limits import MAX_OPERATIONS

# ("t",), ("x", position), ("param", position), ("const", value), ("table", values), or an operation and the steps
# that it reads.
Step = tuple[Any, ...]
LEAVES = ("t", "x", "param", "const", "table")
_NUMPYS_OWN_POWERS = (-1.0, 0.5, 2.0)  # it computes these otherwise when the exponent is a single number


def operands(step: Step) -> Step:
    return () if step[0] in LEAVES else step[1:]


def _as_numpy(name: str, *values: Any) -> Any:
    return OPERATIONS[name].value(*values)


def as_if_folded(name: str, *values: Any) -> Any:
    """An operation that gives each entry of an array the bits that a `Builder` gives a constant."""
    result = OPERATIONS[name].value(*values)
    if name == "pow" and np.ndim(values[1]):
        for exponent in _NUMPYS_OWN_POWERS:
            result = np.where(values[1] == exponent, np.power(values[0], exponent), result)
    return result + 0.0


@dataclass(frozen=True, eq=False)
class Program:
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]

    @functools.cached_property
    def _digest(self) -> str:
        return hashlib.sha256(repr((self.steps, self.outputs)).encode()).hexdigest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._digest == other._digest

    def part(self, positions: Sequence[int]) -> "Program":
        """The program whose outputs are these steps."""
        builder = Builder(self.steps if positions else ())
        return builder.finish(Symbol(builder, position) for position in positions)

    def evaluate(
        self,
        t: Any,
        x: Sequence[Any] | np.ndarray,
        params: Sequence[Any] | np.ndarray,
        operate: Callable[..., Any] = _as_numpy,
    ) -> list[Any]:
        """The outputs, by NumPy: for floats or arrays, and with nothing to compile."""
        inputs: dict[str, Any] = {"x": x, "param": params}
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for name, *arguments in self.steps:
                if name in inputs:
                    values.append(inputs[name][arguments[0]])
                elif name in LEAVES:
                    values.append(t if name == "t" else arguments[0])
                else:
                    values.append(operate(name, *[values[i] for i in arguments]))
        return [values[i] for i in self.outputs]


class Builder:
    """Collects steps. Equal steps are kept once, and steps on constants are done at once.

    A `plain` one takes no shortcuts, so that its program gives what constants in place of the params would.
    """

    def __init__(self, steps: Iterable[Step] = (), *, plain: bool = False) -> None:
        self.steps, self.plain = list(steps), plain
        self._positions = {step: position for position, step in enumerate(self.steps)}

    def symbol(self, *step: Any) -> "Symbol":
        position = self._positions.setdefault(step, len(self.steps))
        if position == len(self.steps):
            if position >= MAX_OPERATIONS:
                raise ValueError(f"The equations need more than the limit of {MAX_OPERATIONS:,} operations.")
            self.steps.append(step)
        return Symbol(self, position)

    def wrap(self, value: Any) -> "Symbol":
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, Symbol):
            return value
        if not isinstance(value, numbers.Real | np.bool_):
            raise TypeError(f"{type(value).__name__} is not a real number")
        number = float(value) + 0.0
        return self.symbol("const", math.nan if math.isnan(number) else number)  # the one NaN that a dict finds again

    def table(self, values: Any) -> "Symbol":
        return self.symbol("table", tuple(np.asarray(values, dtype=float).tolist()))

    def copy(self, program: Program, state: Callable[[int], "Symbol"]) -> list["Symbol"]:
        """A program's outputs, with state(i) in place of x[i]."""
        symbols = list[Symbol]()
        for step in program.steps:
            moved = step if step[0] in LEAVES else (step[0], *(symbols[i].position for i in step[1:]))
            symbols.append(state(step[1]) if step[0] == "x" else self.symbol(*moved))
        return [symbols[output] for output in program.outputs]

    def partial(self, position: int, argument: int) -> "Symbol":
        """The derivative of a step by one of its arguments."""
        name, *arguments = self.steps[position]
        rule = OPERATIONS[name].partials[argument]
        return self.wrap(rule(*(Symbol(self, i) for i in (position, *arguments))))

    def finish(self, outputs: Iterable[Any]) -> Program:
        """The program for these outputs, without the steps that they do not need."""
        positions = [self.wrap(output).position for output in outputs]
        needed, waiting = set[int](), list(positions)
        while waiting:
            if (position := waiting.pop()) not in needed:
                needed.add(position)
                waiting += operands(self.steps[position])
        moved = {old: new for new, old in enumerate(sorted(needed))}
        kept = (self.steps[old] for old in moved)
        steps = (step if step[0] in LEAVES else (step[0], *(moved[i] for i in step[1:])) for step in kept)
        return Program(tuple(steps), tuple(moved[position] for position in positions))


def _binary(name: str) -> tuple[Any, Any]:
    def forward(self: "Symbol", other: Any) -> Any:
        return NotImplemented if np.ndim(other) else self.apply(name, other)

    def reflected(self: "Symbol", other: Any) -> Any:
        return NotImplemented if np.ndim(other) else self.builder.wrap(other).apply(name, self)

    return forward, reflected


class Symbol:
    """The result of one step. Arithmetic on symbols adds steps to their builder."""

    __slots__ = ("builder", "position")

    def __init__(self, builder: Builder, position: int) -> None:
        self.builder, self.position = builder, position

    @property
    def constant(self) -> float | None:
        step = self.builder.steps[self.position]
        return step[1] if step[0] == "const" else None

    def apply(self, name: str, *others: Any) -> "Symbol":
        arguments = [self, *map(self.builder.wrap, others)]
        constants = [argument.constant for argument in arguments]
        if None not in constants:
            with np.errstate(all="ignore"):
                return self.builder.wrap(OPERATIONS[name].value(*constants))
        if name == "where" and (constants[0] is not None or arguments[1].position == arguments[2].position):
            return arguments[2] if constants[0] == 0 else arguments[1]
        shortcut = _shortcut(name, *arguments) if len(others) == 1 and not self.builder.plain else None
        if shortcut is not None:
            return shortcut
        return self.builder.symbol(name, *(argument.position for argument in arguments))

    __add__, __radd__ = _binary("add")
    __sub__, __rsub__ = _binary("sub")
    __mul__, __rmul__ = _binary("mul")
    __truediv__, __rtruediv__ = _binary("div")
    __pow__, __rpow__ = _binary("pow")

    def __neg__(self) -> "Symbol":
        return self.apply("neg")


def _shortcut(name: str, a: Symbol, b: Symbol) -> Symbol | None:
    """Spares the zeros and ones of which matrices and derivatives are full, and makes small powers products."""
    left, right = a.constant, b.constant
    if name == "scale" and (left is not None or right is not None):
        return a * b
    if (name, right) in (("add", 0), ("sub", 0), ("mul", 1), ("div", 1), ("pow", 1)) or (name, left) == (
        "mul",
        0,
    ):
        return a
    if (name, left) in (("add", 0), ("mul", 1)) or (name, right) == ("mul", 0):
        return b
    if (name, left) in (("sub", 0), ("mul", -1)):
        return -b
    if name == "pow" and right is not None and abs(right) <= 64 and right == math.floor(right):
        if right <= 0:
            return 1 / a**-right if right else a.builder.wrap(1)
        half = a ** (right // 2)
        return half * half * a if right % 2 else half * half
    return None
