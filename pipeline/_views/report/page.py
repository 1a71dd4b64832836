"""Filling in the report's page."""

from __future__ import annotations

import importlib.util
import json
import os
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2

from pipeline._messages.wording import listing
from pipeline._views import sentences
from pipeline._views.advice import advise
from pipeline._views.charts.gains import gains
from pipeline._views.family_sentences import folded_notes
from pipeline._views.output_path import writing_beside
from pipeline._views.paper import paper_outcomes
from pipeline._views.report.overview import overview
from pipeline._views.report.sections import build_sections, drawable
from pipeline._views.shell import as_argument
from pipeline._views.solve_call import solve_call
from pipeline._views.tables import advice_tables, paper_table
from pipeline.analysis._cube import embedded_study

if TYPE_CHECKING:
    from pipeline._api.results import Results

_MOST_VERDICTS = 1000
_MOST_GAINS = 200  # families in one plot
_MOST_STUDY_CHARACTERS = 100_000


def write_report(results: Results, path: str | os.PathLike[str], accuracy: float | None = None) -> None:
    with writing_beside(results, path) as temporary:
        temporary.write_text(_page(results, accuracy), encoding="utf-8")


def _page(results: Results, accuracy: float | None) -> str:
    summary = results.summary
    found = advise(summary, accuracy)
    outcomes = paper_outcomes(summary)
    study = json.dumps(json.loads(summary.attrs["study"]), indent=1, ensure_ascii=False)
    sections = build_sections(results, outcomes, found)
    families = [advice for advice in found if advice.family]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(_asset("page.jinja")).render(
        title=results.title or Path(results.path).stem,
        grid=" × ".join(f"{axis} ({size:,})" for axis, size in summary.status.sizes.items()),
        n_problems=len(found),
        n_verdicts=min(len(found), _MOST_VERDICTS),
        plural=sentences.plural(found),
        verdicts=advice_tables(found[:_MOST_VERDICTS], summary),
        gains=drawable(gains(families[:_MOST_GAINS])),
        n_ungraphed=max(0, len(families) - _MOST_GAINS),
        remarks=[*sentences.overall(found), *sentences.caveats(found[:_MOST_VERDICTS], summary)],
        call=solve_call(results, found[0]) if len(found) == 1 and found[0].use else None,
        calls=[
            (advice.problem, solve_call(results, advice, measure=False))
            for advice in found[: len(sections) * (len(found) > 1)]
            if advice.use
        ],
        overview=overview([advice for advice in found if not advice.family]),
        is_weighed=summary.sizes.get("method", 1) > 1,
        needs_code=listing(
            name
            for name, table in embedded_study(summary).get("problems", {}).items()
            if table["definition"].get("estimated")
        ),
        progress=sentences.progress(summary),
        notes=folded_notes(results.notes, found)[:_MOST_VERDICTS],
        paper=paper_table(outcomes),
        sections=sections,
        anchors={section.problem: number for number, section in enumerate(sections, start=1)},
        file=as_argument(Path(results.path).name),
        study=study if len(study) <= _MOST_STUDY_CHARACTERS else None,
        versions=json.loads(summary.attrs["versions"]),
        platform=summary.attrs["platform"],
        digest=summary.attrs.get("digest"),
        style=_asset("page.css"),
        scripts=[*_bokeh_scripts(), _asset("charts.js")],
    )


def _asset(name: str) -> str:
    return (files(__package__) / name).read_text(encoding="utf-8")


def _bokeh_scripts() -> list[str]:
    """BokehJS, read from Bokeh's folder: importing Bokeh would take longer than the whole report."""
    package = importlib.util.find_spec("bokeh")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("The report needs the package bokeh.", name="bokeh")
    folder = Path(package.origin).parent / "server" / "static" / "js"
    return [(folder / f"{name}.min.js").read_text(encoding="utf-8") for name in ("bokeh", "bokeh-api")]
