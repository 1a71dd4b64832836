"""Reads the arguments of a `Problem`, in each of the forms that they may take."""

import functools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from filters._equations.programs.program import Program
from filters._equations.text.system import plain_name, read_number, read_solution, state_names
from filters._functions.black_box import BlackBoxField
from filters._functions.intake import solution_from_callable
from filters._input.checks import finite_array, finite_number, in_full
from filters._input.limits import MAX_COMPONENTS
from filters._input.spelling import suggest


def checked_span(t_span: Any) -> tuple[float, float]:
    span = finite_array("t_span", t_span)
    if span.shape != (2,):
        raise ValueError(f"t_span: expected two numbers, a start and an end, received {t_span!r}.")
    start, end = span.tolist()
    if not 0 < end - start < math.inf:
        raise ValueError(f"t_span: the span must run forward, but it goes from {in_full(start)} to {in_full(end)}.")
    return start, end


def start_array(x0: Any, order: int) -> np.ndarray:
    """(order, d)."""
    start = finite_array("x0", x0)
    if order == 1 and start.ndim < 2:
        start = start.reshape(1, -1)
    if start.ndim not in (1, 2) or len(start) != order or not start.size:
        expected = "one value for each component" if order == 1 else f"{order} rows, for x and its derivatives"
        raise ValueError(f"x0: expected {expected}, received shape {np.shape(x0)}.")
    if start.size // order > MAX_COMPONENTS:
        raise ValueError(f"x0 has {start.size // order:,} components; the limit is {MAX_COMPONENTS:,}.")
    return start.reshape(order, -1)


def component_names(names: Sequence[str] | None, d: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"x{i}" for i in range(d))
    plain = all(isinstance(name, str) and name and "'" not in name for name in names)
    if isinstance(names, str) or not plain or not len(names) == len(set(names)) == d:
        raise ValueError(f"components: expected a list of {d} different names without primes, received {names!r}.")
    return tuple(names)


def sorted_params(params: Any) -> dict[str, Any]:
    """By name, so that the order in which they were written changes nothing."""
    return dict(sorted(checked_table("params", {} if params is None else params).items()))


@functools.lru_cache(maxsize=32)
def differentiated_names(equations: tuple[str, ...]) -> frozenset[str]:
    """The components, known before the right sides are read."""
    left_sides = (plain_name(text.partition("=")[0]) for text in equations)
    return frozenset(left.rstrip("'") for left in left_sides if left.endswith("'"))


def given_once(from_params: Mapping[str, Any], initial: Mapping[str, Any]) -> dict[str, Any]:
    """The values of both tables, whose keys are spelled alike."""
    if twice := [name for name in from_params if name in initial]:
        raise ValueError(f"{twice[0]!r} is given under both params and initial. Give it under one of them.")
    return {**from_params, **initial}


def by_known_name(kind: str, values: Mapping[str, Any], known: Collection[str]) -> dict[str, Any]:
    """`values`, with each key spelled as it is in `known`."""
    if all(key in known for key in values):
        return dict(values)
    spelled = {plain_name(name): name for name in known} | {name: name for name in known}
    result = {}
    for key, value in values.items():
        name = spelled.get(key) or spelled.get(plain_name(key))
        if name is None:
            listed = f" There are: {', '.join(list(known)[:12])}." if known else " This problem has none."
            raise ValueError(f"Unknown {kind} {key!r}.{suggest(key, known) or listed}")
        if name in result:
            raise ValueError(f"The {kind} {name!r} is given twice, in two spellings.")
        result[name] = value
    return result


def by_state_name(argument: str, values: Any, components: Sequence[str], order: int) -> dict[str, Any]:
    return by_known_name(
        f"{argument} value", checked_table(argument, values), dict.fromkeys(state_names(components, order))
    )


def ordered_initial(initial: Any, components: Sequence[str], order: int) -> dict[str, Any]:
    given, names = by_state_name("initial", initial, components, order), state_names(components, order)
    if missing := [name for name in names if name not in given]:
        raise ValueError(f"The initial value of {', '.join(missing[:12])} is missing.")
    return {name: given[name] for name in names}


def initial_stds(x0_std: Any, components: Sequence[str], order: int, params: Mapping[str, float]) -> np.ndarray:
    """A number holds for every initial value; a table names those that are uncertain."""
    names = state_names(components, order)
    if isinstance(x0_std, Mapping):
        given = by_state_name("x0_std", x0_std, components, order)
        x0_std = [read_number(f"x0_std[{name!r}]", given.get(name, 0), params) for name in names]
    stds = finite_array("x0_std", 0 if x0_std is None else x0_std)
    if stds.size not in (1, len(names)) or (stds < 0).any():
        raise ValueError(f"x0_std: expected one number or {len(names)}, none negative, received {x0_std!r}.")
    return np.broadcast_to(stds.ravel(), len(names))


def linear_matrix(matrix: Any, d: int, params: Mapping[str, float]) -> np.ndarray | None:
    if matrix is None:
        return None
    entries = np.array(matrix, dtype=object)
    if entries.shape != (d, d) and not entries.size == d == 1:
        raise ValueError(f"linear_part: expected a {d} × {d} matrix, received shape {entries.shape}.")
    numbers = [read_number("linear_part", entry, params) for entry in entries.flat]
    return finite_array("linear_part", numbers).reshape(d, d)


def solution_source(solution: Any, components: Sequence[str], t_span: tuple[float, float]) -> Any:
    """A text for each component, or the function taken in; None if there is no closed form."""
    if solution is None or isinstance(solution, Program | BlackBoxField):
        return solution
    if callable(solution):
        return solution_from_callable(solution, len(components), t_span)
    if isinstance(solution, Mapping):
        given = by_state_name("solution", solution, components, 1)
        solution = [given[name] for name in components if name in given]
    texts = solution if isinstance(solution, list | tuple) else [solution]
    if len(texts) != len(components):
        raise ValueError(f"solution: expected one for each of {len(components)} components, received {len(texts)}.")
    return tuple(
        _right_side(text, name) if isinstance(text, str) else repr(finite_number("solution", text))
        for text, name in zip(texts, components, strict=True)
    )


def solution_program(
    source: Any, params: Mapping[str, float], equations: tuple[str, ...]
) -> Program | BlackBoxField | None:
    return read_solution(source, tuple(params), equations) if isinstance(source, tuple) else source


def check_solution_start(values: np.ndarray, start: np.ndarray, components: Sequence[str]) -> None:
    size = np.abs(start).max() or 1
    for name, given, expected in zip(components, values, start, strict=True):
        if not abs(given - expected) <= 1e-9 * size:
            raise ValueError(f"solution: it starts at {name} = {given:.12g}, but the initial value is {expected:.12g}.")


def _right_side(text: str, component: str) -> str:
    """Drop the "x(t) =" of "x(t) = exp(-t)"."""
    left, equals, right = text.partition("=")
    return right.strip() if equals and plain_name(left) == component else text


def checked_table(argument: str, values: Any) -> Mapping[str, Any]:
    if not isinstance(values, Mapping) or not all(isinstance(key, str) for key in values):
        raise ValueError(f'{argument}: expected names with values, such as {{"x": 1.0}}, received {values!r}.')
    return values
