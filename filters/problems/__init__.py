"""The catalogue of test problems.

>>> problems.get("van_der_pol", mu=5.0)
"""

import inspect

from filters._input.spelling import suggest
from filters._problem.arguments import by_known_name
from filters._problem.problem import Problem
from filters.problems import _classic, _detest, _hard, _stiff
from filters.problems._entry import Entry

__all__ = ["describe", "get", "names"]

_CATALOGUE = _classic.ENTRIES | _stiff.ENTRIES | _detest.ENTRIES | _hard.ENTRIES


def names() -> tuple[str, ...]:
    """The name of every problem."""
    return tuple(_CATALOGUE)


def describe(name: str) -> str:
    """One line about a problem."""
    return _entry(name).description


def get(name: str, /, **params: float) -> Problem:
    """A problem by its name, in any letter case, with any of its parameters changed."""
    build = _entry(name).build
    # A parameter of `build` shapes the equations. All others are values that the compiled field reads.
    shaping = inspect.signature(build).parameters
    problem = build(**{key: params[key] for key in shaping if key in params})
    known = by_known_name("parameter", params, [*problem.params, *problem._constants, *shaping])
    values = {key: value for key, value in known.items() if key not in shaping}
    return problem.replace(params=values) if values else problem


def _entry(name: str) -> Entry:
    key = str(name).strip().casefold()
    if key not in _CATALOGUE:
        raise ValueError(f"Unknown problem {name!r}.{suggest(key, _CATALOGUE)} `odesweep problems` lists them.")
    return _CATALOGUE[key]
