"""`Study`: what to compute, from a file or from Python."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from filters import Problem
from filters._internal import suggest
from pipeline._study import axes
from pipeline._study.problems import name_for, stem_of
from pipeline._study.resolve import resolve
from pipeline._study.resolved import ResolvedStudy
from pipeline._study.schema import TrajectoryPoints
from pipeline._study.text import read_toml

_BUILT_IN = {path.stem: path for path in sorted((Path(axes.__file__).parent / "builtin").glob("*.toml"))}


class Study:
    """A grid of problems, priors, thetas, orders, steps and options.

    The arguments are the keys of a study file. An axis takes a value, a list, an array or a range such as
    `{"from": -0.1, "to": -10, "num": 9, "scale": "log"}`. An option given as a list is one more axis.
    `problem` takes names, or a dict from names to `Problem`s or to tables like those of `problems`.
    `priors` takes a polynomial for each name. An axis that is left out is chosen, and `notes` says how.
    `vary` and `members` make a family of each problem whose table lacks them, and of each `Problem`.

    >>> Study(problem=["decay", "lorenz"], prior=["iwp", "ioup"], theta=[-1, -10], q=[2, 3], h=0.01)
    """

    _resolved: ResolvedStudy
    _name: str
    _notes: list[str]

    def __init__(
        self,
        *,
        problem: Any = None,
        prior: Any = None,
        theta: Any = None,
        q: Any = None,
        h: Any = None,
        method: str | Sequence[str] | None = None,
        init: str | Sequence[str] = "taylor",
        calibration: str | Sequence[str] | None = None,
        noise: Any = 0.0,
        smooth: bool | Sequence[bool] = False,
        problems: Mapping[str, Problem | Mapping[str, Any]] | None = None,
        title: str = "",
        trajectory_points: TrajectoryPoints = 200,
        rtol: Any = None,
        max_steps: int | None = None,
        priors: Mapping[str, str | Mapping[str, str]] | None = None,
        baselines: str | Sequence[str] = (),
        vary: float | Mapping[str, Any] | None = None,
        members: int | None = None,
    ) -> None:
        names, defined = _name_problems(problem)
        defined = {**(problems or {}), **defined}
        objects = {name: value for name, value in defined.items() if isinstance(value, Problem)}
        options = {
            "method": method,
            "init": init,
            "calibration": calibration,
            "noise": noise,
            "smooth": smooth,
        }
        tables = {
            "title": title,
            "grid": {
                "problem": names,
                "prior": prior,
                "theta": theta,
                "q": q,
                "h": h,
                "rtol": rtol,
                "max_steps": max_steps,
                **options,
            },
            "output": {"trajectory_points": trajectory_points, "baselines": baselines},
            "priors": {
                name: {"polynomial": own} if isinstance(own, str) else own for name, own in (priors or {}).items()
            },
            "problems": {name: table for name, table in defined.items() if name not in objects},
        }
        self._name = "study"
        self._resolved, self._notes = resolve(
            tables, folder=Path.cwd(), name=self._name, objects=objects, vary=vary, members=members
        )

    @classmethod
    def load(cls, source: str | os.PathLike[str]) -> Self:
        """Read a study file, a built-in study by its name, or the study inside a results file."""
        from pipeline._store.reading.results_file import ResultsFile, is_netcdf  # imports HDF5

        path = _locate(source)
        try:
            if not is_netcdf(path):
                return cls._from_toml(path)
        except OSError as error:
            raise ValueError(f"Cannot read {path}: {error.strerror}.") from error
        return cls._of(ResultsFile(path).study, path.stem)

    @classmethod
    def _from_toml(cls, path: Path) -> Self:
        try:
            tables, reading_notes = read_toml(path)
            resolved, notes = resolve(tables, folder=path.parent, name=path.stem, objects={})
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
        return cls._of(resolved, path.stem, [*reading_notes, *notes])

    @classmethod
    def _of_sbml(cls, path: Path, until: float) -> Self:
        """One model from time 0, with no grid."""
        name, problem = name_for(path), Problem.from_sbml(path, (0, until))
        resolved, notes = resolve({}, folder=path.parent, name=name, objects={name: problem})
        return cls._of(resolved, stem_of(path), notes)

    @classmethod
    def _of(cls, resolved: ResolvedStudy, name: str, notes: Sequence[str] = ()) -> Self:
        study = cls.__new__(cls)
        study._resolved, study._name, study._notes = resolved, name, list(notes)
        return study

    @property
    def title(self) -> str:
        return self._resolved.title

    @property
    def grid(self) -> dict[str, Any]:
        """The labels of each axis as a list, and the value of each fixed option."""
        return {"problem": list(self._resolved.names), **self._resolved.grid.to_table()}

    @property
    def trajectory_points(self) -> TrajectoryPoints:
        return self._resolved.trajectory_points

    @property
    def notes(self) -> list[str]:
        """What is allowed in this study but may not be meant."""
        return list(self._notes)

    def problem(self, name: str) -> Problem:
        """The problem with this label on the `problem` axis."""
        names = self._resolved.names
        if name not in names:
            raise LookupError(f"The study has no problem {name!r}.{suggest(name, names)}")
        return self._resolved.problems[names.index(name)].problem

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Study) and self._resolved == other._resolved

    def __repr__(self) -> str:
        lengths = (f"{axis}: {len(labels)}" for axis, labels in self.grid.items() if isinstance(labels, list))
        return f"<Study {self.title!r} ({', '.join(lengths)})>"


def _name_problems(problem: Any) -> tuple[Any, dict[str, Any]]:
    """The `problem` argument as names, and the definitions that came with it."""
    if problem is None:
        return None, {}
    if isinstance(problem, Mapping):
        return list(problem), dict(problem)
    names, defined = [], {}
    for place, entry in enumerate(axes.values("problem", problem), start=1):
        names.append(f"problem_{place}" if isinstance(entry, Problem) else entry)
        if isinstance(entry, Problem):
            defined[names[-1]] = entry
    return names, defined


def _locate(source: str | os.PathLike[str]) -> Path:
    path = Path(source).expanduser()
    if path.exists() and not path.is_dir():
        return path
    if (name := axes.folded(str(source))) in _BUILT_IN:
        return _BUILT_IN[name]
    nearby = [str(file) for file in path.parent.glob("*.toml")]
    hint = suggest(str(source), [*_BUILT_IN, *nearby]) or f" The built-in ones are {', '.join(_BUILT_IN)}."
    raise ValueError(f"There is no study file or built-in study {str(source)!r}.{hint}")
