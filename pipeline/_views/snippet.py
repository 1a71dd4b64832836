"""The recommended cell as Python to paste."""

import json
import re
from pathlib import Path

from filters._internal import DEFAULT_MAX_STEPS, Options, default_calibration, linear_rate
from pipeline._api.results import Results
from pipeline._views.advice import Advice

_DEFAULTS = Options()


def solve_call(results: Results, advice: Advice) -> str:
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

    labels = {
        axis: setting.get(axis, own[0]) for axis, own in grid.labels.items() if axis not in ("prior", "theta", "q")
    }
    defaults = vars(_DEFAULTS) | {"calibration": default_calibration(adaptive=grid.adaptive), "max_steps": None}
    if named.atol_ratio:
        atol = {
            name: ratio * labels["rtol"]
            for name, ratio in zip(named.components, named.atol_ratio, strict=True)
            if ratio
        }
        is_one = len(atol) == len(named.components) and len(set(atol.values())) == 1
        labels["atol"] = atol[named.components[0]] if is_one else atol
    if grid.max_steps and grid.max_steps > DEFAULT_MAX_STEPS:
        labels["max_steps"] = grid.max_steps
    keywords = [f"{key}={_text(value)}" for key, value in labels.items() if value != defaults.get(key)]
    imports = [
        f"from filters import {re.split(r'[.(]', prior)[0]}, solve",
        *["from pipeline import Study"] * len(lines),
    ]
    return "\n".join([*imports, *lines, f"post = solve({', '.join(['problem', prior, *keywords])})"])


def _text(value: object) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)


def _near(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
