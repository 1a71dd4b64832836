"""A problem as plain data, for files. Reading it back runs no code."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from filters._equations.fields import CompiledField
from filters._equations.programs.operations import ON_TABLES, OPERATIONS
from filters._equations.programs.program import Program, Step, operands
from filters._equations.text.system import read_system, split_equations, state_names
from filters._functions.black_box import BlackBoxField
from filters._input.checks import whole_number
from filters._input.limits import MAX_Q
from filters._problem import arguments as inputs
from filters._problem.events import read_events
from filters._problem.problem import Problem
from filters._problem.values import Values

_ARGUMENTS = ("initial", "t_span", "x0_std", "linear_part", "solution", "events")


class NeedsCode(ValueError):
    """The definition identifies a Python function that it cannot hold."""


def to_definition(problem: Problem) -> dict[str, Any]:
    """What JSON can hold. Equal definitions are the same problem."""
    names, field, solution = (
        state_names(problem.components, problem.order),
        problem._field,
        problem._given["solution"],
    )
    definition: dict[str, Any]
    if problem._equations is not None:
        definition = {"equations": list(problem._equations), "params": problem._values.written()[0]}
    else:
        function = _describe(field.program if isinstance(field, CompiledField) else field)
        definition = {"function": function, "order": problem.order, "components": list(problem.components)}
        if problem.params:
            definition["params"] = dict(problem.params)
        if field.fixed:
            definition["fixed"] = list(field.fixed)
    definition["initial"] = dict(zip(names, problem.x0.ravel().tolist(), strict=True))
    definition["t_span"] = list(problem.t_span)
    if problem._events:
        definition["events"] = copy.deepcopy(problem._given["events"])
    if problem.estimated:
        definition["estimated"] = True
    if problem.x0_std.any():
        definition["x0_std"] = dict(zip(names, problem.x0_std.ravel().tolist(), strict=True))
    if problem.linear_part is not None:
        definition["linear_part"] = problem.linear_part.tolist()
    if solution is not None:
        definition["solution"] = list(solution) if isinstance(solution, tuple) else _describe(solution)
    return definition


def from_definition(definition: dict[str, Any]) -> Problem:
    try:
        given = {name: definition.get(name) for name in _ARGUMENTS}
        if "equations" in definition:
            d = len(
                read_system(split_equations(definition["equations"]), tuple(sorted(definition["params"]))).components
            )
        else:
            d = len(definition["components"])
        if isinstance(given["solution"], dict):
            given["solution"] = _read_program(given["solution"], 0, 0, d)
        if "equations" in definition:
            return Problem.from_equations(definition["equations"], params=definition["params"], **given)  # type: ignore[arg-type]
        order = whole_number("order", definition["order"], 1, MAX_Q)
        params = inputs.sorted_params(definition.get("params"))
        fixed = _indices(definition.get("fixed", []), len(definition.get("fixed", [])), len(params))
        field = CompiledField(_read_program(definition["function"], order * d, len(params), d), order, fixed=fixed)
        problem = Problem.__new__(Problem)
        problem._define(field, inputs.component_names(definition["components"], d), None, params, **given)
    except (KeyError, TypeError, IndexError) as error:
        raise ValueError(f"The problem's definition is damaged ({type(error).__name__}: {error}).") from error
    return problem


def jump_times(definition: Mapping[str, Any]) -> dict[str, list[float]]:
    """For each entry of the state that events change after the start, when they do. It needs no vector field."""
    if not definition.get("events"):
        return {}
    equations, (t0, t1) = tuple(definition.get("equations", ())), definition["t_span"]
    values = Values.read(definition.get("params", {}), definition["initial"], equations, t0)
    events = read_events(definition["events"], equations, values.states, values.params)
    times, actions, programs = events.timetable(tuple(values.numbers[: len(values.params)].tolist()), (t0, t1))
    jumps = {}
    for i in events.targets:
        changes = np.array([program.steps[program.outputs[i]] != ("x", i) for program in programs], dtype=bool)
        jumps[values.states[i]] = times[changes[actions]].tolist()
    return jumps


def _describe(function: Program | BlackBoxField) -> dict[str, Any]:
    if isinstance(function, BlackBoxField):
        return {"fingerprint": function.fingerprint}
    return {"steps": list(map(_describe_step, function.steps)), "outputs": list(function.outputs)}


def _describe_step(step: Step) -> list[Any]:
    # Constants are text, since JSON has no infinity.
    if step[0] == "table":
        return ["table", *map(repr, step[1])]
    return ["const", repr(step[1])] if step[0] == "const" else list(step)


def _read_program(description: dict[str, Any], states: int, params: int, outputs: int) -> Program:
    """Every name and index is checked: they go on to become machine code."""
    if "fingerprint" in description:
        raise NeedsCode("it is defined by a Python function that could not be traced, so it needs that code")
    steps: list[Step] = []
    for name, *arguments in description["steps"]:
        if name == "const" and len(arguments) == 1:
            steps.append((name, float(arguments[0])))
            continue
        if name == "table" and arguments:
            steps.append((name, tuple(map(float, arguments))))
            continue
        count = 0 if name == "t" else 1 if name in ("x", "param") else len(OPERATIONS[name].partials)
        steps.append((name, *_indices(arguments, count, {"x": states, "param": params}.get(name, len(steps)))))
        if [steps[i][0] == "table" for i in operands(steps[-1])] != [
            name in ON_TABLES and not i for i, _ in enumerate(operands(steps[-1]))
        ]:
            raise TypeError(f"{name} has a table in the wrong place")
    results = _indices(description["outputs"], outputs, len(steps))
    if any(steps[i][0] == "table" for i in results):
        raise TypeError("an output is a table")
    return Program(tuple(steps), results)


def _indices(values: list[Any], count: int, bound: int) -> tuple[int, ...]:
    if len(values) != count or not all(type(value) is int and 0 <= value < bound for value in values):
        raise IndexError(f"expected {count} positions below {bound}")
    return tuple(values)
