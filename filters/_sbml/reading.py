"""From an SBML file to the arguments of `Problem.from_equations`."""

import os
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from filters._sbml.document import open_document
from filters._sbml.events import our_events, read_events
from filters._sbml.formulas import NAME, Formula, number
from filters._sbml.model import Model, blaming, has_math

_NUMBER = re.compile(r"-?[0-9.]+(e[-+]?[0-9]+)?")


class Translation(NamedTuple):
    equations: list[str]
    initial: dict[str, float | str]
    params: dict[str, float | str]
    events: list[dict[str, Any]]
    stoichiometries: frozenset[str]  # and the values that those are computed from


def read_sbml(path: str | os.PathLike[str], t_span: tuple[float, float], given: Collection[str]) -> Translation:
    """The file's initial values hold at t0. The `given` names get 0, for the caller to replace with its own values."""
    document = open_document(Path(path))
    model = Model(document, given)
    events = read_events(model)
    if any(map(has_math, model.sbml.getListOfConstraints())):
        warnings.warn(f"{Path(path).name!r} has constraints. They change no value, and are not checked.", stacklevel=3)

    changing = model.drifting | model.following(name for event in events for name in event.values)
    free = {name for name, s in model.species.items() if not s.getConstant() and not s.getBoundaryCondition()}
    components = [
        name
        for name in model.quantities
        if name not in model.named and (name in changing or (name in free and name in model.starts))
    ]
    is_static = changing.isdisjoint(components)
    slopes = _without_differential_equations(model) if is_static else {name: model.slope(name) for name in components}
    model.define_rates()
    for name in slopes.keys() & model.named.keys():
        model.starts[name] = model.named.pop(name)
    ours = our_events(model, events, set(slopes), t_span)

    values = [value for event in events for value in (event.trigger, *event.values.values())]
    formulas = [*map(Formula, slopes), *slopes.values(), *model.named.values(), *model.starts.values(), *values]
    formulas += [Formula(text) for event in ours for text in event["set"].values()]
    _check_values(model, formulas)
    changing |= model.following([*slopes, *model.rates.values(), model.writer.time.text])

    def at_start(name: re.Match[str]) -> str:
        if name[0] == model.writer.time.text:
            return f"({number(t_span[0]).text})"
        return f"{name[0]}(0)" if name[0] in changing else name[0]

    starts = {
        name: float(text) if _NUMBER.fullmatch(text) else NAME.sub(at_start, text)
        for name, (text, *_) in model.starts.items()
    }
    equations = [f"{name}' = {slope.text}" for name, slope in slopes.items()]
    equations += [f"{name} = {formula.text}" for name, formula in model.named.items()]
    initial = {name: starts.pop(name) for name in slopes}
    return Translation(equations, initial, starts, ours, frozenset(model.behind_stoichiometries()))


@contextmanager
def blaming_file(path: Any) -> Iterator[None]:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path: expected the name of an SBML file, received a {type(path).__name__}.")
    if str(path).lstrip().startswith("<"):
        raise ValueError("path: expected the name of an SBML file, received XML. Save it to a file first.")
    with blaming(f"{os.fspath(path)!r}:"):
        try:
            yield
        except RecursionError:
            raise ValueError("its functions call one another too deeply, or in a circle.") from None


def _without_differential_equations(model: Model) -> dict[str, Formula]:
    """Then every quantity is a component, and an assignment rule gives its derivative."""
    slopes = {
        name: model.derivative(name) if name in model.named else model.slope(name)
        for name in model.quantities
        if name in model.named or name in model.starts
    }
    if not slopes:
        raise ValueError("the model has no quantity with a value, so there is nothing to solve.")
    return slopes


def _check_values(model: Model, formulas: list[Formula]) -> None:
    for name in (name for formula in formulas for name in NAME.findall(formula.text)):
        if name in model.writer.taken and name not in model.starts and name not in model.named:
            if name in model.ids and name not in model.quantities:
                raise ValueError(f"the reaction {name!r} has no kinetic law, so its rate has no value.")
            kind = model.quantities[name].getElementName() if name in model.quantities else "local parameter"
            raise ValueError(
                f"the {kind} {name!r} has no value, or none that is finite. Give it one in the file, or under "
                f"{'initial' if kind == 'species' else 'params'}."
            )
