"""From the tables of a study to a resolved one, with every refusal made before any work starts."""

import dataclasses
import itertools
import json
import math
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from filters import Problem
from filters._internal import BASELINES, Options, check_size, check_switches, per_component, read_polynomial
from pipeline._cells.priors import PRIORS
from pipeline._messages.wording import listing, said_once
from pipeline._study import axes
from pipeline._study.choosing import Chooser, as_typed
from pipeline._study.grid import Grid
from pipeline._study.limits import MAX_CELLS, MAX_PROBLEMS, MAX_STORED_VALUES
from pipeline._study.problems import Entry, NamedProblem, blaming, find_entries
from pipeline._study.resolved import ResolvedStudy
from pipeline._study.schema import PriorTable, ProblemTable, check_tables
from pipeline._study.user_code import UserCode

_SKIPPABLE = ("prior", "q", "method")


def resolve(
    tables: Mapping[str, Any], *, folder: Path, name: str, objects: Mapping[str, Problem], **family: Any
) -> tuple[ResolvedStudy, list[str]]:
    """The study, and notes for its author. `objects` are further problems, made in Python.

    `family` has the `vary` and `members` of problems that lack their own.
    """
    file = check_tables(tables)
    polynomials = _own_priors(file.priors)
    entries = find_entries(file.grid.problem, {**file.problems, **objects}, family)
    given = file.grid.given()
    # What is given is checked first, since building thousands of problems takes a while.
    _check_count(
        entries, Grid.from_table({"prior": "iwp", "q": 1, "h" if "h" in given else "rtol": 1, **given}, polynomials)
    )

    code = UserCode(folder)
    members = [(entry, member) for entry in entries for member in entry.problems(code)]
    for _, member in members:
        with blaming(member.name):
            if "h" not in given:
                check_switches(member.problem)
            elif "events" in member.definition:
                raise ValueError("equal steps would not end at its events. Give rtol in place of h, under [grid].")
    # From these alone, so that more members change no axis, and extend a file.
    written = {member.name: member for _, member in members if not member.member_of}
    chooser = Chooser(list(written.values()))
    chosen = chooser.choose(given, list(polynomials))
    grid = Grid.from_table(given | chosen, polynomials)
    if "theta" not in given and grid.has_theta.any():
        chosen["theta"] = chooser.thetas()
        grid = Grid.from_table(given | chosen, polynomials)
    _check_count(entries, grid)
    each = chooser.methods() if "method" in chosen else [grid.labels["method"]] * len(written)
    suited = dict(zip(written, each, strict=True))
    problems = [_in_grid(entry, member, grid, suited[member.member_of or member.name]) for entry, member in members]

    params = dict.fromkeys(key for entry, member in members for key in (*entry.swept, *member.varied.get("params", ())))
    initial = dict.fromkeys(key for _, member in members for key in member.varied.get("initial", ()))
    baselines = _baselines(file.output.baselines, grid)
    study = ResolvedStudy(
        file.title or name,
        tuple(problems),
        grid,
        file.output.trajectory_points,
        tuple(params),
        baselines,
        tuple(initial),
    )
    _check_storable(study)

    notes = [f"The study leaves some of [grid] out. Chosen for it:\n{as_typed(chosen)}"] if chosen else []
    for problem, methods in suited.items():
        if unsuited := [method for method in grid.labels["method"] if method not in methods]:
            notes.append(f"Chosen for {problem}: skip = {{ method = {json.dumps(unsuited)} }}")
    notes += said_once({name: member.vary_note for name, member in written.items()})
    if unused := [name for name in polynomials if name not in grid.polynomials]:
        notes.append(f"Defined but not listed under `prior`, so not solved: {listing(unused)}.")
    if {"ioup", "matern"} & set(grid.labels["prior"]) and grid.thetas.min() > 0:
        notes.append(
            "Every theta is positive. Here a negative theta reverts to the mean (ProbNum's driftspeed is "
            "-theta); with a positive one the IOUP grows, and the Matérn does not apply."
        )
    used = {entry.name for entry in entries}
    if unused := [name for name in (*file.problems, *objects) if name not in used]:
        notes.append(f"Defined but not listed under `problem`, so not solved: {listing(unused)}.")
    return study, notes


