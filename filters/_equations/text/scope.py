"""The names that text may use. Some stand for other text, which is read once, when it is first needed."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from filters._equations.programs.program import Builder, Step, Symbol
from filters._equations.text.expression import UNKNOWN, is_built_in, read_expression
from filters._equations.text.tokens import Token, normal_form, tokenise

TIME = "time()"  # for a model that has a `t` of its own
_MOST_SHOWN = 80  # characters of a text, in an error


class Text(NamedTuple):
    place: str  # how an error introduces it
    text: str
    tokens: list[Token]

    @classmethod
    def of(cls, place: str, text: str) -> "Text":
        with naming(place, text):
            return cls(place, text, tokenise(text))


class Scope:
    def __init__(
        self, steps: Mapping[str, Step], texts: Mapping[str, Text], builder: Builder, hint: str = UNKNOWN
    ) -> None:
        self.names: dict[str, Step | Symbol] = {name: step for name, step in steps.items() if name not in texts}
        self.texts, self.builder, self.hint = texts, builder, hint
        self.functions: dict[str, Callable[..., Symbol]] = {}  # besides those that all text has

    def read(self, text: Text) -> Symbol:
        tokens = self.joined(text.tokens)
        for token in tokens:
            if token.text in self.texts:
                self.value(token.text)
        return self._read(text, tokens)

    def value(self, name: str) -> Symbol:
        """Reads first what the name's text uses. There is no recursion, since a chain may be thousands long."""
        waiting = {} if name in self.names else {name: self._uses(name)}
        while waiting:
            last = next(reversed(waiting))
            needed = next((other for other in waiting[last] if other not in self.names), None)
            if needed is None:
                del waiting[last]
                self.names[last] = self._read(self.texts[last], self.joined(self.texts[last].tokens))
            elif needed in waiting:
                circle = [*list(waiting)[list(waiting).index(needed) :], needed]
                raise ValueError(f"{needed!r} is defined in a circle: {_shortened(' uses '.join(circle))}.")
            else:
                waiting[needed] = self._uses(needed)
        found = self.names[name]
        return found if isinstance(found, Symbol) else self.builder.symbol(*found)

    def _uses(self, name: str) -> Iterator[str]:
        """In pi = "pi", the second is the constant."""
        used = (token.text for token in self.joined(self.texts[name].tokens))
        return (other for other in used if other in self.texts and not (other == name and is_built_in(name)))

    def _read(self, text: Text, tokens: list[Token]) -> Symbol:
        with naming(text.place, text.text):
            return read_expression(tokens, self.names, self.builder, self.hint, self.functions, self.texts)

    def joined(self, tokens: list[Token]) -> list[Token]:
        """With one token for a name such as x(0) or time()."""
        joined = list[Token]()
        for token in tokens:
            joined.append(token)
            for length in (3, 4) if token.text == ")" else ():
                name = "".join(part.text for part in joined[-length:])
                if name in self.names or name in self.texts:
                    joined[-length:] = [Token("name", name)]
        return joined


def parameter_steps(params: Sequence[str]) -> dict[str, Step]:
    steps: dict[str, Step] = {}
    for position, name in enumerate(params):
        if not re.fullmatch(r"[^\W\d]\w*", normal_form(name)):
            raise ValueError(f"params: {name!r} is not a name. Use letters, digits and _, and no digit first.")
        if steps.setdefault(normal_form(name), ("param", position))[1] != position:
            raise ValueError(f"params: {name!r} is given twice, in two spellings.")
    return steps


def timed_scope(params: Sequence[str], states: Sequence[str], texts: Mapping[str, Text]) -> Scope:
    """Of time, the params, the state and named expressions."""
    steps = parameter_steps(params) | {normal_form(name): ("x", position) for position, name in enumerate(states)}
    return Scope({"t": ("t",), TIME: ("t",)} | steps, texts, Builder())


@contextmanager
def naming(place: str, text: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f'{place} "{_shortened(text)}": {error}') from None


def _shortened(text: str) -> str:
    return text if len(text) <= _MOST_SHOWN else text[: _MOST_SHOWN - 3] + "..."
