"""Turns the `problem` axis and the `[problems]` tables into named problems."""

import itertools
import json
import math
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from filters import Problem
from filters import problems as catalogue
from filters._internal import Steps, Tolerance, from_definition, operations_in, read_number, suggest, to_definition
from pipeline._messages.wording import label
from pipeline._study import axes
from pipeline._study.grid import SOLVER_AXES, Grid
from pipeline._study.schema import ProblemTable
from pipeline._study.user_code import UserCode
from pipeline._study.varying import FAMILY_KEYS, count_members, describe_share, draw

_MAX_NAME_BYTES = 255
_NOT_THE_PROBLEMS = ("sbml", "base", "python", "params", "atol_ratio", "skip")


@dataclass(frozen=True)
class NamedProblem:
    """A label on the `problem` axis. It is plain data, so that a results file can be read without solving."""

    name: str
    definition: Mapping[str, Any]
    components: tuple[str, ...]
    t_span: tuple[float, float]
    params: Mapping[str, float]
    original: Problem | None = field(default=None, compare=False)
    atol_ratio: tuple[float | None, ...] | None = None  # atol / rtol of each component; None for the default
    skip: Mapping[str, list[Any]] = field(default_factory=dict)  # labels whose cells are not solved for it
    operations: int = field(default=0, compare=False)  # the work in f; 0 if it is not known
    member_of: str = ""  # the problem as written, if this is a variation of it
    varied: Mapping[str, Mapping[str, float]] = field(default_factory=dict, compare=False)  # its params and initial
    vary_note: str = field(default="", compare=False)  # on a problem as written: what a share changes in its members

    @classmethod
    def of(cls, name: str, problem: Problem, swept: Mapping[str, float]) -> "NamedProblem":
        # The round trip makes a definition compare equal to one that was read from a file.
        definition = json.loads(json.dumps(to_definition(problem)))
        params = {**problem.params, **swept}
        return cls(
            name, definition, problem.components, problem.t_span, params, problem, operations=operations_in(problem)
        )

    @cached_property
    def problem(self) -> Problem:
        """Raises ValueError if this came from a results file and its vector field could not be traced."""
        with blaming(self.name):
            return self.original or from_definition(dict(self.definition))

    @property
    def atol_ratios(self) -> np.ndarray:
        """With NaN for the default."""
        return np.array(self.atol_ratio or [None] * len(self.components), dtype=float)

    def steps(self, grid: Grid, step: int) -> Steps:
        """What the label with this index on the step axis means for this problem."""
        label = grid.steps[step]
        return Tolerance(label, self.atol_ratios * label, grid.max_steps) if grid.max_steps else label

    def skipped(self, grid: Grid) -> np.ndarray:
        """Over solvers."""
        skipped = np.zeros(grid.lengths(SOLVER_AXES), dtype=bool)
        for axis, labels in self.skip.items():
            np.moveaxis(skipped, SOLVER_AXES.index(axis), 0)[[label in labels for label in grid.labels[axis]]] = True
        return skipped.ravel()

    @cached_property
    def identity(self) -> str:
        """Equal for problems whose cells are the same, whatever their names."""
        return json.dumps([self.definition, self.atol_ratio], sort_keys=True)

    @property
    def estimated(self) -> bool:
        return bool(self.definition.get("estimated"))

    @property
    def needs_code(self) -> bool:
        """Whether its vector field or its closed form is a Python function that the definition cannot hold."""
        solution = self.definition.get("solution")
        return self.estimated or (isinstance(solution, dict) and "fingerprint" in solution)


@dataclass(frozen=True)
class Entry:
    """One entry of the `problem` axis: a problem for each combination of its swept parameters, and their members."""

    name: str
    source: ProblemTable | Problem
    vary: Any = None
    members: Any = None

    @cached_property
    def swept(self) -> dict[str, tuple[float, ...]]:
        with blaming(self.name):
            params = self.source.params if isinstance(self.source, ProblemTable) else {}
            return {key: axes.numbers(key, values) for key, values in params.items() if axes.is_many(values)}

    @cached_property
    def n_members(self) -> int:
        with blaming(self.name):
            return count_members(self.vary, self.members)

    @property
    def size(self) -> int:
        return math.prod(map(len, self.swept.values())) * self.n_members

    def problems(self, code: UserCode) -> Iterator[NamedProblem]:
        """Each one as written, and after it the other members of its family."""
        problem = None
        for values in itertools.product(*self.swept.values()):
            chosen = dict(zip(self.swept, values, strict=True))
            suffix = ",".join(f"{key}={label(value)}" for key, value in chosen.items())
            name = _storable(f"{self.name}[{suffix}]" if chosen else self.name)
            with blaming(name):
                if isinstance(self.source, Problem):
                    problem = self.source
                elif problem is None or self.source.base:  # A catalogue parameter may change the size.
                    problem = _build(self.source, {**self.source.params, **chosen}, code)
                else:
                    problem = problem.replace(params=chosen)
                written = NamedProblem.of(name, problem, chosen)
                drawn = draw(problem, self.vary, self.n_members, chosen) if self.n_members > 1 else []
                if drawn:
                    written = replace(written, vary_note=describe_share(problem, self.vary, chosen))
            yield written
            for number, changes in enumerate(drawn, start=1):
                with blaming(own := _storable(f"{name}[{number}]")):
                    varied = problem.replace(params=changes["params"], initial=changes["initial"])
                    member = NamedProblem.of(own, varied, chosen)
                yield replace(member, member_of=name, varied=changes)


