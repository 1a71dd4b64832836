"""The parameters and the initial values. Those that are text follow the others."""

import functools
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from filters._equations.programs.program import Builder, Program, Step, as_if_folded
from filters._equations.text.scope import Scope, Text, parameter_steps, timed_scope
from filters._equations.text.system import named_expressions
from filters._equations.text.tokens import Token, normal_form
from filters._input.checks import finite_array, finite_number

_HINT = " This text may use the params, and an initial value as in x(0)."
_T0 = "<the start>"  # a name that no text can spell


@dataclass(frozen=True, eq=False)
class Values:
    """A position counts through the params, and on through the initial values."""

    params: tuple[str, ...]
    states: tuple[str, ...]
    equations: tuple[str, ...]  # for their named expressions
    t0: float
    numbers: np.ndarray
    texts: dict[int, str]  # by position. Text that uses no other value counts as a number.
    _programs: dict[tuple[int, ...], Program] = field(default_factory=dict)  # by the positions that they compute

    @classmethod
    def read(
        cls, params: Mapping[str, Any], initial: Mapping[str, Any], equations: tuple[str, ...], t0: float
    ) -> "Values":
        written = [*params.values(), *initial.values()]
        texts = {i: value for i, value in enumerate(written) if isinstance(value, str)}
        values = cls(tuple(params), tuple(initial), equations, t0, np.zeros(len(written)), texts)
        for i, value in enumerate(written):
            values.numbers[i] = 0 if i in texts else finite_number(values.label(i), value)
        values.numbers[:] = values.following({})[0]
        program = values._programs.pop(tuple(texts), None)
        for i, output in zip(list(texts), program.outputs if program else (), strict=True):
            if program and program.steps[output][0] == "const":
                del texts[i]
        values.numbers.flags.writeable = False
        return values

    @functools.cached_property
    def positions(self) -> tuple[dict[str, int], dict[str, int]]:
        """Of the params, and of the initial values."""
        first = len(self.params)
        return {name: i for i, name in enumerate(self.params)}, {x: i for i, x in enumerate(self.states, first)}

    def written(self) -> tuple[dict[str, float | str], dict[str, float | str]]:
        """The params and the initial values, as numbers or as text."""
        numbers = self.numbers.tolist()
        params, initial = ({name: self.texts.get(i, numbers[i]) for name, i in at.items()} for at in self.positions)
        return params, initial

    def label(self, position: int) -> str:
        return _label(self.params, self.states, position)

    def program(self, followers: tuple[int, ...]) -> Program:
        """From the values by position to those of the texts at these positions."""
        if followers not in self._programs:
            texts = tuple((i, self.texts[i]) for i in followers)
            self._programs[followers] = _program(self.params, self.states, self.equations, texts)
        return self._programs[followers]

    def following(self, given: Mapping[int, Any]) -> np.ndarray:
        """(member, position), with these values in place of ours: numbers, or arrays of one length."""
        given = {i: self._checked(i, value) for i, value in given.items()}
        lengths = {len(value): i for i, value in given.items() if isinstance(value, np.ndarray)}
        if len(lengths) > 1:
            found = " and ".join(f"{self.label(i)} has {length:,}" for length, i in lengths.items())
            raise ValueError(f"Arrays of members need one length, but {found}.")
        table = np.empty((next(iter(lengths), 1), len(self.numbers)))
        table[:] = self.numbers
        for i, value in given.items():
            table[:, i] = value
        if followers := tuple(i for i in self.texts if i not in given):
            inputs = self.numbers.tolist()
            for i, value in given.items():
                inputs[i] = value
            results = self.program(followers).evaluate(self.t0, (), inputs, as_if_folded)
            for i, value in zip(followers, results, strict=True):
                table[:, i] = value + 0.0
            if not np.isfinite(table).all():
                member, i = np.argwhere(~np.isfinite(table))[0].tolist()
                raise ValueError(
                    f"{self.label(i)} = {reprlib.repr(self.texts[i])} comes to {table[member, i]}"
                    f"{f' for member {member}' * bool(lengths)}, and not to a finite number."
                )
        return table

    def _checked(self, position: int, value: Any) -> float | np.ndarray:
        if isinstance(value, int | float):
            return finite_number(self.label(position), value)
        array = finite_array(self.label(position), value)
        if array.ndim > 1 or not array.size:
            raise ValueError(
                f"{self.label(position)}: expected a number or a list of them, received shape {array.shape}."
            )
        return array if array.ndim else float(array)


def constant_scope(params: Sequence[str], equations: tuple[str, ...], hint: str) -> Scope:
    """Of the params, and the named expressions that use nothing else."""
    return Scope(parameter_steps(params), named_expressions(equations), Builder(plain=True), hint)


@functools.lru_cache(maxsize=32)
def _program(
    params: tuple[str, ...], states: tuple[str, ...], equations: tuple[str, ...], texts: tuple[tuple[int, str], ...]
) -> Program:
    """From the values by position to those of these texts."""
    names = [*map(normal_form, params), *(f"{normal_form(x)}(0)" for x in states)]
    written = {names[i]: Text.of(f"In {_label(params, states, i)} =", text) for i, text in texts}
    steps: dict[str, Step] = {name: ("param", i) for i, name in enumerate(names)}
    named = named_expressions(equations)
    starts = _at_start(named, timed_scope(params, states, named))
    scope = Scope(steps | {_T0: ("t",)}, named | starts | written, Builder(plain=True), _HINT)
    return scope.builder.finish([scope.value(names[i]) for i, _ in texts])


def _at_start(named: Mapping[str, Text], timed: Scope) -> dict[str, Text]:
    """C(0) for each named expression C: its text, with the start in place of all that changes."""
    starts = {name: f"{name}(0)" for name in named}
    for name, step in timed.names.items():
        if isinstance(step, tuple) and step[0] != "param":
            starts[name] = _T0 if step[0] == "t" else f"{name}(0)"

    def moved(text: Text) -> Text:
        tokens = list[Token]()
        for token in timed.joined(text.tokens):
            tokens.append(token._replace(text=starts.get(token.text, token.text)))
            if [part.text for part in tokens[-3:]] == ["(", _T0, ")"] and tokens[-4:][0].text.endswith("(0)"):
                del tokens[-3:]  # it was x(t)
        return text._replace(tokens=tokens)

    return {starts[name]: moved(text) for name, text in named.items()}


def _label(params: Sequence[str], states: Sequence[str], position: int) -> str:
    is_param = position < len(params)
    return f"params[{params[position]!r}]" if is_param else f"initial[{states[position - len(params)]!r}]"