def _own_priors(tables: Mapping[str, PriorTable]) -> dict[str, str]:
    polynomials: dict[str, str] = {}
    built_in = {axes.folded(word).replace("_", " ") for name, kind in PRIORS.items() for word in (name, kind.label)}
    for written, table in tables.items():
        name = unicodedata.normalize("NFC", written)
        try:
            if axes.folded(name).replace("-", " ").replace("_", " ") in built_in:
                raise ValueError("a built-in prior has that name. Give yours another.")
            if not name.strip() or not name.isprintable() or name in (*polynomials, "tie", "none"):
                raise ValueError("a name must be printable, must be given once, and cannot be 'tie' or 'none'.")
            read_polynomial(table.polynomial)
        except ValueError as error:
            raise ValueError(f"prior {name!r}: {error}") from error
        polynomials[name] = table.polynomial
    return polynomials


def _baselines(written: Any, grid: Grid) -> tuple[str, ...]:
    if written is None or (axes.is_many(written) and not len(written)):
        return ()
    if not grid.adaptive:
        raise ValueError("baselines are SciPy's solvers at the study's tolerances, so they need rtol in place of h.")
    spelled = {name.lower(): name for name in BASELINES}
    return tuple(spelled[name] for name in axes.names("baseline", written, tuple(spelled)))


def _in_grid(entry: Entry, member: NamedProblem, grid: Grid, methods: Sequence[str]) -> NamedProblem:
    """The problem with what its table says of the solves, once those are known to be within the limits."""
    table = entry.source.given() if isinstance(entry.source, ProblemTable) else {}
    with blaming(member.name):
        skip = {}
        for axis, written in axes.known_keys(table.get("skip", {}), _SKIPPABLE).items():
            others = Grid.from_table(grid.to_table() | {axis: written}, grid.polynomials)
            skip[axis] = list(others.labels[axis])
        if unsuited := [method for method in grid.labels["method"] if method not in methods]:
            skip["method"] = list(dict.fromkeys([*skip.get("method", ()), *unsuited]))
        given = per_component("atol_ratio", table.get("atol_ratio"), member.problem).tolist() if grid.adaptive else []
        ratios = tuple(None if math.isnan(ratio) else ratio for ratio in given)
        _check_largest_solves(member.problem, grid, skip)
    return dataclasses.replace(member, atol_ratio=ratios if any(ratios) else None, skip=skip)


def _check_count(entries: list[Entry], grid: Grid) -> None:
    n_problems = sum(entry.size for entry in entries)
    if n_problems > MAX_PROBLEMS:
        members = ", with every member" * any(entry.n_members > 1 for entry in entries)
        raise ValueError(f"the study has {n_problems:,} problems{members}; the limit is {MAX_PROBLEMS:,}.")
    n_cells = n_problems * math.prod(grid.shape)
    if n_cells > MAX_CELLS:
        lengths = {"problem": n_problems, **dict(zip(grid.dims, grid.lengths(grid.dims), strict=True))}
        factors = " × ".join(f"{length:,} {axis}" for axis, length in lengths.items())
        raise ValueError(f"the study has {n_cells:,} cells ({factors}); the limit is {MAX_CELLS:,}.")


def _check_largest_solves(problem: Problem, grid: Grid, skip: Mapping[str, list[Any]]) -> None:
    priors, orders, methods = (
        [label for label in grid.labels[axis] if label not in skip.get(axis, ())] for axis in _SKIPPABLE
    )
    h = None if grid.adaptive else min(grid.steps)
    for q, method, coupled in itertools.product(orders[-1:], methods, {grid.kind(prior).coupled for prior in priors}):
        check_size(problem, q, h, Options(method=method), coupled=coupled)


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
