"""How the catalogue's problems are written down. None is built until it is asked for."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from filters._problem.problem import Problem


class Entry(NamedTuple):
    description: str
    build: Callable[..., Problem]


def entry(description: str, equations: str | Sequence[str], initial: dict[str, Any], end: float, **more: Any) -> Entry:
    return Entry(description, lambda: Problem.from_equations(equations, initial, (0, end), **more))


def numbered(description: str, right_sides: Sequence[str], start: Sequence[float], end: float, **more: Any) -> Entry:
    """A first-order system in x0, x1, …. Components beyond `start` begin at 0."""
    equations = [f"x{i}' = {right}" for i, right in enumerate(right_sides)]
    initial = {f"x{i}": start[i] if i < len(start) else 0 for i in range(len(right_sides))}
    return entry(description, equations, initial, end, **more)


def chain(rates: Sequence[Any]) -> list[str]:
    """Right sides for a decay chain: each component feeds the next at its rate, and the last one is stable."""
    flows = [f"{rate}*x{i}" for i, rate in enumerate(rates)]
    return [f"-{flows[0]}", *(f"{flows[i - 1]} - {flows[i]}" for i in range(1, len(flows))), flows[-1]]


def chain_solution(length: int, time: str) -> list[str]:
    """The closed form of the chain with rates 1, 2, …, length − 1: a pure birth process."""
    passed = f"(-expm1(-{time}))"
    return [*(f"exp(-{time})*{passed}^{i}" for i in range(length - 1)), f"{passed}^{length - 1}"]


def orbit(eccentricity: float, end: float) -> Entry:
    right_sides = ["x2", "x3", "-x0/(x0^2 + x1^2)^1.5", "-x1/(x0^2 + x1^2)^1.5"]
    start = [1 - eccentricity, 0, 0, ((1 + eccentricity) / (1 - eccentricity)) ** 0.5]
    return numbered(f"Kepler orbit of eccentricity {eccentricity}", right_sides, start, end)