def find_entries(wanted: Any, defined: Mapping[str, ProblemTable | Problem], family: Mapping[str, Any]) -> list[Entry]:
    """What each entry of the `problem` axis refers to. A study's own problems come before the catalogue's.

    `family` has the `vary` and `members` of those that lack their own.
    """
    if wanted is None and not defined:
        raise ValueError(
            "grid: the key 'problem' is missing, and there is no [problems.NAME] table. `odesweep problems` lists the "
            "built-in ones."
        )
    found: dict[str, Entry] = {}
    for word in axes.values("problem", list(defined) if wanted is None else wanted):
        if not isinstance(word, str | int):
            raise ValueError(f"problem: expected a name, received a {type(word).__name__}.")
        name = _spelled(str(word), [*defined, *catalogue.names()])
        source = defined[name] if name in defined else ProblemTable(base=name)
        keys = {**family, **(source.given() if isinstance(source, ProblemTable) else {})}
        found[name] = Entry(name, source, keys.get("vary"), keys.get("members"))
    return list(found.values())


def _spelled(word: str, known: list[str]) -> str:
    """The first of `known` that is `word`, or else is `word` but for letter case and accents."""
    if word in known:
        return word
    for name in known:
        if axes.folded(word) == axes.folded(name):
            return name
    hint = suggest(word, known) or " `odesweep problems` lists the built-in ones."
    raise ValueError(f"unknown problem {word!r}.{hint}")


def _build(table: ProblemTable, params: dict[str, Any], code: UserCode) -> Problem:
    changes = {key: value for key, value in table.given().items() if key not in (*_NOT_THE_PROBLEMS, *FAMILY_KEYS)}
    if isinstance(table.t_span, list):  # An end may be text, such as "2*pi".
        # Not the swept ones: their later values replace the params of one problem, whose span would stay.
        numbers = {name: value for name, value in (table.params or {}).items() if isinstance(value, float | int)}
        changes["t_span"] = [read_number("t_span", end, numbers) for end in table.t_span]
    if table.equations is not None:
        return Problem.from_equations(**{"initial": {}, **changes}, params=params)
    if table.sbml is not None:
        problem = Problem.from_sbml(code.path(table.sbml), changes.pop("t_span"), params, changes.pop("initial", None))
        if "events" in changes:  # they add to the file's, none of which may be dropped
            added = changes["events"] if isinstance(changes["events"], list | tuple) else [changes["events"]]
            changes["events"] = [*to_definition(problem).get("events", ()), *added]
    elif table.base is not None:
        problem = catalogue.get(_spelled(table.base, list(catalogue.names())), **params)
    else:
        problem = code.problem(str(table.python))
        changes |= {"params": params} if params else {}
    return problem.replace(**changes) if changes else problem


def stem_of(path: Path) -> str:
    """Both model.xml and model.xml.gz are "model"."""
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def name_for(path: Path) -> str:
    """Of the problem in this file."""
    try:
        return _storable(stem_of(path))
    except ValueError:
        return "model"


def _storable(name: str) -> str:
    """The name as netCDF will hold it, for the group of its trajectories."""
    name = unicodedata.normalize("NFC", name)
    rules = {
        "it must start with a letter, a digit or _": name[:1].isalnum() or name[:1] == "_",
        "it cannot hold a /": "/" not in name,
        "it cannot hold control characters": name.isprintable(),
        "it cannot end in a space": not name.endswith(" "),
        f"the limit is {_MAX_NAME_BYTES} bytes": len(name.encode(errors="replace")) <= _MAX_NAME_BYTES,
    }
    for rule, kept in rules.items():
        if not kept:
            raise ValueError(f"netCDF cannot hold the problem name {name[:300]!r}: {rule}.")
    return name


@contextmanager
def blaming(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"problem {name!r}: {error}") from error
