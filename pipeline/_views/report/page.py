"""Filling in the report's page."""

from __future__ import annotations

import importlib.util
import json
import os
import shlex
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2

from pipeline._messages.wording import listing
from pipeline._views import sentences
from pipeline._views.advice import advise
from pipeline._views.overwriting import writing_beside
from pipeline._views.paper import paper_outcomes
from pipeline._views.report.overview import overview
from pipeline._views.report.sections import build_sections
from pipeline._views.snippet import solve_call
from pipeline._views.tables import advice_table, paper_table
from pipeline.analysis._cube import embedded_study

if TYPE_CHECKING:
    from pipeline._api.results import Results

_MOST_VERDICTS = 1000
_MOST_STUDY_CHARACTERS = 100_000


def write_report(results: Results, path: str | os.PathLike[str], accuracy: float | None = None) -> None:
    with writing_beside(results, path) as temporary:
        temporary.write_text(_page(results, accuracy), encoding="utf-8")


def _page(results: Results, accuracy: float | None) -> str:
    summary = results.summary
    found = advise(summary, accuracy)
    outcomes = paper_outcomes(summary)
    study = json.dumps(json.loads(summary.attrs["study"]), indent=1, ensure_ascii=False)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(_asset("page.jinja")).render(
        title=results.title or Path(results.path).stem,
        grid=" × ".join(f"{axis} ({size:,})" for axis, size in summary.status.sizes.items()),
        n_problems=len(found),
        advice=advice_table(found[:_MOST_VERDICTS], summary),
        remarks=[*sentences.overall(found), *sentences.caveats(found[:_MOST_VERDICTS], summary)],
        call=solve_call(results, found[0]) if len(found) == 1 and found[0].use else None,
        overview=overview(found),
        is_weighed=summary.sizes.get("method", 1) > 1,
        needs_code=listing(
            name
            for name, table in embedded_study(summary).get("problems", {}).items()
            if table["definition"].get("estimated")
        ),
        progress=sentences.progress(summary),
        notes=results.notes[:_MOST_VERDICTS],
        paper=paper_table(outcomes),
        sections=build_sections(results, outcomes, found),
        file=_shell_word(Path(results.path).name),
        study=study if len(study) <= _MOST_STUDY_CHARACTERS else None,
        versions=json.loads(summary.attrs["versions"]),
        platform=summary.attrs["platform"],
        digest=summary.attrs.get("digest"),
        style=_asset("page.css"),
        scripts=[*_bokeh_scripts(), _asset("charts.js")],
    )


def _shell_word(name: str) -> str:
    return shlex.quote(f"./{name}" if name.startswith("-") else name)


def _asset(name: str) -> str:
    return (files(__package__) / name).read_text(encoding="utf-8")


def _bokeh_scripts() -> list[str]:
    """BokehJS, read from Bokeh's folder: importing Bokeh would take longer than the whole report."""
    package = importlib.util.find_spec("bokeh")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("The report needs the package bokeh.", name="bokeh")
    folder = Path(package.origin).parent / "server" / "static" / "js"
    return [(folder / f"{name}.min.js").read_text(encoding="utf-8") for name in ("bokeh", "bokeh-api")]
