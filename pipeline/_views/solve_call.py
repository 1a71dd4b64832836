"""The recommended cell as Python to paste, with what it takes for its numbers to be believed.

It is smoothed locally, since between its steps the filter only extrapolates. And unless the cell's own error bars are
about right, they are checked by a second solve.
"""

import functools
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from filters._internal import (
    DEFAULT_MAX_STEPS,
    Options,
    Reference,
    Tolerance,
    compute_reference,
    default_calibration,
    linear_rate,
)
from pipeline._api.results import Results
from pipeline._cells.solving import Solver, solve_cells
from pipeline._study.grid import OPTIONS, Grid
from pipeline._study.problems import NamedProblem
from pipeline._study.varying import DEFAULT_MEMBERS
from pipeline._views import sentences
from pipeline._views.advice import Advice
from pipeline.analysis._settings import CALIBRATED_WITHIN

_DEFAULTS = Options()
_FINER = {"rtol": (1, 0.3, 0.1, 0.03, 0.01), "h": (1, 0.8, 0.5, 0.25)}  # what is tried, in turn
_reference_of = functools.lru_cache(maxsize=DEFAULT_MEMBERS)(compute_reference)  # the verdict and the report both ask


def solve_call(results: Results, advice: Advice, *, measure: bool = True) -> str:
    """Unless it may `measure`, it solves nothing, and so checks only bars whose mean is known to stay."""
    assert advice.use
    study, (choice, setting) = results.study._resolved, (advice.use.choice, advice.use.setting)
    grid, named = study.grid, study.problems[study.names.index(advice.problem)]
    values = {"q": setting["q"], "theta": choice.theta, "rate": "problem.linear_part"}
    lines = (
        [] if named.needs_code else [f"problem = Study.load({_text(_near(results.path))}).problem({_text(named.name)})"]
    )
    if "<rate>" in grid.kind(choice.prior).code and not named.needs_code and named.problem.linear_part is None:
        values["rate"] = linear_rate(named.problem).tolist()
    prior = re.sub(r"(?<==)<(q|theta|rate)>", lambda name: str(values[name[1]]), grid.kind(choice.prior).code)
    imports = [
        f"from filters import {re.split(r'[.(]', prior)[0]}, solve",
        *["from pipeline import Study"] * len(lines),
    ]

    reached = advice.family.reached if advice.family else [advice.problem]
    members = [study.problems[study.names.index(name)] for name in reached]
    if advice.family:
        lines.append("# For a similar problem: problem = problem.replace(params={...}, initial={...})")
        if isinstance(values["rate"], list):
            lines.append("# The rate is the Jacobian of f at the start, so give each problem its own.")

    labels: dict[str, Any] = {axis: setting.get(axis, grid.labels[axis][0]) for axis in (grid.step_axis, *OPTIONS)}
    labels["smooth"] = bool(labels["smooth"]) or "local"
    if labels["calibration"] != "checked" and not 1 / CALIBRATED_WITHIN <= advice.bars <= CALIBRATED_WITHIN:
        keeps_mean = Options(calibration=labels["calibration"]).componentwise
        step = labels[grid.step_axis] if keeps_mean else None
        if measure and not keeps_mean:
            step = _step_when_checked(grid, members, advice, labels)
        if step is None:
            lines.append(
                f'# Its error bars are {sentences.error_bars(advice.bars)}. Sweep calibration = "checked" too.'
            )
        else:
            labels |= {"calibration": "checked", grid.step_axis: step}
    if named.atol_ratio:
        pairs = zip(named.components, named.atol_ratio, strict=True)
        atol = {name: ratio * labels["rtol"] for name, ratio in pairs if ratio}
        is_one = len(atol) == len(named.components) and len(set(atol.values())) == 1
        labels["atol"] = atol[named.components[0]] if is_one else atol
    if grid.max_steps and grid.max_steps > DEFAULT_MAX_STEPS:
        labels["max_steps"] = grid.max_steps
    defaults = vars(_DEFAULTS) | {"calibration": default_calibration(labels["method"], adaptive=grid.adaptive)}
    keywords = [f"{key}={_text(value)}" for key, value in labels.items() if value != defaults.get(key)]
    return "\n".join([*imports, *lines, f"post = solve({', '.join(['problem', prior, *keywords])})"])


def _step_when_checked(grid: Grid, members: list[NamedProblem], advice: Advice, labels: dict[str, Any]) -> float | None:
    """The h or rtol at which the checked call reaches the accuracy on each of them; None if that cannot be shown.

    It has the mean of a componentwise cell. That of any other cell says nothing for it, so it is measured here.
    """
    assert advice.use
    own = labels[grid.step_axis]
    if any(named.needs_code and named.original is None for named in members):
        return None
    options = Options(labels["method"], labels["init"], "componentwise", labels["noise"])
    choice = advice.use.choice
    solver, theta = Solver(grid.kind(choice.prior), advice.use.setting["q"], options), choice.theta

    def reaches(named: NamedProblem, step: float) -> bool:
        reference: Reference = _reference_of(named.problem)
        steps = Tolerance(step, named.atol_ratios * step, grid.max_steps) if grid.max_steps else step
        cell = solve_cells(named.problem, solver, None if theta is None else np.array([theta]), steps, reference, 0)
        return bool(cell.metrics["scaled_error"].item() <= advice.accuracy)

    finer = (float(f"{own * share:.12g}") for share in _FINER[grid.step_axis])
    return next((step for step in finer if all(reaches(named, step) for named in members)), None)


def _text(value: object) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)


def _near(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
