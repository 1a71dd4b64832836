"""Follows every way through a function that branches, and joins the ways with `where`."""

import math
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

from filters._equations.programs.program import Builder, Symbol, operands

_MOST_DECISIONS = 2_000  # on one way: a loop that tests t or x could go on for ever
_MOST_WORK = 500_000  # operations over all ways, or those of `_SURE_WAYS` ways if that is more
_SURE_WAYS = 16
_TIMES = 4_097


class Untraceable(BaseException):
    """Says why a function has no program. It is no `Exception`, so that the function's own handlers let it pass."""


class TooManyWays(Untraceable):
    """Independent branches multiply."""


class TooManyIndices(TooManyWays):
    """Each value of an index is a way, unless what it indexes is an array that takes tracers."""


class OutsideSpan(BaseException):
    """This way is taken at no time in the span."""


@dataclass
class _Way:
    script: list[bool]  # the outcomes to begin with; the rest are True
    known: dict[int, bool]  # by step
    bounds: dict[int, tuple[float, float]]  # by step, ends included
    decisions: list[tuple[Symbol, bool]] = field(default_factory=list)


class Recorder(Builder):
    def __init__(self, t_span: tuple[float, float], most_ways: int) -> None:
        super().__init__()
        self.refusal: Untraceable | None = None  # kept, since a bare `except` can swallow it
        self._times = np.linspace(*t_span, _TIMES)
        self._most_ways, self._work = most_ways, 0
        self._way = _Way([], {}, {})
        self._uses_state: list[bool] = []
        self._ranges: dict[int, np.ndarray] = {}

    def symbol(self, *step: object) -> Symbol:
        self._work += 1
        return super().symbol(*step)

    def refuse(self, reason: str, kind: type[Untraceable] = Untraceable) -> NoReturn:
        self.refusal = self.refusal or kind(reason)
        raise self.refusal

    def explore(self, run: Callable[[], list[Symbol]]) -> list[Symbol]:
        """What `run` returns, whichever way it goes. It may be called within a way, to join a part of it."""
        outer, ways = self._way, list[tuple[list[bool], list[int]]]()

        def follow(script: list[bool]) -> tuple[list[Symbol], list[tuple[Symbol, bool]]]:
            self._way = way = _Way(script, dict(outer.known), dict(outer.bounds))
            outputs = run()
            if self.refusal:
                raise self.refusal
            return outputs, way.decisions

        def join(script: list[bool]) -> list[Symbol]:
            if len(ways) == self._most_ways or (len(ways) >= _SURE_WAYS and self._work > _MOST_WORK):
                self.refuse(f"there are more than {len(ways):,} ways through its branches", TooManyWays)
            outputs, decisions = follow(script)
            outcomes = [outcome for _, outcome in decisions]
            ways.append((outcomes, [output.position for output in outputs]))
            for index in reversed(range(len(script), len(decisions))):
                others = join([*outcomes[:index], False])
                outputs = [decisions[index][0].apply("where", *pair) for pair in zip(outputs, others, strict=True)]
            return outputs

        try:
            joined = join([])
            # Each way again, after another than before: a function with a memory then comes out differently.
            for index in np.random.default_rng(0).permutation(len(ways)):
                if [output.position for output in follow(ways[index][0])[0]] != ways[index][1]:
                    self.refuse("it keeps state between calls, or draws random numbers")
            return joined
        finally:
            self._way = outer

    def decide(self, condition: Symbol) -> bool:
        """Whether the condition holds on this way. What earlier decisions imply is not decided anew."""
        way = self._way
        if condition.constant is not None:
            return bool(condition.constant)
        if condition.position in way.known:
            return way.known[condition.position]
        cut = self._cut(condition)
        if cut:
            subject, holds, fails = cut
            low, high = way.bounds.get(subject, (-math.inf, math.inf))
            if holds[0] > high or holds[1] < low or (holds[0] <= low and high <= holds[1]):
                return holds[0] <= low and high <= holds[1]
        if len(way.decisions) == _MOST_DECISIONS:
            self.refuse("it has a loop that runs for as long as t or x says")
        outcome = way.script[len(way.decisions)] if len(way.decisions) < len(way.script) else True
        way.decisions.append((condition, outcome))
        way.known[condition.position] = outcome
        if cut:
            start, end = holds if outcome else fails
            way.bounds[subject] = max(low, start), min(high, end)
        return outcome

    def _cut(self, condition: Symbol) -> tuple[int, tuple[float, float], tuple[float, float]] | None:
        """For a comparison with a constant: the other step, and its bounds if that holds and if it fails."""
        name, *sides = self.steps[condition.position]
        if name not in ("lt", "le", "eq"):
            return None
        left, right = (Symbol(self, side).constant for side in sides)
        edge = right if left is None else left
        if edge is None or not math.isfinite(edge):
            return None
        subject = sides[left is not None]
        if name == "eq":
            return subject, (edge, edge), (-math.inf, math.inf)
        last_below = edge if (name == "le") == (left is None) else math.nextafter(edge, -math.inf)
        below, above = (-math.inf, last_below), (math.nextafter(last_below, math.inf), math.inf)
        return (subject, below, above) if left is None else (subject, above, below)

    def whole_number(self, symbol: Symbol) -> int:
        """The value on this way of an index that depends on t alone."""
        values = self.over_span(symbol)
        if values is None or (values != np.rint(values)).any() or np.ptp(values) > self._most_ways:
            kind = Untraceable if values is None else TooManyIndices
            self.refuse("it uses t or x as an index, with too many values to try", kind)
        low, high = int(values.min()), int(values.max())
        if self.decide(symbol.apply("lt", low)) or not self.decide(symbol.apply("le", high)):
            raise OutsideSpan
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if self.decide(symbol.apply("le", middle)) else (middle + 1, high)
        return low

    def over_span(self, symbol: Symbol) -> np.ndarray | None:
        """The values at times all over the span; None if they depend on x or a parameter."""
        if self.uses_state(symbol):
            return None
        if symbol.position not in self._ranges:
            program = self.finish([symbol])
            if any(step[0] == "param" for step in program.steps):
                return None
            self._ranges[symbol.position] = np.atleast_1d(program.evaluate(self._times, (), ())[0])
        return self._ranges[symbol.position]

    def uses_state(self, symbol: Symbol) -> bool:
        uses = self._uses_state
        for step in self.steps[len(uses) : symbol.position + 1]:
            uses.append(step[0] == "x" or any(uses[i] for i in operands(step)))
        return uses[symbol.position]


CURRENT = ContextVar[Recorder]("recorder")  # for code that may be given no tracer
