"""The study that holds the cells of several others. It is the same in whatever order they come."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from filters._internal import BASELINES, CALIBRATIONS, INITS, METHODS, read_polynomial
from pipeline._cells.priors import PRIORS
from pipeline._messages.wording import listing
from pipeline._store.losses import changed_keys
from pipeline._study.grid import OPTIONS, Grid
from pipeline._study.limits import MAX_CELLS, MAX_PROBLEMS
from pipeline._study.problems import NamedProblem
from pipeline._study.resolved import ResolvedStudy

_Thing = TypeVar("_Thing")
_USUAL_ORDER = {
    "prior": tuple(PRIORS),
    "method": METHODS,
    "init": INITS,
    "calibration": CALIBRATIONS,
    "baselines": tuple(BASELINES),
}


def union(by_file: Mapping[str, ResolvedStudy]) -> ResolvedStudy:
    """Raises ValueError, with the names of two files, if their studies cannot be one."""
    distinct = {id(study): (name, study) for name, study in reversed([*by_file.items()])}
    studies = dict(sorted(distinct.values(), key=lambda pair: pair[0]))
    file, first = next(iter(studies.items()))
    if all(study == first for study in studies.values()):
        return first
    if other := _dissenter(studies, lambda study: study.grid.step_axis):
        raise ValueError(f"{file} is over {first.grid.step_axis}, and {other} is over {studies[other].grid.step_axis}.")
    if other := _dissenter(studies, lambda study: study.trajectory_points):
        raise ValueError(
            f"{file} has trajectory_points = {first.trajectory_points}, and {other} has "
            f"{studies[other].trajectory_points}. Run one of them again with the other's number."
        )
    joined = dataclasses.replace(
        first,
        title=listing(sorted({study.title for study in studies.values()})),
        problems=_problems(studies),
        grid=_grid({file: study.grid for file, study in studies.items()}),
        swept_params=_words(study.swept_params for study in studies.values()),
        varied_initial=_words(study.varied_initial for study in studies.values()),
        baselines=_words((study.baselines for study in studies.values()), _USUAL_ORDER["baselines"]),
    )
    for what, number, most in (("problems", len(joined.problems), MAX_PROBLEMS), ("cells", joined.n_cells, MAX_CELLS)):
        if number > most:
            raise ValueError(f"Together the files have {number:,} {what}; the limit is {most:,}.")
    return joined


def _words(lists: Iterable[Sequence[str]], usual: Sequence[str] = ()) -> tuple[str, ...]:
    """In the order of a list that has them all. Otherwise list by list, the `usual` first and then alphabetically."""

    def rank(word: str) -> tuple[int, list[Any], str]:
        pieces = [float(piece) if index % 2 else piece for index, piece in enumerate(re.split(r"(\d+\.?\d*)", word))]
        return usual.index(word) if word in usual else len(usual), pieces, word

    ordered = sorted({tuple(words) for words in lists}, key=lambda words: [rank(word) for word in words])
    every = tuple(dict.fromkeys(word for words in ordered for word in words))
    return next((words for words in ordered if len(words) == len(every)), every)


def _grid(grids: Mapping[str, Grid]) -> Grid:
    polynomials: dict[str, dict[str, str]] = {}
    for file, grid in grids.items():
        for name, text in grid.polynomials.items():
            polynomials.setdefault(name, {})[file] = text
    for name, texts in polynomials.items():
        if other := _dissenter(texts, lambda text: read_polynomial(text).identity):
            raise ValueError(f"The prior {name!r} has one polynomial in {next(iter(texts))} and another in {other}.")

    table: dict[str, Any] = {}
    every = list(grids.values())
    for axis, labels in every[0].labels.items():
        # A study without thetas has the label 0, which it did not ask for.
        having = [grid for grid in every if axis != "theta" or grid.has_theta.any() or grid.labels[axis] != (0,)]
        lists = [grid.labels[axis] for grid in having or every]
        joined = (
            _words(lists, _USUAL_ORDER.get(axis, ())) if isinstance(labels[0], str) else sorted(set().union(*lists))
        )
        is_fixed = axis in OPTIONS and len(joined) == 1 and not any(axis in grid.dims for grid in every)
        table[axis] = joined[0] if is_fixed else list(joined)
    if every[0].adaptive:  # Cells that ran out of fewer steps will be pending.
        table["max_steps"] = max(grid.max_steps or 0 for grid in every)
    return Grid.from_table(table, {name: min(texts.values()) for name, texts in sorted(polynomials.items())})


def _dissenter(by_file: Mapping[str, _Thing], fact: Callable[[_Thing], Any]) -> str | None:
    """A file that differs from the first."""
    first = fact(next(iter(by_file.values())))
    return next((file for file, thing in by_file.items() if fact(thing) != first), None)


def _problems(studies: Mapping[str, ResolvedStudy]) -> tuple[NamedProblem, ...]:
    versions: dict[str, dict[str, NamedProblem]] = {}
    for file, study in studies.items():
        for problem in study.problems:
            versions.setdefault(problem.name, {})[file] = problem
    return tuple(_problem(versions[name], studies) for name in _words(study.names for study in studies.values()))


def _problem(versions: Mapping[str, NamedProblem], studies: Mapping[str, ResolvedStudy]) -> NamedProblem:
    file, first = next(iter(versions.items()))
    if other := _dissenter(versions, lambda problem: problem.identity):
        raise ValueError(
            f"The problem {first.name!r} has one definition in {file} and another in {other} "
            f"({listing(changed_keys(first, versions[other]))}). Give one of them another name."
        )
    skip: dict[str, list[Any]] = {}
    for axis in sorted({axis for problem in versions.values() for axis in problem.skip}):
        skipped = {file: set(problem.skip.get(axis, ())) for file, problem in versions.items()}
        solved = [set(studies[file].grid.labels[axis]) - labels for file, labels in skipped.items()]
        if labels := set().union(*skipped.values()).difference(*solved):
            skip[axis] = sorted(labels)
    return dataclasses.replace(first, skip=skip, member_of=max(problem.member_of for problem in versions.values()))
