"""The report's plots, problem by problem, as JSON for `charts.js`."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pipeline._views import notation
from pipeline._views.advice import Advice
from pipeline._views.charts import over_step, over_theta, over_time
from pipeline._views.charts.chart import INK, Axis, Blank, Chart, Line
from pipeline._views.charts.trajectories import load_solves
from pipeline._views.focus import Focus, focus_on
from pipeline._views.paper import Outcome
from pipeline.analysis._ranking import SCALED

if TYPE_CHECKING:
    from pipeline._api.results import Results

# These keep the page under 15 MB, and its making under a minute, whatever the study.
_MOST_BYTES = 9_000_000
_MOST_PROBLEMS = 60
_MOST_POINTS = 400
_MOST_MAPS = 4


@dataclass(frozen=True)
class Section:
    problem: str
    is_family: bool  # Then it shows the member as written.
    setting: str
    ground: str  # for showing that setting
    charts: list[tuple[Chart, str]]  # each with its JSON
    left_out: list[str]
    work: list[tuple[Chart, str]]  # its work-precision plot, if it has one


def build_sections(results: Results, outcomes: list[Outcome], found: list[Advice]) -> list[Section]:
    """A section for each problem, in order, until the page is full."""
    papers_labels = {outcome.problem: outcome.labels for outcome in outcomes}
    sections, size = [], 0
    for advice in found[:_MOST_PROBLEMS]:
        problem, setting = advice.problem, advice.use.setting if advice.use else {}
        focus = focus_on(results.summary, SCALED, problem=problem, **papers_labels.get(problem, setting))
        work = drawable([_work_precision(results, focus, advice)])
        ground = "the paper's" if problem in papers_labels else "the recommended" if setting else "a typical"
        charts = _charts(results, focus, advice)
        drawn = drawable(charts)
        size += sum(len(text) for _, text in drawn + work)
        if size > _MOST_BYTES:
            break
        reasons = list(dict.fromkeys(chart.reason for chart in charts if isinstance(chart, Blank)))
        shown_at = notation.setting_text(focus.setting)
        sections.append(Section(problem, bool(advice.family), shown_at, ground, drawn, reasons, work))
    return sections


def drawable(charts: Sequence[Chart | Blank | None]) -> list[tuple[Chart, str]]:
    return [(chart, _to_json(chart)) for chart in charts if isinstance(chart, Chart)]


def _work_precision(results: Results, focus: Focus, advice: Advice) -> Chart | Blank | None:
    """As the verdict reads it: theta held out, and a line at the accuracy."""
    is_curve = focus.cells.sizes[focus.step_axis] > 1
    if not is_curve and results.baselines is None:
        return None
    free = dataclasses.replace(focus, theta=None)
    chart = over_step.work_precision(free, baselines=results.baselines, held_out=is_curve)
    if isinstance(chart, Blank):
        return chart
    level = Line(np.array(chart.x.limits), np.full(2, advice.accuracy), INK, dash="dotted", width=0.8)
    return dataclasses.replace(
        chart,
        title=advice.problem,
        caption=notation.setting_text(focus.fixed("q", focus.step_axis)),
        layers=[level, *chart.layers],
    )


def _charts(results: Results, focus: Focus, advice: Advice) -> list[Chart | Blank]:
    """Those that suit the grid: a curve needs more than one point, and a phase plane two components."""
    sizes = focus.cells.sizes
    solves = load_solves(results, focus, recompute=False, most_points=_MOST_POINTS)
    charts = [*over_time.visible_posterior(solves), over_time.error_over_time(solves)]
    if solves.found and solves.first.sizes["component"] > 1:
        charts.append(over_time.phase_plane(solves))
    if focus.step_axis == "rtol":
        charts.append(over_time.step_size(solves))
    if focus.with_theta and sizes["theta"] > 1:
        charts.append(over_theta.error_against_theta(focus))
        priors = sorted(focus.with_theta, key=lambda prior: advice.efforts[prior])[:_MOST_MAPS]
        charts += [over_theta.advantage_map(focus, prior) for prior in focus.with_theta if prior in priors]
    if sizes[focus.step_axis] > 1:
        charts.append(over_step.convergence(focus))
    return [*charts, over_step.calibration(focus)]


def _to_json(chart: Chart) -> str:
    # With no "<" in it, nothing can end the script element that holds it.
    return json.dumps(_plain(chart), separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _plain(value: Any) -> Any:
    if isinstance(value, Axis):
        ticks = [(place, notation.without_tex(text)) for place, text in value.ticks]
        value = dataclasses.replace(value, label=notation.without_tex(value.label), ticks=ticks)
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
