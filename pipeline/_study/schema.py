"""The tables and keys of a study file. Axes are checked in `grid`, and problems by `filters`."""

import reprlib
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from filters._internal import whole_number
from pipeline._study import axes

TrajectoryPoints = int | Literal["all"]


class _Table(BaseModel):
    """A table whose keys may come in any letter case."""

    model_config = ConfigDict(frozen=True, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _spell_keys(cls, table: Any) -> dict[str, Any]:
        if not isinstance(table, Mapping):
            raise ValueError(f"expected a table, received {reprlib.repr(table)}.")
        for key in table:
            if axes.folded(str(key)) == "atol":
                raise ValueError("a study has no 'atol', since it sweeps rtol. Give atol_ratio under [problems.NAME].")
            if home := cls._proper_home(axes.folded(str(key))):
                raise ValueError(f"the key {key!r} belongs {home}.")
        return axes.known_keys(table, tuple(cls.model_fields))

    @classmethod
    def _proper_home(cls, key: str) -> str | None:
        """Where a key should stand, if it is a real one in the wrong table."""
        if key in cls.model_fields:
            return None
        return next((home for table, home in _HOMES.items() if key in table.model_fields), None)

    def given(self) -> dict[str, Any]:
        return {key: value for key, value in self if value is not None}


class GridTable(_Table):
    problem: Any = None
    prior: Any = None
    theta: Any = None
    q: Any = None
    h: Any = None
    rtol: Any = None
    max_steps: Any = None
    method: Any = None
    init: Any = None
    calibration: Any = None
    noise: Any = None
    smooth: Any = None


def _trajectory_points(written: Any) -> TrajectoryPoints:
    if isinstance(written, str) and axes.folded(written) == "all":
        return "all"
    try:
        points = axes.number("points", written)
        return whole_number("points", points, 2) if points else 0
    except ValueError:
        expected = 'a whole number from 2 up (both ends are kept), 0 or "all"'
        raise ValueError(f"expected {expected}, received {reprlib.repr(written)}.") from None


class OutputTable(_Table):
    trajectory_points: Annotated[TrajectoryPoints, BeforeValidator(_trajectory_points)] = 200
    baselines: Any = None


class PriorTable(_Table):
    polynomial: str


class ProblemTable(_Table):
    equations: str | list[str] | None = None
    sbml: str | None = None
    base: str | None = None
    python: str | None = None
    initial: dict[str, Any] | None = None
    params: dict[str, Any] = {}
    t_span: Any = None
    events: Any = None
    x0_std: Any = None
    linear_part: Any = None
    solution: Any = None
    atol_ratio: Any = None
    skip: dict[str, Any] | None = None
    vary: Any = None
    members: Any = None

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        given = self.given()
        sources = [key for key in ("equations", "sbml", "base", "python") if key in given]
        if len(sources) != 1:
            found = " and ".join(map(repr, sources)) or "none"
            raise ValueError(f"expected one of 'equations', 'sbml', 'base' and 'python', found {found}.")
        if sources[0] in ("equations", "sbml") and "t_span" not in given:
            raise ValueError("the key 't_span' is missing. Give the start and the end, as in [0, 10].")
        return self


class StudyFile(_Table):
    title: str = ""
    grid: GridTable = GridTable.model_construct()
    output: OutputTable = OutputTable.model_construct()
    problems: dict[str, ProblemTable] = {}
    priors: dict[str, PriorTable] = {}


_HOMES: dict[type[_Table], str] = {
    GridTable: "under [grid]",
    OutputTable: "under [output]",
    ProblemTable: "under [problems.NAME]",
    PriorTable: "under [priors.NAME]",
    StudyFile: "at the top of the file, before any table",
}


def check_tables(tables: Mapping[str, Any]) -> StudyFile:
    """Check the layout of a study, and say in plain words what is wrong with it."""
    try:
        return StudyFile.model_validate(tables)
    except ValidationError as invalid:
        error = invalid.errors()[0]
    place = [str(part) for part in error["loc"]]
    if error["type"] == "missing":
        complaint = f"the key {place.pop()!r} is missing." if len(place) > 1 else f"[{place.pop()}] is missing."
    elif error["type"] == "value_error":
        complaint = str(error["ctx"]["error"])
    else:
        complaint = f"{error['msg'].replace('Input should be', 'expected')}, received "
        complaint += f"{reprlib.repr(error['input'])}."
    # Past table, problem and key, pydantic names the members of a union.
    raise ValueError(f"{'.'.join(place[:3])}: {complaint}" if place else complaint)
