"""From the tables of a study to a resolved one, with every refusal made before any work starts."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from filters import Problem
from filters._internal import Options, check_size, count_steps
from pipeline._cells.priors import PRIORS
from pipeline._messages.wording import listing
from pipeline._study.grid import Grid
from pipeline._study.limits import MAX_CELLS, MAX_PROBLEMS, MAX_STORED_VALUES
from pipeline._study.problems import Family, NamedProblem, find_families
from pipeline._study.resolved import ResolvedStudy
from pipeline._study.schema import check_tables
from pipeline._study.user_code import UserCode


def resolve(
    tables: Mapping[str, Any], *, folder: Path, name: str, objects: Mapping[str, Problem]
) -> tuple[ResolvedStudy, list[str]]:
    """The study, and notes for its author. `objects` are further problems, made in Python."""
    file = check_tables(tables)
    grid = Grid.from_table(file.grid.given())
    families = find_families(file.grid.problem, {**file.problems, **objects})
    _check_count(families, grid)

    code = UserCode(folder)
    problems = []
    for family in families:
        for member in family.members(code):
            _check_largest_solves(member, grid)
            problems.append(member)
    swept_params = dict.fromkeys(key for family in families for key in family.swept)
    study = ResolvedStudy(file.title or name, tuple(problems), grid, file.output.trajectory_points, tuple(swept_params))
    _check_storable(study)

    notes = []
    if grid.has_theta.any() and grid.thetas.min() > 0:
        notes.append(
            "Every theta is positive. Here a negative theta reverts to the mean (ProbNum's driftspeed is "
            "-theta); with a positive one the IOUP grows, and the Matérn does not apply."
        )
    used = {family.name for family in families}
    if unused := [name for name in (*file.problems, *objects) if name not in used]:
        notes.append(f"Defined but not listed under `problem`, so not solved: {listing(unused)}.")
    return study, notes


def _check_count(families: list[Family], grid: Grid) -> None:
    n_problems = sum(family.size for family in families)
    if n_problems > MAX_PROBLEMS:
        raise ValueError(f"the study has {n_problems:,} problems; the limit is {MAX_PROBLEMS:,}.")
    n_cells = n_problems * math.prod(grid.shape)
    if n_cells > MAX_CELLS:
        lengths = {"problem": n_problems, **dict(zip(grid.dims, grid.lengths(grid.dims), strict=True))}
        factors = " × ".join(f"{length:,} {axis}" for axis, length in lengths.items())
        raise ValueError(f"the study has {n_cells:,} cells ({factors}); the limit is {MAX_CELLS:,}.")


def _check_largest_solves(member: NamedProblem, grid: Grid) -> None:
    labels = grid.labels
    q, h = max(labels["q"]), min(labels["h"])
    couplings = {PRIORS[prior].coupled for prior in labels["prior"]}
    try:
        count_steps(member.t_span, h)
        for method, smooth, coupled in itertools.product(labels["method"], labels["smooth"], couplings):
            check_size(member.problem, q, h, Options(method=method, smooth=smooth), coupled=coupled)
    except ValueError as error:
        raise ValueError(f"problem {member.name!r}: {error}") from error


def _check_storable(study: ResolvedStudy) -> None:
    name, times = Counter(study.names).most_common(1)[0]
    if times > 1:
        raise ValueError(f"two problems are named {name!r}.")
    largest = study.n_values.max(axis=1)
    if largest.max() > MAX_STORED_VALUES:
        raise ValueError(
            f"problem {study.names[largest.argmax()]!r}: one cell would store {largest.max():,} values "
            f"(points × components); the limit is {MAX_STORED_VALUES:,}. Lower trajectory_points: the "
            "errors are taken over every step whatever is stored."
        )
