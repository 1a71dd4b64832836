"""The report's plots, problem by problem, as JSON for `charts.js`."""

from __future__ import annotations

import dataclasses
import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pipeline._cells.priors import uses_theta
from pipeline._views import notation
from pipeline._views.charts import over_step, over_theta, paths
from pipeline._views.charts.chart import Axis, Blank, Chart
from pipeline._views.focus import Focus, focus_on
from pipeline._views.paper import Outcome

if TYPE_CHECKING:
    from pipeline._api.results import Results

# These keep the page under 15 MB, and its making under a minute, whatever the study.
_MOST_BYTES = 9_000_000
_MOST_PROBLEMS = 60
_MOST_POINTS = 400


@dataclass(frozen=True)
class Section:
    problem: str
    setting: str
    is_the_papers: bool
    charts: list[tuple[Chart, str]]  # each with its JSON
    left_out: list[str]


def build_sections(results: Results, outcomes: list[Outcome]) -> list[Section]:
    """A section for each problem, in order, until the page is full."""
    papers_labels = {outcome.problem: outcome.labels for outcome in outcomes}
    sections, size = [], 0
    for problem in results.summary.problem.values[:_MOST_PROBLEMS].tolist():
        focus = focus_on(results.summary, problem=problem, **papers_labels.get(problem, {}))
        charts = _charts(results, focus)
        drawn = [(chart, _to_json(chart)) for chart in charts if isinstance(chart, Chart)]
        size += sum(len(text) for _, text in drawn)
        if size > _MOST_BYTES:
            break
        reasons = list(dict.fromkeys(chart.reason for chart in charts if isinstance(chart, Blank)))
        sections.append(
            Section(problem, notation.setting_text(focus.setting), problem in papers_labels, drawn, reasons)
        )
    return sections


def _charts(results: Results, focus: Focus) -> list[Chart | Blank]:
    """Those that suit the grid: a curve needs more than one point, and a phase plane two components."""
    sizes = focus.cells.sizes
    solves = paths.load_solves(results, focus, recompute=False, most_points=_MOST_POINTS)
    charts = [paths.posterior(solves), paths.error_over_time(solves)]
    if solves.found and solves.first.sizes["component"] > 1:
        charts.append(paths.phase_plane(solves))
    with_theta = [prior for prior in focus.priors if uses_theta(prior)]
    if with_theta and sizes["theta"] > 1:
        charts.append(over_theta.error_against_theta(focus))
        charts += [over_theta.advantage_map(focus, prior) for prior in with_theta]
    if sizes[focus.step_axis] > 1:
        charts += [over_step.convergence(focus), over_step.work_precision(focus)]
    return [*charts, over_step.calibration(focus)]


def _to_json(chart: Chart) -> str:
    # With no "<" in it, nothing can end the script element that holds it.
    return json.dumps(_plain(chart), separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _plain(value: Any) -> Any:
    if isinstance(value, Axis):
        value = dataclasses.replace(value, label=notation.without_tex(value.label))
    if dataclasses.is_dataclass(value):
        fields = {field.name: _plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
        return {"kind": type(value).__name__} | fields
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim > 1):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray):
        return _numbers(value)
    return value


def _numbers(values: np.ndarray) -> list[float | None]:
    """Six digits, or more where the values differ only in their later ones."""
    finite = np.isfinite(values)
    spread = np.ptp(values[finite]) if finite.any() else 0
    digits = 6 + (max(0, int(np.log10(abs(values[finite]).max() / spread))) if spread else 6)
    return [float(f"{v:.{digits}g}") if ok else None for v, ok in zip(values.tolist(), finite, strict=True)]
